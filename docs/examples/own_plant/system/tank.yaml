_target_: tank.Tank
outflow: 0.12
