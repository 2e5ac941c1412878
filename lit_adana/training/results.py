"""result.json, and the settings that make one run the same as another."""

import json
import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Trainer

import lit_adana
from lit_adana.data.datamodule import TokenData
from lit_adana.errors import InputError
from lit_adana.storage import read_json, to_json, write_json
from lit_adana.training.recipe import Plan

RESULT = "result.json"


def run_settings(plan: Plan, data: TokenData, precision: str) -> dict[str, Any]:
    """What decides a run's outcome. Devices, the micro-batch and intervals do not."""
    settings = plan.settings() | {"corpus": data.corpus.fingerprint, "data_seed": data.seed}
    return json.loads(to_json(settings | {"val_tokens": data.val_tokens, "precision": precision}))


def check_same_run(saved: dict[str, Any], current: dict[str, Any], path: Path) -> None:
    names = sorted(saved.keys() | current.keys())
    if saved["optimizer"] != current["optimizer"]:  # its options differ as a matter of course
        names = [name for name in names if not name.startswith("optimizer_args.")]
    differing = [name for name in names if saved.get(name) != current.get(name)]
    if differing:
        listed = "; ".join(f"{name} was {saved.get(name)}, now {current.get(name)}" for name in differing)
        raise InputError(f"{path} belongs to another run: {listed}. Restore those settings, or use a new --run_dir.")


def read_result(run_dir: Path) -> dict[str, Any] | None:
    return read_json(run_dir / RESULT, "result") if (run_dir / RESULT).exists() else None


def write_result(run_dir: Path, trainer: Trainer, status: str, settings: dict[str, Any], hours: float | None) -> None:
    module: Any = trainer.lightning_module
    device = trainer.strategy.root_device
    result = {
        "status": status,
        "val_loss": None if status == "diverged" else module.val_loss,
        **module.plan.summary(trainer.global_step),
        "hours": hours,
        "data": {
            "path": module.data.path,
            "fingerprint": settings["corpus"],
            "passes": module.data.passes(trainer.global_step),
        },
        "settings": settings,
        "versions": {
            "lit_adana": lit_adana.__version__,
            "python": platform.python_version(),
            **{name: version(name) for name in ("torch", "lightning")},
        },
        "hardware": {
            "device": torch.cuda.get_device_name(device)
            if device.type == "cuda"
            else f"{device.type} ({platform.machine()})",
            "world_size": trainer.world_size,
            "nodes": trainer.num_nodes,
            "strategy": type(trainer.strategy).__name__,
        },
    }
    write_json(run_dir / RESULT, "result", result)
