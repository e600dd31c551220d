name: fmu
path: ???
outputs: ???  # names of variables
inputs: ???
period: null  # the FMU's own step size
region: null  # the variables' min and max; or {low: [...], high: [...]}
input_limits: null  # the inputs' min and max, or else the region's
angles: []
parameters: null  # start values by name
