"""Does the loss allow tensor cores in Muon? Their rounding is imitated here, on the CPU."""

from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from statistics import fmean, stdev
from typing import Any
from unittest import mock

import torch
from scipy import stats
from torch import Tensor
from torch.overrides import TorchFunctionMode

from benchmarks.timing import Row
from lit_adana.data.datamodule import TokenData
from lit_adana.models import Transformer, architecture
from lit_adana.optim import clipped_gradients, create_optimizer
from lit_adana.optim.matrix import batch, products, soap

_STEPS, _ROWS, _SEEDS = 600, 8, range(6)
_RATES = {"muon": 1.6e-2}
_DROPPED_BITS = 13  # of float32's 23


def _rounded(tensor: Tensor) -> Tensor:
    if tensor.dtype != torch.float32:
        return tensor
    return ((tensor.view(torch.int32) + (1 << _DROPPED_BITS - 1)) & -(1 << _DROPPED_BITS)).view(torch.float32)


class _TensorCores(TorchFunctionMode):
    """Rounds the two factors of each product that CUDA would be allowed to round."""

    count = 0

    def __torch_function__(self, function: Any, _: Any, args: Any = (), kwargs: Any = None) -> Any:
        if function in (Tensor.matmul, torch.baddbmm) and torch.backends.cuda.matmul.allow_tf32:
            args, self.count = (*args[:-2], *map(_rounded, args[-2:])), self.count + 1
        return function(*args, **kwargs or {})


@contextmanager
def imitated_tensor_cores() -> Iterator[_TensorCores]:
    """Inside, Muon and SOAP set CUDA's switches although they are on the CPU, and the products follow those."""
    cuda = torch.device("cuda")
    with (
        mock.patch.object(batch, "fast_products", lambda _: products.fast_products(cuda)),
        mock.patch.object(soap, "exact_products", lambda _: products.exact_products(cuda)),
        _TensorCores() as cores,
    ):
        yield cores


def _final_loss(name: str, seed: int, *, is_rounded: bool) -> float:
    torch.manual_seed(seed)
    data, model = (
        TokenData("python-stdlib", 64, _ROWS, val_tokens=65_536),
        Transformer(architecture("enoki", 3, head_dim=16, vocab_size=320)),
    )
    optimizer = create_optimizer(name, model, lr=_RATES[name], total_steps=_STEPS, omega=1, fused=False)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda t: min((t + 1) / 30, 1 - t / _STEPS))
    for step in range(_STEPS):
        ids = torch.from_numpy(data.train_sequences.draw(range(step * _ROWS, (step + 1) * _ROWS), f"train/{seed}"))
        model(ids[:, :-1], ids[:, 1:]).objective.backward()
        with clipped_gradients(optimizer, 0.5), imitated_tensor_cores() if is_rounded else nullcontext() as cores:
            optimizer.step()
        assert not cores or cores.count, "the imitation has missed the optimizer's products"
        scheduler.step()
        optimizer.zero_grad()
    with torch.no_grad():
        ids = data.validation_set(rows=1024)[0]
        return model(ids[:, :-1].clamp(min=0), ids[:, 1:]).cross_entropy.item()


def against_exact_products() -> Iterator[Row]:
    for name in _RATES:
        gaps = [_final_loss(name, seed, is_rounded=True) - _final_loss(name, seed, is_rounded=False) for seed in _SEEDS]
        half_width = stats.t.ppf(0.975, len(gaps) - 1) * stdev(gaps) / len(gaps) ** 0.5
        yield (
            f"`{name}`: what TF32 adds to the final loss, with a 95% interval",
            f"{fmean(gaps):+.4f} ± {half_width:.4f}",
        )
