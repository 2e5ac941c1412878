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
from lit_adana.training.configuration import Configuration

_WINDOW, _WINDOWS = 10, 4  # the first window compiles
_PLAIN_ROWS = 4  # its logits are held whole, so it takes a batch in pieces
_GPU_RUN = ["--config=enoki", "--model.vocab_size=50304"]
_CPU_RUN = ["--config=quickstart", "--model.compile=true"]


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
    flags = [*(_GPU_RUN if device.type == "cuda" else _CPU_RUN), "--data.path=python-stdlib", "--model.lr=1e-3"]
    flags += [f"--trainer.max_steps={_WINDOW * _WINDOWS}", "--model.optimizer_args.omega=0.01", f"--run_dir={folder}"]
    flags += ["--trainer.val_check_interval=1.0", "--data.val_tokens=2048", "--trainer.enable_progress_bar=false"]
    flags += ["--trainer.devices=1", f"--trainer.accelerator={device.type}"]
    setup, turns = Configuration("fit", flags), _TakeTurns()
    trainer, module = setup.build(folder)
    trainer.callbacks.append(turns)  # type: ignore[attr-defined]
    with contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        run.fit(setup, trainer, module)
    plan, peak = module.plan, peak_flops(device, torch.bfloat16 if "bf16" in setup.precision else torch.float32)
    rates = {name: _WINDOW * plan.batch_tokens / statistics.median(times) for name, times in turns.seconds.items()}
    mfu = {name: rate * plan.network.flops_per_token / peak for name, rate in rates.items()} if peak else {}
    model = f"{plan.shape.total_params:,} parameters, {plan.batch_size} × {plan.seq_len} tokens, {setup.precision}"
    return Speed(model, rates, mfu)
