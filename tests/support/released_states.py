"""The model and the steps with which earlier releases wrote their samples of optimizers."""

import torch


def new_model():
    layers = {"mlp": torch.nn.Linear(4, 6, bias=False), "head": torch.nn.Linear(6, 3, bias=False)}
    return torch.nn.ModuleDict(layers)


def assert_goes_on(optimizer, sample, scheduler=None):
    params = [param for group in optimizer.param_groups for param in group["params"]]
    generator = torch.Generator().manual_seed(0)
    for _ in range(12):
        for param in params:
            param.grad = torch.randn(param.shape, generator=generator).to(param)
        optimizer.step()
        scheduler and scheduler.step()
    torch.testing.assert_close([param.detach() for param in params], sample["after"], rtol=1e-4, atol=1e-5)
