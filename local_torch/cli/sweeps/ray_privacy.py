"""Keeps a Ray instance that we start from talking to anything but itself."""

import os
from typing import Any

from local_torch.errors import LocalTorchError


def restrain_ray(init: dict[str, Any]) -> None:
    """Call before `ray.init`, with its arguments."""
    os.environ.setdefault("RAY_USAGE_STATS_ENABLED", "0")
    if init.get("address") == "local":
        # Despite its name, this confines Ray to loopback on every platform.
        os.environ.setdefault("RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER", "0")
    starts_one = init.get("address") in (None, "local")
    if starts_one and not init.get("include_dashboard"):
        # Even with the dashboard and usage statistics off, Ray starts the dashboard's process,
        # whose UsageStatsHead asks cloud metadata servers where it runs. No argument or variable
        # prevents that, only a cluster's config in the user's home: hence our one patch.
        from ray._private.node import Node

        if not hasattr(Node, "start_api_server"):
            raise LocalTorchError(
                "cannot keep this version of Ray from probing for cloud metadata; install "
                "ray==2.61.0, or accept it with ++hydra.launcher.ray.init.include_dashboard=true"
            )
        Node.start_api_server = lambda *_, **__: None  # type: ignore[method-assign]
