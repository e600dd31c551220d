"""One file per way of choosing inputs."""
