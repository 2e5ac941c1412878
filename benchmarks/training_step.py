"""The whole training step of Enoki 6, against the matrix peak and against plain PyTorch."""

import resource
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks.timing import BFLOAT16, DEVICE, DTYPE, Row, in_a_new_process, interleaved, spread
from lit_adana.errors import InputError
from lit_adana.models import Architecture, Transformer, architecture
from lit_adana.models.attention import blocked_attention, direct_attention
from lit_adana.optim import clipped_gradients, create_optimizer
from lit_adana.planning.memory import loss_chunks
from lit_adana.selfcheck.plain_loop import plain_step
from lit_adana.training.allocator import keep_freed_memory

SHAPE, SEQ_LEN = architecture("enoki", 6), 2048
ROWS = 32 if DEVICE.type == "cuda" else 2


def _as_fit_builds(shape: Architecture) -> Transformer:
    with DEVICE:
        model = Transformer(shape)
    model.head.chunk_tokens = loss_chunks(shape.vocab_size, on_gpu=DEVICE.type == "cuda")[0]
    return model


def matmul_peak() -> tuple[Callable[[], Any], int]:
    """A task of large matrix products, and its FLOPs."""
    side, products = 8192 if DEVICE.type == "cuda" else 2048, 16
    matrix = torch.randn(side, side, device=DEVICE).to(DTYPE)
    return lambda: [(matrix @ matrix).shape for _ in range(products)], products * 2 * side**3


def bare_step(
    shape: Architecture, batch: Tensor, compiled: bool = True, bfloat16: bool = BFLOAT16
) -> Callable[[], None]:
    """A loop's body over this package's model and optimizer."""
    model = _as_fit_builds(shape)
    if compiled:
        model.compile_parts()
    optimizer = create_optimizer("adana", model, lr=1e-4, total_steps=10_000)

    def step() -> None:
        with torch.autocast(DEVICE.type, torch.bfloat16, bfloat16):
            loss = model(batch[:, :-1], batch[:, 1:])
        loss.objective.backward()
        with clipped_gradients(optimizer, 0.5):
            optimizer.step()
        optimizer.zero_grad()

    return step


def _batch() -> Tensor:
    return torch.randint(SHAPE.vocab_size, (ROWS, SEQ_LEN + 1), device=DEVICE)


def speed() -> Iterator[Row]:
    keep_freed_memory()  # as `fit` does; the baseline gains from it too
    products, flops = matmul_peak()
    tasks = {"peak": products, "ours": bare_step(SHAPE, _batch())}
    times = interleaved(tasks | {"plain": plain_step(SHAPE, _batch(), BFLOAT16)}, rounds=7)
    peak, rate = flops / times["peak"], ROWS * SEQ_LEN / times["ours"]
    yield from [
        (f"A large product in {str(DTYPE).removeprefix('torch.')}", spread(peak / 1e9, " GFLOP/s", 0)),
        (f"Training step of Enoki 6, {ROWS} × {SEQ_LEN} tokens", spread(rate, " tokens/s", 0)),
        ("Its share of that peak", spread(100 * rate * SHAPE.flops_per_token(SEQ_LEN) / peak, "%", 0)),
        ("Its speed over the plain compiled loop", spread(times["plain"] / times["ours"])),
    ]


def _peak_of_a_loop(ours: bool) -> int:
    if ours:
        keep_freed_memory()  # it costs memory, so here the baseline goes without
    step = (bare_step if ours else plain_step)(SHAPE, _batch(), bfloat16=BFLOAT16)
    for _ in range(3):
        step()
    return peak_bytes()


def peak_bytes() -> int:
    """Of this process: on its GPU, or else in host memory."""
    if DEVICE.type == "cuda":
        return torch.cuda.max_memory_allocated()
    if sys.platform == "linux":  # getrusage would count the parent's memory at the fork
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def memory() -> Iterator[Row]:
    ours, plain = (in_a_new_process(_peak_of_a_loop, which) for which in (True, False))
    yield (
        "Its peak memory over that loop's",
        f"{ours / plain:.2f}× ({ours / 1e9:.2f} over {plain / 1e9:.2f} GB)",
    )


def alternatives() -> Iterator[Row]:
    keep_freed_memory()
    if DEVICE.type == "cpu" and BFLOAT16:
        yield _against_sdpa(blocked_attention, (ROWS, SHAPE.heads, SEQ_LEN, SHAPE.head_dim))
        yield _against_sdpa(direct_attention, (32, 4, 64, 16))
    if not hasattr(torch.nn, "LinearCrossEntropyOptions"):
        raise InputError("the chunked linear_cross_entropy needs torch 2.13.")
    model, targets = _as_fit_builds(SHAPE), _batch()[:, 1:].flatten()
    hidden = torch.randn(len(targets), SHAPE.width, device=DEVICE, requires_grad=True)
    model.compile_parts()

    def our_loss() -> None:
        with torch.autocast(DEVICE.type, torch.bfloat16, BFLOAT16):
            loss = model.head(hidden, targets, 1 / len(targets))
        loss.objective.backward()

    def torchs_loss() -> None:
        options = torch.nn.LinearCrossEntropyOptions()
        F.linear_cross_entropy(hidden.to(DTYPE), model.head.weight.to(DTYPE), targets, options=options).backward()

    times = interleaved({"ours": our_loss, "torch": torchs_loss}, rounds=3, warmup=1)
    yield "The loss's speed over chunked `linear_cross_entropy`", spread(times["torch"] / times["ours"])


def _against_sdpa(attention: Callable[..., Tensor], size: tuple[int, ...]) -> Row:
    q, k, v = (torch.randn(size).bfloat16().requires_grad_() for _ in range(3))
    tasks = {
        "ours": lambda: attention(q, k, v).sum().backward(),
        "torch": lambda: F.scaled_dot_product_attention(q, k, v, is_causal=True).sum().backward(),
    }
    times = interleaved(tasks, rounds=9)
    return f"`{attention.__name__}`'s speed over SDPA, {size[2]} tokens", spread(times["torch"] / times["ours"])
