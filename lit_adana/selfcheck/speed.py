"""The speed of `fit`, with the plain loop taking turns with it in the same process."""

import contextlib
import io
import statistics
import time
from pathlib import Path
from typing import Any, NamedTuple

import torch
from lightning.pytorch import Callback, Trainer

from lit_adana.callbacks.peaks import peak_flops
from lit_adana.selfcheck.plain_loop import plain_step
from lit_adana.training import run
from lit_adana.training.assembly import precision_of
from lit_adana.training.config import RunConfig

_WINDOW, _WINDOWS = 10, 4  # the first window compiles
_PLAIN_ROWS = 4  # its logits are held whole, so it takes a batch in pieces
_SHORT_RUN: dict[str, Any] = {"data.path": "python-stdlib", "data.val_tokens": 2048, "model.compile": True}
_SHORT_RUN |= {"model.lr": 1e-3, "model.optimizer_args.omega": 0.01, "trainer.max_steps": _WINDOW * _WINDOWS}
_SHORT_RUN |= {"trainer.val_check_interval": 1.0, "trainer.enable_progress_bar": False, "trainer.devices": 1}


class Speed(NamedTuple):
    model: str
    tokens_per_second: dict[str, float]
    mfu: dict[str, float]


class _TakeTurns(Callback):
    def __init__(self) -> None:
        self.seconds: dict[str, list[float]] = {"fit": [], "plain loop": []}

    def _now(self, module: Any) -> float:
        if module.device.type == "cuda":
            torch.cuda.synchronize()
        return time.perf_counter()

    def on_train_batch_end(self, trainer: Trainer, module: Any, outputs: Any, batch: Any, *_: Any) -> None:
        if trainer.global_step % _WINDOW:
            return
        if trainer.global_step == _WINDOW:
            self.plan = module.plan
            rows = _PLAIN_ROWS if module.device.type == "cuda" else None
            self._plain = plain_step(module.plan.shape, batch, "bf16" in trainer.precision, rows)
            self._plain()
        else:
            self.seconds["fit"].append((start := self._now(module)) - self._resumed)
            for _step in range(_WINDOW):
                self._plain()
            self.seconds["plain loop"].append(self._now(module) - start)
        self._resumed: float = self._now(module)


def measure_speed(device: torch.device, folder: Path) -> Speed:
    base, own = ("enoki", {"model.vocab_size": 50304}) if device.type == "cuda" else ("quickstart", {})
    config = RunConfig.read([base], _SHORT_RUN | own | {"run_dir": str(folder), "trainer.accelerator": device.type})
    turns, precision = _TakeTurns(), precision_of(config)
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        run.fit(config, lambda trainer: trainer.callbacks.append(turns))  # type: ignore[attr-defined]
    plan, peak = turns.plan, peak_flops(device, torch.bfloat16 if "bf16" in precision else torch.float32)
    rates = {name: _WINDOW * plan.batch_tokens / statistics.median(times) for name, times in turns.seconds.items()}
    mfu = {name: rate * plan.network.flops_per_token / peak for name, rate in rates.items()} if peak else {}
    model = f"{plan.shape.total_params:,} parameters, {plan.batch_size} × {plan.seq_len} tokens, {precision}"
    return Speed(model, rates, mfu)
