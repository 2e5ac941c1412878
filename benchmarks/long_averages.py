"""What a state in bfloat16 does to ADanaW's long averages a million steps into a run, on synthetic gradients."""

from collections.abc import Iterator
from typing import Any

import torch

from benchmarks.timing import Row
from lit_adana.optim import ADanaW

# By the end, the averages have forgotten all but (1/2)^8 of what they were at the start.
_START, _END, _ELEMENTS = 500_000, 1_000_000, 512
_MEANS = (0.0, 0.01, 1.0)  # of the gradient, whose noise has a standard deviation of 1


def against_float32() -> Iterator[Row]:
    torch.set_num_threads(1)
    torch.manual_seed(0)
    means = torch.tensor(_MEANS).repeat_interleave(_ELEMENTS)
    params = [torch.nn.Parameter(torch.zeros_like(means)) for _ in range(2)]
    groups: list[dict[str, Any]] = [{"params": params[:1]}, {"params": params[1:], "state_dtype": torch.bfloat16}]
    optimizer = ADanaW(groups, lr=0)
    for param in params:
        optimizer.state[param] = {"step": torch.tensor(float(_START)), "long_avg": means.clone()}
        optimizer.state[param]["exp_avg_sq"] = 1 + means.square()
    for _ in range(_END - _START):
        params[0].grad = params[1].grad = means + torch.randn_like(means)
        optimizer.step()
    for name, key in (("m", "long_avg"), ("v", "exp_avg_sq")):
        exact, narrow = (optimizer.state[param][key].double().view(len(_MEANS), -1) for param in params)
        for mean, own, wanted in zip(_MEANS, narrow, exact, strict=True):
            size, error = wanted.square().mean().sqrt(), own - wanted
            found = f"{error.mean() / size:+.1%} in the mean, and {error.std() / size:.1%} of scatter"
            yield f"Error of {name} over its size, where the gradient's mean is {mean:g}", found
