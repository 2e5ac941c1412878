"""Under torchrun: with one owner for each matrix, the same gradients give the steps of a single process."""

import torch
import torch.distributed as dist
from torch.distributed.device_mesh import init_device_mesh
from torch.distributed.tensor import Replicate, Shard, distribute_tensor

from lit_adana.optim import create_optimizer
from lit_adana.optim.matrix.muon import Muon, TorchMuon
from lit_adana.optim.matrix.sharing import share_matrices
from lit_adana.optim.matrix.soap import Soap
from lit_adana.optim.matrix.soap_muon import SoapMuon
from lit_adana.optim.step import shards

SHAPES = [(15, 5)] * 3 + [(7, 9)] * 5 + [(1, 6), (33, 17)]  # none divides evenly, and one leaves a rank no row


def trained(name, place, share):
    torch.manual_seed(0)
    params = [torch.nn.Parameter(place(torch.randn(shape))) for shape in SHAPES]
    groups = [{"params": params, "role": "attention"}]
    optimizer = create_optimizer(name, groups, lr=0.02, total_steps=1000, fused=False, split_qkv=True)
    if share:
        share_matrices(optimizer)
    for _ in range(25):
        for param in params:
            param.grad = place(torch.randn(param.shape))
        optimizer.step()
    return [shards.whole(param.detach()) for param in params]


if __name__ == "__main__":
    dist.init_process_group("gloo")
    ranks, worked_on = dist.get_world_size(), []
    for method in (Muon, TorchMuon, Soap, SoapMuon):
        method.transform = lambda it, x, *more, real=method.transform: worked_on.append(len(x)) or real(it, x, *more)
    line, grid = init_device_mesh("cpu", (ranks,)), init_device_mesh("cpu", (2, ranks // 2))
    places = {
        "ddp": lambda tensor: tensor,
        "fsdp2": lambda tensor: distribute_tensor(tensor, line, [Shard(0)], src_data_rank=None),
        "hybrid": lambda tensor: distribute_tensor(tensor, grid, [Replicate(), Shard(0)], src_data_rank=None),
    }
    for name in ("soap-dana", "muon", "muon-danaw", "soap-muon"):
        worked_on.clear()
        expected, alone = trained(name, places["ddp"], share=False), sum(worked_on)
        torch.testing.assert_close(trained(name, places["fsdp2"], share=False), expected, rtol=0, atol=1e-5)
        for kind, place in places.items():
            worked_on.clear()
            found = trained(name, place, share=True)
            torch.testing.assert_close(found, expected, rtol=0, atol=1e-5)
            dist.all_reduce(total := torch.tensor(sum(worked_on)))
            assert total == alone, (total, alone)
            if dist.get_rank() == 0:
                print(name, kind, max((a - b).abs().max().item() for a, b in zip(found, expected, strict=True)))
    dist.destroy_process_group()
