"""What the steps of Muon and SOAP cost: beside torch's optimizers, and beside other libraries' versions."""

import copy
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch.optim import Optimizer

from benchmarks.optimizer_step import model_with_gradients
from benchmarks.timing import BFLOAT16, HEADS, Row, interleaved, spread
from lit_adana.errors import InputError
from lit_adana.models import Transformer
from lit_adana.optim import MuonDanaW, create_optimizer, parameter_groups
from lit_adana.optim.groups.roles import BLOCK_ROLES
from lit_adana.optim.matrix.batch import batches
from lit_adana.optim.matrix.muon import orthogonalize
from lit_adana.optim.matrix.owners import EveryRank
from lit_adana.training.allocator import keep_freed_memory

_NAMES = ("muon", "muon-dana", "muon-danaw", "soap", "soap-dana", "soap-muon")
_STEPS = 10  # in a measurement, so that each has one refresh of SOAP's bases
_LR = 1e-4
HAS_TORCHS_MUON = hasattr(torch.optim, "Muon") and BFLOAT16  # which it always uses


def _with_gradients(params: list[Any]) -> list[Any]:
    for param in params:
        param.grad = torch.randn_like(param) * 1e-3
    return params


def _steps(*optimizers: Optimizer) -> Callable[[], Any]:
    return lambda: [optimizer.step() for _ in range(_STEPS) for optimizer in optimizers]


def cost_of_a_step() -> Iterator[Row]:
    keep_freed_memory()
    for heads in HEADS:
        yield from _cost_of_a_step(heads)
    if not HAS_TORCHS_MUON:
        raise InputError("torch's Muon needs torch 2.9, and on a CPU bfloat16 instructions.")


def muon_danaw_over_muon() -> Iterator[Row]:
    """Both orthogonalise in bfloat16. A CPU with AVX-512 emulates that fast enough for single steps."""
    is_bearable = BFLOAT16 or torch.backends.cpu.get_cpu_capability() == "AVX512"
    if not hasattr(torch.optim, "Muon") or not is_bearable:
        raise InputError("torch's Muon needs torch 2.9, and on a CPU AVX-512 or bfloat16 instructions.")
    keep_freed_memory()
    for heads in HEADS:
        blocks, _ = _split(model_with_gradients(heads))
        steps = {"ours": MuonDanaW(blocks, _LR).step, "torch": torch.optim.Muon(blocks, _LR).step}
        times = interleaved(steps, rounds=11)
        label = f"`MuonDanaW` over `torch.optim.Muon`, on the matrices of Enoki {heads}"
        yield label if BFLOAT16 else f"{label}, with bfloat16 emulated", spread(times["ours"] / times["torch"])


def _cost_of_a_step(heads: int) -> Iterator[Row]:
    """Over the whole model. torch's Muon takes the blocks' matrices, and leaves the rest to fused AdamW."""
    model = model_with_gradients(heads)
    blocks, others = _split(model)
    adamw = torch.optim.AdamW(model.parameters(), _LR, fused=True)
    baselines = {"fused AdamW": _steps(adamw)}
    if HAS_TORCHS_MUON:
        muon = torch.optim.Muon(blocks, _LR)
        baselines["torch's Muon"] = _steps(muon, torch.optim.AdamW(others, _LR, fused=True))
    # At 16 heads, the first bases of each SOAP take about as long as the rest of this part.
    for name in (name for name in _NAMES if heads == min(HEADS) or not name.startswith("soap-")):
        optimizer = create_optimizer(name, model, lr=_LR, total_steps=10_000, omega=0.01)
        times = interleaved(baselines | {name: _steps(optimizer)}, rounds=3, warmup=1)
        ratios = "; ".join(spread(times[name] / times[baseline], digits=1) for baseline in baselines)
        yield f"`{name}` step on Enoki {heads}, over {', and over '.join(baselines)}", ratios
        state = [value for entry in optimizer.state.values() for value in entry.values() if torch.is_tensor(value)]
        held = sum(value.nbytes for value in state) / model.shape.total_params
        yield (
            "Its time, and its state in bytes a parameter",
            f"{spread(1e3 * times[name] / _STEPS, ' ms', 1)}; {held:.1f}",
        )


def _split(model: Transformer) -> tuple[list[Any], list[Any]]:
    groups = parameter_groups(model)
    return (
        [param for group in groups if group["role"] in BLOCK_ROLES for param in group["params"]],
        [param for group in groups if group["role"] not in BLOCK_ROLES for param in group["params"]],
    )


def against_peers() -> Iterator[Row]:
    """On the matrices of Enoki 6's blocks, with the same settings and precision on both sides."""
    keep_freed_memory()
    blocks, _ = _split(model_with_gradients())

    def matrices() -> list[Any]:
        return _with_gradients(copy.deepcopy(blocks))

    def ours(name: str, **options: Any) -> Optimizer:
        return create_optimizer(name, matrices(), lr=_LR, total_steps=10_000, omega=0.01, **options)

    def speed_over(peer: Callable[[], Any], own: Callable[[], Any]) -> str:
        times = interleaved({"ours": own, "peer": peer}, rounds=5, warmup=2)
        return spread(times["peer"] / times["ours"])

    shared: dict[str, Any] = {"lr": _LR, "weight_decay": 0.01}
    if HAS_TORCHS_MUON:
        muon = _refilled(torch.optim.Muon(matrices(), **shared, adjust_lr_fn="match_rms_adamw"))
        yield (
            "`muon`'s speed over `torch.optim.Muon`, in bfloat16",
            speed_over(muon, _refilled(ours("muon", bfloat16=True))),
        )
        yield "The same, if `muon` did nothing but orthogonalise", speed_over(muon, _orthogonalizing(blocks))
    import heavyball

    soap = heavyball.SOAP(matrices(), **shared, betas=(0.95, 0.99), precondition_frequency=_STEPS, merge_dims=False)
    yield "`soap`'s speed over heavyball's SOAP, in float32", speed_over(_refilled(soap), _refilled(ours("soap")))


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
