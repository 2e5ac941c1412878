"""Short runs whose right outcome is known. Each check returns what it measured, or raises `CheckFailedError`."""

import json
import os
import signal
import subprocess
import sys
from functools import cached_property
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, Trainer

from lit_adana.errors import counted
from lit_adana.optim import create_optimizer
from lit_adana.optim.step import fused
from lit_adana.run_folder.checkpoints import load_model
from lit_adana.run_folder.results import read_result

_STEPS, _AGREEMENT, _TIME_LIMIT = 20, 1e-4, 300
_SMALL = {
    "model.heads": 3,
    "model.head_dim": 16,
    "model.lr": 2e-3,
    "model.optimizer_args": {"omega": 0.1, "fused": False},
    "data.path": "python-stdlib",
    "data.seq_len": 64,
    "data.batch_size": 16,
    "data.val_tokens": 2048,
    "trainer.max_steps": _STEPS,
    "trainer.val_check_interval": 1.0,
    "trainer.devices": 1,
    "trainer.precision": "32-true",
    "trainer.deterministic": True,  # a GPU's fastest kernels add in no fixed order
    "trainer.enable_progress_bar": False,
}


class CheckFailedError(Exception):
    pass


def _require(holds: bool, measured: str) -> str:
    if not holds:
        raise CheckFailedError(measured)
    return measured


class StopHalfway(Callback):
    """Sends the signal that a scheduler would."""

    def on_train_batch_end(self, trainer: Trainer, *_: Any) -> None:
        if trainer.global_step == _STEPS // 2:
            os.kill(os.getpid(), signal.SIGTERM)


class Checks:
    def __init__(self, device: torch.device, folder: Path) -> None:
        self.device, self.folder = device, folder
        self.ranks = min(torch.cuda.device_count(), 2) if device.type == "cuda" else 2

    def fused_kernels(self) -> str:
        gaps = []
        for name in ("adana", "dana-star-mk4"):
            generator = torch.Generator().manual_seed(0)
            params = [torch.nn.Parameter(torch.ones(10_001, device=self.device)) for _ in range(2)]
            optimizers = [
                create_optimizer(name, [param], lr=0.01, total_steps=1000, fused=is_fused)
                for param, is_fused in zip(params, (True, False), strict=True)
            ]
            for t in range(30):
                grad = torch.randn(10_001, generator=generator) * (torch.rand(10_001, generator=generator) < 0.5)
                for param, optimizer in zip(params, optimizers, strict=True):
                    param.grad = grad.to(self.device) * 10.0 ** (t % 5 - 3)
                    optimizer.step()
            gaps.append(_largest_difference(*params))
        _require(fused.is_compiled(self.device), "the kernel could not be compiled")
        return _require(all(gap < 1e-5 for gap in gaps), f"they differ by {max(gaps):.1e}")

    def compiled_run(self) -> str:
        fast = {"model.compile": True, "model.optimizer_args": {}, "trainer.deterministic": False}
        precision = "bf16-mixed" if self.device.type == "cuda" else "32-true"
        fast |= {"trainer.max_steps": 150, "model.lr": 5e-3, "trainer.precision": precision}
        loss = self._loss(self._fit("compiled", fast))
        # A uniform guess gives 5.8, and the bytes' frequencies alone about 3.1.
        return _require(loss < 2.8, f"validation loss {loss:.2f} after 150 steps")

    def strategy(self, name: str) -> str:
        settings = {"trainer.strategy": name, "trainer.devices": self.ranks, "data.micro_batch_size": 4}
        loss = self._loss(self._fit(name, settings | {"model.optimizer": "muon-dana"}))
        gap = abs(loss - self._loss(self._one_device))
        return _require(gap < _AGREEMENT, f"loss differs by {gap:.1e} on {counted(self.ranks, 'rank')}")

    def resume(self) -> str:
        settings = {"model.optimizer": "muon-dana", "checkpoint.every_n_steps": 4}
        self._fit("resumed", settings | {"trainer.callbacks": [f"{__name__}.StopHalfway"]}, 128 + signal.SIGTERM)
        resumed, unbroken = (load_model(run).parameters() for run in (self._fit("resumed", settings), self._one_device))
        worst = max(_largest_difference(*pair) for pair in zip(resumed, unbroken, strict=True))
        return _require(worst == 0, f"parameters differ by {worst:g}")

    @cached_property
    def _one_device(self) -> Path:
        return self._fit("one", {"model.optimizer": "muon-dana"})

    def _fit(self, name: str, changes: dict[str, Any], status: int = 0) -> Path:
        settings = _SMALL | changes | {"run_dir": str(self.folder / name), "trainer.accelerator": self.device.type}
        flags = [f"--{key}={value if isinstance(value, str) else json.dumps(value)}" for key, value in settings.items()]
        command = [sys.executable, "-m", "lit_adana", "fit", *flags]
        exact = os.environ | {"NVIDIA_TF32_OVERRIDE": "0"}  # Muon's rounding would blur the comparisons
        with subprocess.Popen(
            command, env=exact, stdout=subprocess.PIPE, stderr=subprocess.STDOUT, text=True, start_new_session=True
        ) as process:
            try:
                output = process.communicate(timeout=_TIME_LIMIT)[0]
            except (subprocess.TimeoutExpired, KeyboardInterrupt) as error:
                os.killpg(process.pid, signal.SIGKILL)  # with the ranks that it has started
                if isinstance(error, KeyboardInterrupt):
                    raise
                raise CheckFailedError(f"no end after {_TIME_LIMIT} s") from None
        last_lines = "\n".join(output.strip().splitlines()[-15:])
        _require(process.returncode == status, f"exit status {process.returncode}, after:\n{last_lines}")
        return self.folder / name

    def _loss(self, run_dir: Path) -> float:
        return (read_result(run_dir) or {})["val_loss"]


def _largest_difference(first: torch.Tensor, second: torch.Tensor) -> float:
    return (first.detach() - second.detach()).abs().max().item()
