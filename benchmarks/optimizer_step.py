"""The optimizer's step against torch's fused AdamW."""

import os
import tempfile
from collections.abc import Iterator
from typing import Any

import torch
from torch.optim import Optimizer

from benchmarks.timing import DEVICE, HEADS, Row, in_a_new_process, interleaved, seconds, spread
from lit_adana.models import Transformer, architecture
from lit_adana.optim import clipped_gradients, create_optimizer

_FAMILY = ("adana", "dana-mk4", "dana-star", "dana-star-mk4", "adanaw", "ademamix", "adamw")


def model_with_gradients(heads: int = 6) -> Transformer:
    with DEVICE:
        model = Transformer(architecture("enoki", heads))
    for param in model.parameters():
        param.grad = torch.empty_like(param).uniform_(-1e-3, 1e-3)
    return model


def _optimizer(name: str, model: Transformer) -> Optimizer:
    return create_optimizer(name, model, lr=1e-4, total_steps=10_000)


def _clipped(optimizer: Optimizer) -> None:
    with clipped_gradients(optimizer, 0.5):
        optimizer.step()


def against_adamw() -> Iterator[Row]:
    for heads in HEADS:
        yield from _against_adamw(heads)
    if DEVICE.type == "cpu":  # a GPU is no slower on denormal numbers
        yield _with_denormal_state()


def _against_adamw(heads: int) -> Iterator[Row]:
    model = model_with_gradients(heads)
    adamw = torch.optim.AdamW(model.parameters(), 1e-4, fused=True)
    ours = {name: _optimizer(name, model) for name in _FAMILY}
    tasks: dict[str, Any] = {name: ours[name].step for name in _FAMILY}
    tasks["bfloat16"] = _optimizer("adana", model_with_gradients(heads).bfloat16()).step
    tasks["narrow"] = create_optimizer("adanaw", model, lr=1e-4, state_dtype=torch.bfloat16).step
    tasks["clip ours"] = lambda: _clipped(ours["adana"])
    tasks["clip our adamw"] = lambda: _clipped(ours["adamw"])
    tasks["clip torch"] = lambda: (torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5), adamw.step())
    interleaved(tasks, rounds=0)
    graphs = torch._dynamo.utils.counters["stats"]["unique_graphs"]
    times = interleaved(tasks | {"torch": adamw.step}, rounds=41)
    yield f"torch's fused AdamW on Enoki {heads}", spread(1e3 * times["torch"], " ms", 2)
    for name in _FAMILY:
        yield f"`{name}` step over that", spread(times[name] / times["torch"])
    yield "`adanaw` with a bfloat16 state, over that", spread(times["narrow"] / times["torch"])
    yield "`adana` on bfloat16 parameters, over float32 ones", spread(times["bfloat16"] / times["adana"])
    yield "Clipping and `adana` over `clip_grad_norm_` and AdamW", spread(times["clip ours"] / times["clip torch"])
    yield "Clipping and `adamw`, over the same", spread(times["clip our adamw"] / times["clip torch"])
    yield "Recompilations in those steps", str(torch._dynamo.utils.counters["stats"]["unique_graphs"] - graphs)


def _with_denormal_state() -> Row:
    # A token that is never seen leaves its rows of the state to decay into the denormal range.
    stale_model = model_with_gradients()
    stale = _optimizer("adana", stale_model)
    stale.step()
    stale_model.embedding.weight.grad = torch.zeros_like(stale_model.embedding.weight)
    state = stale.state[stale_model.embedding.weight]
    state.update(step=10_000, m=state["m"].fill_(1e-40), v=state["v"].fill_(1e-40))
    times = interleaved({"stale": stale.step, "fresh": _optimizer("adana", model_with_gradients()).step}, rounds=21)
    return "`adana` with denormal embedding state, over `adana`", spread(times["stale"] / times["fresh"])


def _first_step(name: str) -> float:
    with tempfile.TemporaryDirectory() as cache:
        # torch keeps its precompiled headers under the temporary folder, whatever the cache's.
        os.environ.update(TORCHINDUCTOR_CACHE_DIR=cache, TRITON_CACHE_DIR=cache)
        tempfile.tempdir = cache
        return seconds(_optimizer(name, model_with_gradients()).step)


def cold_start() -> Iterator[Row]:
    for name in ("adana", "dana-star-mk4"):
        times = [in_a_new_process(_first_step, name) for _ in range(3)]
        yield f"First `{name}` step, empty compiler cache", spread(times, " s", 1)


def growth() -> Iterator[Row]:
    models = {heads: model_with_gradients(heads) for heads in (6, 13, 21)}
    times = interleaved({str(heads): _optimizer("adana", model).step for heads, model in models.items()}, rounds=11)
    for heads in (13, 21):
        weights = models[heads].shape.total_params / models[6].shape.total_params
        ratio = times[str(heads)] / times["6"] / weights
        yield (
            f"`adana` time a parameter, Enoki {heads} ({weights:.1f}× as many) over Enoki 6",
            spread(ratio),
        )
