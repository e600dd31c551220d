defaults:
  - default

app_name: local-torch
template: |
  local-torch drives a plant to the most informative data for a region, and learns its dynamics.

    local-torch system=pendulum strategy=lookahead steps=200 seed=0
    local-torch -m system=toy,surface strategy=local,entropy 'seed=range(50)'
    local-torch 'problem.constraints=[{weights:{NAME:1,NAME:1},high:1.2}]'
    local-torch 'track.setpoint={NAME:{low:20,high:24}}' 'track.price={NAME:{path:FILE,column:NAME}}'
    local-torch +experiment=paper
    local-torch --config-dir FOLDER system=YOUR_PLANT
    local-torch report DIR
    local-torch resume DIR
    local-torch fit LOG [LOG ...] --outputs A,B --inputs C,D [--time T] [--test LOG] --out DIR
    local-torch tune DIR
    local-torch export DIR --format torch|casadi|c
    local-torch --version

  Each command has its own --help, and --hydra-help lists Hydra's flags.

  == Groups (group=option) ==
  $APP_CONFIG_GROUPS
  == Keys (key=value) ==
  $CONFIG
