"""What the steps of Muon and SOAP cost: beside a whole training step, and beside other libraries' versions."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.optim import Optimizer

from benchmarks.timing import BFLOAT16, DEVICE, Row, interleaved, spread
from benchmarks.training_step import SEQ_LEN, SHAPE, bare_step
from lit_adana.models import Transformer
from lit_adana.optim import create_optimizer, parameter_groups
from lit_adana.optim.matrix.batch import batches
from lit_adana.optim.matrix.muon import orthogonalize
from lit_adana.optim.matrix.owners import EveryRank
from lit_adana.optim.roles import BLOCK_ROLES
from lit_adana.training.allocator import keep_freed_memory

_NAMES = ("adamw", "adana", "ademamix", "muon", "muon-dana", "soap", "soap-dana", "soap-muon")
_STEPS = 10  # in a measurement, so that each has one refresh of SOAP's bases
_PAPER_ROWS, _LR = 32, 1e-4


def _with_gradients(params: list[Any]) -> list[Any]:
    for param in params:
        param.grad = torch.randn_like(param) * 1e-3
    return params


def _steps(optimizer: Optimizer) -> Callable[[], Any]:
    return lambda: [optimizer.step() for _ in range(_STEPS)]


def cost_of_a_step() -> Iterator[Row]:
    keep_freed_memory()
    with DEVICE:
        model = Transformer(SHAPE)
    _with_gradients(list(model.parameters()))
    optimizers = {name: create_optimizer(name, model, lr=_LR, total_steps=10_000, omega=0.01) for name in _NAMES}
    tasks = {name: _steps(optimizer) for name, optimizer in optimizers.items()}
    tasks["pass"] = bare_step(SHAPE, torch.randint(SHAPE.vocab_size, (1, SEQ_LEN + 1), device=DEVICE))
    times = interleaved(tasks, rounds=3, warmup=1)
    step = {name: times[name] / _STEPS for name in _NAMES}
    passes = _PAPER_ROWS * (times["pass"] - step["adana"])
    for name, optimizer in optimizers.items():
        held = sum(
            value.nbytes for entry in optimizer.state.values() for value in entry.values() if torch.is_tensor(value)
        )
        yield f"`{name}` step over `adana`'s, Enoki 6", spread(step[name] / step["adana"], digits=1)
        yield "Its state, in bytes a parameter", f"{held / SHAPE.total_params:.1f}"
        ratio = (passes + step[name]) / (passes + step["adamw"])
        yield f"A training step of {_PAPER_ROWS} × {SEQ_LEN} tokens with it, over `adamw`'s", spread(ratio, digits=3)


def against_peers() -> Iterator[Row]:
    """On the matrices of Enoki 6's blocks, with the same settings and precision on both sides."""
    import heavyball

    keep_freed_memory()
    with DEVICE:
        groups = parameter_groups(Transformer(SHAPE))
    blocks = [param for group in groups if group["role"] in BLOCK_ROLES for param in group["params"]]

    def matrices() -> list[Any]:
        return _with_gradients(copy.deepcopy(blocks))

    def ours(name: str, **options: Any) -> Optimizer:
        return create_optimizer(name, matrices(), lr=_LR, total_steps=10_000, omega=0.01, **options)

    shared: dict[str, Any] = {"lr": _LR, "weight_decay": 0.01}
    soap = heavyball.SOAP(matrices(), **shared, betas=(0.95, 0.99), precondition_frequency=_STEPS, merge_dims=False)
    tasks = {}
    if BFLOAT16:  # which torch's Muon always uses
        muon = _refilled(torch.optim.Muon(matrices(), **shared, adjust_lr_fn="match_rms_adamw"))
        tasks["`muon`'s speed over `torch.optim.Muon`, in bfloat16"] = _refilled(ours("muon", bfloat16=True)), muon
        tasks["The same, if `muon` did nothing but orthogonalise"] = _orthogonalizing(blocks), muon
    tasks["`soap`'s speed over heavyball's SOAP, in float32"] = _refilled(ours("soap")), _refilled(soap)
    for label, (own, peer) in tasks.items():
        times = interleaved({"ours": own, "peer": peer}, rounds=5, warmup=2)
        yield label, spread(times["peer"] / times["ours"])


def _orthogonalizing(params: list[Any]) -> Callable[[], Any]:
    stacks = [torch.stack(batch).detach().bfloat16() for batch in batches(params, EveryRank())]
    return lambda: [orthogonalize(stack).shape for _ in range(_STEPS) for stack in stacks]


def _refilled(optimizer: Optimizer) -> Callable[[], None]:
    """heavyball takes each gradient away, and overwrites it. Both sides get a new copy before every step."""
    grads = {param: param.grad for group in optimizer.param_groups for param in group["params"]}

    def steps() -> None:
        for _ in range(_STEPS):
            for param, grad in grads.items():
                param.grad = grad.clone()
            optimizer.step()

    return steps
