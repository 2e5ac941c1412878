"""Under torchrun: the manual's recipe for DeepSpeed against a plain loop, at each stage of ZeRO."""

import re
from pathlib import Path
from typing import NamedTuple

import deepspeed
import pytest
import torch
from torch import nn

from lit_adana.optim import MuonDanaW, add_log_time_decay, create_optimizer, from_adamw, parameter_groups

PAGE = (Path(__file__).parents[2] / "docs/own-loop.md").read_text()
RECIPE = re.search(r"## DeepSpeed\n.*?```python\n(.*?)```", PAGE, re.DOTALL)[1]
OWN = re.search(r"optimizer = (.*)", RECIPE)[1]
ELEMENTWISE = [
    OWN,
    'create_optimizer("adana", model, lr=0.01, total_steps=100, omega=1)',
    'create_optimizer("adamw-dw", model, lr=0.01, total_steps=100, omega=1)',
    "add_log_time_decay(torch.optim.AdamW(model.parameters(), 0.01), 100, omega=1)",
    "from_adamw(torch.optim.AdamW(parameter_groups(model), 0.01, weight_decay=0.5), 100)",
]
OF_MATRICES = ["MuonDanaW([param for param in model.parameters() if param.ndim == 2])"]
OF_MATRICES += [f'create_optimizer("{name}", model, lr=0.01, total_steps=100)' for name in ("muon", "soap")]
NAMES = {
    each.__name__: each for each in (MuonDanaW, add_log_time_decay, create_optimizer, from_adamw, parameter_groups)
}


class Output(NamedTuple):
    loss: torch.Tensor


class Model(nn.Module):
    def __init__(self):
        super().__init__()
        torch.manual_seed(0)
        self.mlp = nn.Sequential(nn.Linear(8, 32), nn.Tanh(), nn.Linear(32, 32), nn.Tanh())
        self.head = nn.Linear(32, 4)

    def forward(self, x):
        return Output((self.head(self.mlp(x)) - x[:, :4]).square().mean())


def under_zero(optimizer, stage, inputs):
    # Small sub-groups, so that ZeRO-3 calls step() several times a step.
    zero = f'{{"stage": {stage}, "sub_group_size": 100, "reduce_bucket_size": 10000, "allgather_bucket_size": 10000}}'
    code = RECIPE.replace(OWN, optimizer).replace('{"stage": 1}', zero)
    names = NAMES | {"torch": torch, "model": Model()}
    names["batches"] = [{"x": x.chunk(2)[torch.distributed.get_rank()]} for x in inputs]
    exec(code, names)
    return names


deepspeed.init_distributed("gloo")
inputs = torch.randn(30, 16, 8, generator=torch.Generator().manual_seed(1))
for stage in (1, 2, 3):
    for optimizer in ELEMENTWISE:
        names = under_zero(optimizer, stage, inputs)
        plain = eval(optimizer, names | {"model": (model := Model())})
        for x in inputs:
            model(x).loss.backward()
            plain.step()
            plain.zero_grad()
        with deepspeed.zero.GatheredParameters(list(names["model"].parameters())):
            found, expected = list(names["model"].parameters()), list(model.parameters())
            torch.testing.assert_close(found, expected, msg=f"ZeRO {stage} differs under {optimizer}")
    for optimizer in OF_MATRICES:
        with pytest.raises(ValueError, match="ZeRO has flattened"):
            under_zero(optimizer, stage, inputs)
