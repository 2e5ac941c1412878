"""`fsdp2`: fully sharded data parallelism on Lightning's ModelParallelStrategy."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
from lightning.pytorch.strategies import ModelParallelStrategy, StrategyRegistry
from torch.distributed.device_mesh import DeviceMesh, init_device_mesh

from lit_adana.models import Transformer

_GRADIENT_SHARE_OF_MEMORY = 0.25


class FSDP2Strategy(ModelParallelStrategy):
    """Shards the weights, the gradients and the optimizer state. Runs over NCCL or gloo.

    Args:
        hybrid: Shard inside each node and replicate across nodes, so that only gradients cross the network.
        hold_gradients: Keep whole gradients between micro-batches and reduce them once a step. By default
            this is done if they take under a quarter of the device's memory.
        timeout: How long a rank waits for the others.
    """

    def __init__(
        self,
        hybrid: bool = False,
        hold_gradients: bool | None = None,
        timeout: timedelta = timedelta(minutes=30),
    ) -> None:
        super().__init__(tensor_parallel_size=1, timeout=timeout)
        self.hybrid, self.hold_gradients = hybrid, hold_gradients

    def setup_environment(self) -> None:
        self._data_parallel_size = self.num_nodes * self.num_processes
        super().setup_environment()

    def shard(self, model: Transformer) -> None:
        sizes = (
            {"replicate": self.num_nodes, "shard": self.num_processes} if self.hybrid else {"shard": self.world_size}
        )
        shard_model(model, init_device_mesh(self.root_device.type, tuple(sizes.values()), mesh_dim_names=tuple(sizes)))
        if self.hold_gradients is None:
            gradients = sum(param.numel() * param.element_size() for param in model.parameters())
            on_gpu = self.root_device.type == "cuda"
            memory = torch.cuda.get_device_properties(self.root_device).total_memory if on_gpu else float("inf")
            # The ranks must agree, whatever their cards.
            self.hold_gradients = self.reduce_boolean_decision(gradients < _GRADIENT_SHARE_OF_MEMORY * memory)

    @contextmanager
    def block_backward_sync(self) -> Iterator[None]:
        model: Any = self.lightning_module
        # Even when each micro-batch is reduced inside the node, the nodes need to meet only once.
        switch = model.model.set_requires_gradient_sync if self.hold_gradients else model.model.set_requires_all_reduce
        switch(False)
        try:
            yield
        finally:
            switch(True)


def shard_model(model: Transformer, mesh: DeviceMesh) -> None:
    from torch.distributed.fsdp import fully_shard

    for unit in (model.embedding, *model.blocks, model.head, model):
        # The root too, or after a validation its parameters would stay gathered.
        fully_shard(unit, mesh=mesh, reshard_after_forward=True)


StrategyRegistry.register("fsdp2", FSDP2Strategy, override=True)
StrategyRegistry.register("fsdp2-hybrid", FSDP2Strategy, override=True, hybrid=True)
