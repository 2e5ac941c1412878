"""What differs between the versions of torch that this package runs on. Each is found by feature, not by number."""

import inspect
from typing import Any

import torch


def ddp_leaves_buffers_alone() -> dict[str, bool]:
    """The option that stops DDP from copying rank 0's buffers to the others before a forward pass."""
    known = inspect.signature(torch.nn.parallel.DistributedDataParallel).parameters
    return {"forward_sync_buffers" if "forward_sync_buffers" in known else "broadcast_buffers": False}


def allow_unused_parameters(sharded: Any) -> None:
    """Under FSDP2, a parameter that one rank's batch did not use gets a gradient of zero, where torch can do that."""
    if hasattr(sharded, "set_reduce_scatter_unused_params"):
        sharded.set_reduce_scatter_unused_params(True)
