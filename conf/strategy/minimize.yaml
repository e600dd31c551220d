name: minimize
cost: null  # module.function, or the name of a plugin's cost
move_weight: 0.1
price: null  # by input
schedules: null  # by the cost's keyword
learn: true
