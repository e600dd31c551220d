name: gymnasium
id: Pendulum-v1
region: null  # both spaces, whole; or {low: [...], high: [...]}
angles: []
kwargs: null  # for gymnasium.make
