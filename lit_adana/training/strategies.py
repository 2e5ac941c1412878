"""`fsdp2`: fully sharded data parallelism on Lightning's ModelParallelStrategy."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import timedelta
from typing import Any

import torch
from lightning.pytorch.strategies import ModelParallelStrategy, StrategyRegistry
from torch import nn
from torch.distributed.device_mesh import DeviceMesh, init_device_mesh

from lit_adana.compat import lightning_internals, torch_versions
from lit_adana.errors import InputError
from lit_adana.networks.description import Network
from lit_adana.planning.memory import Workload


class FSDP2Strategy(ModelParallelStrategy):
    """Shards the parameters, the gradients and the optimizer state. Runs over NCCL or gloo.

    Args:
        hybrid: Shard inside each node and replicate across nodes, so that only gradients cross the network.
        hold_gradients: Keep whole gradients between micro-batches and reduce them once a step. By default
            this is done if they fit.
        timeout: How long a rank waits for the others.
        keep_gathered: Keep the whole parameters from the forward pass to the end of the step, which halves
            what is gathered. By default this is done on a GPU that has room for them.
    """

    def __init__(
        self,
        hybrid: bool = False,
        hold_gradients: bool | None = None,
        timeout: timedelta = timedelta(minutes=30),
        keep_gathered: bool | None = None,
    ) -> None:
        super().__init__(tensor_parallel_size=1, timeout=timeout)
        self.hybrid, self.hold_gradients, self.keep_gathered = hybrid, hold_gradients, keep_gathered

    def setup_environment(self) -> None:
        lightning_internals.set_data_parallel_size(self, self.num_nodes * self.num_processes)
        super().setup_environment()

    def shard(self, model: nn.Module, network: Network, workload: Workload) -> None:
        by_node = {"replicate": self.num_nodes, "shard": self.num_processes}
        sizes = by_node if self.hybrid else {"shard": self.world_size}
        mesh = init_device_mesh(self.root_device.type, tuple(sizes.values()), mesh_dim_names=tuple(sizes))
        if scalars := [name for name, param in model.named_parameters() if not param.ndim]:
            raise InputError(f"FSDP2 cannot shard the scalar {scalars[0]}. Give it the shape (1,), or use ddp.")
        if not network.is_static and not torch_versions.fsdp_allows_unused_parameters():
            raise InputError(
                f"In torch {torch.__version__}, FSDP2 needs every rank to use every parameter, which is known only of "
                "the ladders. Use ddp, or torch 2.13 or later."
            )
        self._workload = workload
        bfloat16 = self.precision_plugin.precision == "bf16-mixed" and network.gathers_in_bfloat16
        units = [*network.sharded_units(model), model]
        shard_units(units, mesh, bfloat16=bfloat16, keep_gathered=workload.keep_gathered)
        if not network.is_static:
            model.set_reduce_scatter_unused_params(True)  # type: ignore[operator]

    @contextmanager
    def block_backward_sync(self) -> Iterator[None]:
        model: Any = self.lightning_module.model  # type: ignore[union-attr]
        # Even when each micro-batch is reduced inside the node, the nodes need to meet only once.
        holds = self._workload.hold_gradients
        switches = [model.set_requires_gradient_sync if holds else model.set_requires_all_reduce]
        if self._workload.keep_gathered:
            switches.append(model.set_reshard_after_backward)
        for switch in switches:
            switch(False)
        try:
            yield
        finally:
            for switch in switches:
                switch(True)


def shard_units(
    units: list[nn.Module], mesh: DeviceMesh, *, bfloat16: bool = False, keep_gathered: bool = False
) -> None:
    """With `bfloat16`, only the gathered copies are: the shards, the residual stream and the reduction are not."""
    from torch.distributed.fsdp import MixedPrecisionPolicy, fully_shard

    mixed = MixedPrecisionPolicy(torch.bfloat16, torch.float32, cast_forward_inputs=False)
    policy = mixed if bfloat16 else MixedPrecisionPolicy()
    for unit in units:
        fully_shard(unit, mesh=mesh, reshard_after_forward=not keep_gathered, mp_policy=policy)


StrategyRegistry.register("fsdp2", FSDP2Strategy, override=True)
StrategyRegistry.register("fsdp2-hybrid", FSDP2Strategy, override=True, hybrid=True)
