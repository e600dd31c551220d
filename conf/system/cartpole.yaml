name: cartpole
