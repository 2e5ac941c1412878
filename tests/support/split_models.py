"""Run on two ranks: models split by tensor, sequence and data parallelism take the steps of one process."""

import copy

import torch
import torch.distributed as dist
from torch import nn
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.fsdp import fully_shard
from torch.distributed.tensor import Replicate, Shard
from torch.distributed.tensor import parallel as tp

from lit_adana.optim import clipped_gradients, create_optimizer, from_adamw, optimizer_names, statistics
from lit_adana.optim.step import shards

PLANS = {
    "embedding by rows": lambda: {"0": tp.RowwiseParallel(input_layouts=Replicate())},
    "sequence": lambda: {
        "0": tp.ColwiseParallel(output_layouts=Shard(1)),
        "1": tp.SequenceParallel(),
        "2": tp.ColwiseParallel(input_layouts=Shard(1)),
        "4": tp.RowwiseParallel(),
    },
}


def train(model, optimizer, seeds, limit):
    for seed in seeds:
        tokens = torch.randint(8, (4, 6), generator=torch.Generator().manual_seed(seed))
        nn.functional.cross_entropy(model(tokens).flatten(0, 1), (tokens.flatten() + 1) % 8).backward()
        if limit:
            with clipped_gradients(optimizer, limit):
                optimizer.step()
        else:
            optimizer.step()
        numbers = statistics(optimizer)
        optimizer.zero_grad()
    return {name: shards.whole(param.detach()) for name, param in model.named_parameters()}, numbers


def named(model, name, limit):
    eager = {} if name.startswith(("adamw", "sgd")) else {"fused": False}
    return train(model, create_optimizer(name, model, lr=1e-2, total_steps=400, **eager), range(3), limit)


def converted(model):
    train(model, adamw := torch.optim.AdamW(model.parameters(), 1e-2, fused=True), range(3), None)
    return train(model, from_adamw(adamw, 4000, fused=False), range(3, 6), None)


if __name__ == "__main__":
    dist.init_process_group("gloo")
    mesh = init_device_mesh("cpu", (2,))
    torch.manual_seed(0)
    whole = nn.Sequential(nn.Embedding(8, 4), nn.LayerNorm(4), nn.Linear(4, 6), nn.GELU(), nn.Linear(6, 8)).double()
    for index, name in enumerate(optimizer_names()):
        for plan, limit in zip(PLANS.values(), (None, 0.05)[:: (-1) ** index], strict=True):
            split = tp.parallelize_module(copy.deepcopy(whole), mesh, plan())
            found, expected = named(split, name, limit), named(copy.deepcopy(whole), name, limit)
            torch.testing.assert_close(
                found, expected, rtol=1e-5, atol=1e-7, msg=lambda text, name=name: f"{name}: {text}"
            )
    fully_shard(sharded := copy.deepcopy(whole), mesh=mesh)
    torch.testing.assert_close(converted(sharded), converted(whole), rtol=1e-5, atol=1e-7)
    dist.destroy_process_group()
