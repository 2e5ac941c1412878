"""What a step asks of the host, and how much state it keeps, for one rank's share of a 32-layer Llama."""

import math
import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
import torch
from torch.optim import Optimizer

from benchmarks.timing import DEVICE, Row, now, spread
from lit_adana.optim import ADana, ADanaW, DanaStarMK4, MuonDanaW

Build = Callable[[list[torch.nn.Parameter]], Optimizer]

# On a CPU the host is the device, so there the tensors are narrowed until nothing but the overhead is left.
_WIDTH, _MLP = (4096, 14336) if DEVICE.type == "cuda" else (4, 14)
_LAYER = [
    (64, _WIDTH),
    (16, _WIDTH),
    (16, _WIDTH),
    (64, _WIDTH),
    (224, _WIDTH),
    (224, _WIDTH),
    (64, _MLP),
    (64,),
    (64,),
]
_SHAPES = [(2004, _WIDTH), *_LAYER * 32, (64,), (2004, _WIDTH)]
_WARMUP, _ROUNDS = 5, 40
_ELEMENTWISE: dict[str, Build] = {
    "fused AdamW": partial(torch.optim.AdamW, fused=True),
    "ADanaW": ADanaW,
    "ADanaW with a bfloat16 state": partial(ADanaW, state_dtype=torch.bfloat16),
    "ADana": partial(ADana, total_steps=10_000),
    "DanaStarMK4": partial(DanaStarMK4, total_steps=10_000),
}


def against_torch() -> Iterator[Row]:
    yield from _compared(_ELEMENTWISE, _SHAPES)
    if hasattr(torch.optim, "Muon"):
        matrices = [shape for shape in _LAYER * 32 if len(shape) == 2]
        yield from _compared({"torch's Muon": torch.optim.Muon, "MuonDanaW": MuonDanaW}, matrices)


def _compared(builders: dict[str, Build], shapes: Sequence[tuple[int, ...]]) -> Iterator[Row]:
    """The first is the rival."""
    with DEVICE:
        optimizers = {
            name: build([torch.nn.Parameter(torch.ones(s)) for s in shapes]) for name, build in builders.items()
        }
    rounds = [list(map(_host_seconds, optimizers.values())) for _ in range(_WARMUP + _ROUNDS)]
    seconds, rival = np.array(rounds[_WARMUP:]).T, next(iter(builders))
    yield f"Host time of {rival}, for {len(shapes)} tensors", spread(1e3 * seconds[0], " ms")
    for name, own in list(zip(builders, seconds, strict=True))[1:]:
        yield f"Host time of {name}, over that", spread(own / seconds[0])
    for name, optimizer in optimizers.items():
        kept = sum(
            value.nbytes for state in optimizer.state.values() for value in state.values() if getattr(value, "ndim", 0)
        )
        yield f"State of {name}, for each parameter", f"{kept / sum(map(math.prod, shapes)):.0f} bytes"


def _host_seconds(optimizer: Optimizer) -> float:
    for param in optimizer.param_groups[0]["params"]:
        param.grad = torch.full_like(param, 1e-3)  # a new tensor, as after zero_grad()
    now()  # which waits for the device, so that no launch finds its queue full
    start = time.perf_counter()
    optimizer.step()
    return time.perf_counter() - start
