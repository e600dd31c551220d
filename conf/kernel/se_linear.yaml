name: se_linear
