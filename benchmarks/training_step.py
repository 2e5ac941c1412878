"""The whole training step of Enoki 6, against the matrix peak and against plain PyTorch."""

import resource
import sys
from collections.abc import Callable, Iterator
from pathlib import Path

import torch
import torch.nn.functional as F
from torch import Tensor

from benchmarks.timing import BFLOAT16, DEVICE, DTYPE, Row, in_a_new_process, interleaved, spread
from lit_adana.models import Architecture, Transformer, architecture
from lit_adana.models.attention import blocked_attention, direct_attention
from lit_adana.optim import clipped_gradients, create_optimizer
from lit_adana.selfcheck.plain_loop import plain_step
from lit_adana.training.allocator import keep_freed_memory

SHAPE, SEQ_LEN = architecture("enoki", 6), 2048
ROWS = 32 if DEVICE.type == "cuda" else 2


def bare_step(
    shape: Architecture, batch: Tensor, compiled: bool = True, bfloat16: bool = BFLOAT16
) -> Callable[[], None]:
    """A loop's body over this package's model and optimizer."""
    with DEVICE:
        model = Transformer(shape)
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


def _speed() -> list[Row]:
    keep_freed_memory()  # as `fit` does; the baseline gains from it too
    matrix, products = torch.randn(2048, 2048, device=DEVICE).to(DTYPE), 16
    tasks = {"peak": lambda: [matrix @ matrix for _ in range(products)], "ours": bare_step(SHAPE, _batch())}
    times = interleaved(tasks | {"plain": plain_step(SHAPE, _batch(), BFLOAT16)}, rounds=7)
    peak, rate = products * 2 * 2048**3 / times["peak"], ROWS * SEQ_LEN / times["ours"]
    return [
        (f"A 2048² product in {str(DTYPE).removeprefix('torch.')}", spread(peak / 1e9, " GFLOP/s", 0)),
        (f"Training step of Enoki 6, {ROWS} × {SEQ_LEN} tokens", spread(rate, " tokens/s", 0)),
        ("Its share of that peak", spread(100 * rate * SHAPE.flops_per_token(SEQ_LEN) / peak, "%", 0)),
        ("Its speed over the plain compiled loop", spread(times["plain"] / times["ours"])),
    ]


def speed() -> Iterator[Row]:
    yield from in_a_new_process(_speed)


def _peak_bytes(ours: bool) -> int:
    if ours:
        keep_freed_memory()  # it costs memory, so here the baseline goes without
    step = (bare_step if ours else plain_step)(SHAPE, _batch(), bfloat16=BFLOAT16)
    for _ in range(3):
        step()
    if DEVICE.type == "cuda":
        return torch.cuda.max_memory_allocated()
    if sys.platform == "linux":  # getrusage would count the parent's memory at the fork
        return 1024 * int(Path("/proc/self/status").read_text().partition("VmHWM:")[2].split()[0])
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def memory() -> Iterator[Row]:
    ours, plain = (in_a_new_process(_peak_bytes, which) for which in (True, False))
    yield (
        "Its peak memory over that loop's",
        f"{ours / plain:.2f}× ({ours / 1e9:.2f} over {plain / 1e9:.2f} GB)",
    )


def _alternatives() -> list[Row]:
    keep_freed_memory()
    with DEVICE:
        model, targets = Transformer(SHAPE), _batch()[:, 1:].flatten()
        hidden = torch.randn(len(targets), SHAPE.width, requires_grad=True)
    model.compile_parts()

    def our_loss() -> None:
        with torch.autocast(DEVICE.type, torch.bfloat16, BFLOAT16):
            loss = model.head(hidden, targets, 1 / len(targets))
        loss.objective.backward()

    def torchs_loss() -> None:
        options = torch.nn.LinearCrossEntropyOptions()
        F.linear_cross_entropy(hidden.to(DTYPE), model.head.weight.to(DTYPE), targets, options=options).backward()

    times = interleaved({"ours": our_loss, "torch": torchs_loss}, rounds=3, warmup=1)
    rows = [("The loss's speed over chunked `linear_cross_entropy`", spread(times["torch"] / times["ours"]))]
    if DEVICE.type == "cpu" and BFLOAT16:
        rows.append(_against_sdpa(blocked_attention, (ROWS, SHAPE.heads, SEQ_LEN, SHAPE.head_dim)))
        rows.append(_against_sdpa(direct_attention, (32, 4, 64, 16)))
    return rows


def _against_sdpa(attention: Callable[..., Tensor], size: tuple[int, ...]) -> Row:
    q, k, v = (torch.randn(size).bfloat16().requires_grad_() for _ in range(3))
    tasks = {
        "ours": lambda: attention(q, k, v).sum().backward(),
        "torch": lambda: F.scaled_dot_product_attention(q, k, v, is_causal=True).sum().backward(),
    }
    times = interleaved(tasks, rounds=9)
    return f"`{attention.__name__}`'s speed over SDPA, {size[2]} tokens", spread(times["torch"] / times["ours"])


def alternatives() -> Iterator[Row]:
    yield from in_a_new_process(_alternatives)
