"""result.json, and the settings that make one run the same as another."""

import platform
from importlib.metadata import version
from pathlib import Path
from typing import Any

import torch

import lit_adana
from lit_adana import release
from lit_adana.compat.torch_versions import cpu_capabilities
from lit_adana.errors import InputError, counted
from lit_adana.machine import cpu_traits
from lit_adana.migrations.runs import current_record
from lit_adana.planning.recipe import Plan
from lit_adana.storage import as_json, read_json, write_json

RESULT = "result.json"
STOPPED_EARLY = "stopped early"  # a status: by EarlyStopping, so the run is over and yet shorter than planned


def run_settings(plan: Plan, data: Any, precision: str) -> dict[str, Any]:
    """What decides the outcome of a run on this `TokenData`. Devices, the micro-batch and intervals do not."""
    settings = plan.settings() | {"corpus": data.corpus.fingerprint, "data_seed": data.seed}
    return as_json(settings | {"val_tokens": data.val_tokens, "precision": precision})


def changed_settings(old: dict[str, Any], new: dict[str, Any]) -> dict[str, str]:
    """For each setting that differs, the words that say so."""
    differing = sorted(name for name in old.keys() | new.keys() if old.get(name) != new.get(name))
    return {name: f"{name} was {old.get(name)}, now {new.get(name)}" for name in differing}


def check_same_run(saved: dict[str, Any], current: dict[str, Any], path: Path) -> None:
    changed = changed_settings(saved, current)
    if "optimizer" in changed:  # its options differ as a matter of course
        changed = {name: words for name, words in changed.items() if not name.startswith("optimizer_args.")}
    if listed := "; ".join(changed.values()):
        raise InputError(
            f"{path} belongs to another run: {listed}. Restore those settings. To go on from it with the new ones, "
            f"give a new --run_dir and --branch_from {path}. A new --run_dir alone starts from scratch."
        )


def device_name(device: torch.device) -> str:
    """Exact enough that the times of two runs with one name can be compared."""
    if device.type == "cuda":
        return torch.cuda.get_device_name(device)
    if device.type != "cpu":
        return f"{device.type} ({platform.machine()})"
    model, threads = cpu_capabilities().get("cpu_name", platform.machine()), torch.get_num_threads()
    # A virtual machine may give one name, such as "AMD EPYC", to processors that differ twofold in speed.
    traits = [model, *cpu_traits("cpu family", "model", "CPU part"), torch.backends.cpu.get_cpu_capability()]
    return f"cpu ({', '.join(traits)}, {counted(threads, 'thread')})"


def timing(result: dict[str, Any]) -> dict[str, Any]:
    """A run's `hours`, and the `hardware` that they were measured on, as a results table has them."""
    hardware = result.get("hardware")
    if isinstance(hardware, dict):
        count = hardware["world_size"]
        hardware = f"{count} x {hardware['device']}" if count > 1 else hardware["device"]
    return {"hours": result.get("hours"), "hardware": hardware}


def read_result(run_dir: Path) -> dict[str, Any] | None:
    return current_record(read_json(run_dir / RESULT, "result")) if (run_dir / RESULT).exists() else None


def write_result(run_dir: Path, result: dict[str, Any]) -> None:
    versions = {"lit_adana": lit_adana.__version__, "commit": release.commit(), "python": platform.python_version()}
    versions |= {name: version(name) for name in ("torch", "lightning")}
    write_json(run_dir / RESULT, "result", result | {"versions": versions})
