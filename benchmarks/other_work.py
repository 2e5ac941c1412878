"""ADanaW against AdamW outside pretraining, at AdamW's best learning rate, on generated data."""

from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import fmean
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from benchmarks.timing import Row
from lit_adana.optim import ADanaW
from lit_adana.tables import Runs

_TABLE = Path("runs/other-work.csv")
_STEPS, _BATCH, _TEST_BATCH = 4000, 64, 16_384
_RATES, _SEARCH_SEED, _SEEDS = (0.001, 0.003, 0.01, 0.03), 1000, (0, 1, 2)

# A model, and its loss on a fresh batch of some size at some step.
Task = tuple[nn.Module, Callable[[int, int], Tensor]]


def changing_labels() -> Task:
    """The classes get new names every 1,000 steps, as the targets move in reinforcement learning."""
    teacher, names = torch.randn(16, 10), [torch.randperm(10) for _ in range(_STEPS // 1000)]
    model = nn.Sequential(nn.Linear(16, 64), nn.ReLU(), nn.Linear(64, 10))

    def loss(size: int, step: int) -> Tensor:
        inputs = torch.randn(size, 16)
        return F.cross_entropy(model(inputs), names[step // 1000][(inputs @ teacher).argmax(dim=1)])

    return model, loss


def rare_ids() -> Task:
    """A recommender. Users and items are drawn by Zipf's law, so most rows seldom get a gradient."""
    count, width = 2000, 4
    truth, popularity = torch.randn(2, count, width), 1 / torch.arange(1, count + 1)
    model = nn.Embedding(2 * count, width)
    nn.init.normal_(model.weight, std=0.1)

    def loss(size: int, step: int) -> Tensor:
        users, items = torch.multinomial(popularity, 2 * size, replacement=True).view(2, size)
        likes = torch.bernoulli((truth[0, users] * truth[1, items]).sum(dim=1).sigmoid())
        return F.binary_cross_entropy_with_logits((model(users) * model(count + items)).sum(dim=1), likes)

    return model, loss


def autoencoder() -> Task:
    """A steady objective: 32 correlated numbers, through a bottleneck of 4."""
    mixing = torch.randn(32, 32) / torch.arange(1, 33)[:, None]
    model = nn.Sequential(nn.Linear(32, 4), nn.Linear(4, 32), nn.Tanh())

    def loss(size: int, step: int) -> Tensor:
        inputs = (torch.randn(size, 32) @ mixing).tanh()
        return F.mse_loss(model(inputs), inputs)

    return model, loss


def _loss(task: Callable[[], Task], kind: Any, lr: float, seed: int) -> float:
    """On fresh data, as the mean of tests after every 250 steps of the run's second half."""
    torch.manual_seed(seed)
    model, loss = task()
    optimizer, tests = kind(model.parameters(), lr=lr, fused=True), []
    for step in range(_STEPS):
        loss(_BATCH, step).backward()
        optimizer.step()
        optimizer.zero_grad()
        if step >= _STEPS // 2 and (step + 1) % 250 == 0:
            tests.append(loss(_TEST_BATCH, step).item())
    return fmean(tests)


def against_adamw() -> Iterator[Row]:
    torch.set_num_threads(1)
    rows = []
    for task in (changing_labels, rare_ids, autoencoder):
        lr = min(_RATES, key=lambda lr: _loss(task, torch.optim.AdamW, lr, _SEARCH_SEED))
        for kind in (torch.optim.AdamW, ADanaW):
            losses = {seed: _loss(task, kind, lr, seed) for seed in _SEEDS}
            run = {"task": task.__name__, "optimizer": kind.__name__, "steps": _STEPS, "lr": lr}
            rows += [run | {"seed": seed, "val_loss": loss} for seed, loss in losses.items()]
            label = f"{task.__name__.replace('_', ' ')}, lr {lr:g}: {kind.__name__}, on each fresh seed"
            yield label, ", ".join(f"{loss:.4f}" for loss in losses.values())
    _TABLE.parent.mkdir(exist_ok=True)
    Runs.of(rows).write(_TABLE)
