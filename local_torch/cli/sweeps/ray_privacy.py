"""Keeps a Ray instance that we start from talking to anything but itself."""

import os

from omegaconf import DictConfig

from local_torch.errors import LocalTorchError


def restrain_ray(launcher: DictConfig) -> None:
    """Call before Hydra's Ray launcher runs `ray.init`."""
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    init = launcher.ray.init
    if init.get("address") == "local":
        # Despite its name, this confines Ray to loopback on every platform.
        os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    starts_one = init.get("address") in (None, "local")
    if starts_one and not init.get("include_dashboard"):
        # Even with the dashboard and usage statistics off, Ray starts the dashboard's process,
        # which asks cloud metadata servers where it runs. No setting prevents that.
        from ray._private.node import Node

        if not hasattr(Node, "start_api_server"):
            raise LocalTorchError(
                "cannot keep this version of Ray from probing for cloud metadata; install "
                "ray==2.61.0, or accept it with ++hydra.launcher.ray.init.include_dashboard=true"
            )
        Node.start_api_server = lambda *_, **__: None  # type: ignore[method-assign]
