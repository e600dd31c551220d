"""Prior plus posterior: step, Jacobian, variance and propagation, however they were learnt."""
