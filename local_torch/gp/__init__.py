"""GPyTorch: features, kernels, the likelihood, the ExactGP and its training."""
