name: minimize
cost: null  # module.function, or the name of a plugin's cost
learn: true
