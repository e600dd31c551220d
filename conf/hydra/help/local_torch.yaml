defaults:
  - default

app_name: local-torch
template: |
  local-torch drives a plant to the most informative data for a region, and learns its dynamics.

    local-torch system=pendulum strategy=lookahead steps=200 seed=0
    local-torch -m system=toy,surface strategy=local,entropy 'seed=range(50)'
    local-torch +experiment=paper
    local-torch --config-dir FOLDER system=YOUR_PLANT
    local-torch report DIR
    local-torch resume DIR
    local-torch fit LOG [LOG ...] --outputs A,B --inputs C,D [--time T] [--test LOG] --out DIR
    local-torch export DIR --format torch|casadi
    local-torch --version

  Each command has its own --help, and --hydra-help lists Hydra's flags.

  == Groups (group=option) ==
  $APP_CONFIG_GROUPS
  == Keys (key=value) ==
  $CONFIG
