name: lookahead
objective: variance  # or information
