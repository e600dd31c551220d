name: gymnasium
id: Pendulum-v1
region: null  # both spaces, whole; or {low: [...], high: [...]}
observations: null  # all; or their indices, with [cosine, sine] for an angle
angles: []
kwargs: null  # for gymnasium.make
