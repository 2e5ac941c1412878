"""The `check` command."""

import os
import platform
import tempfile
import time
from argparse import ArgumentParser
from collections.abc import Callable
from importlib.metadata import version
from pathlib import Path

import torch

from lit_adana import release
from lit_adana.compat.torch_versions import cpu_capabilities
from lit_adana.planning.driver import driver_mismatch
from lit_adana.selfcheck.checks import Checks
from lit_adana.selfcheck.speed import measure_speed


def run(arguments: list[str]) -> int:
    description = "Check that this machine gives the right numbers, and measure its speed. Uses the GPUs, if any."
    ArgumentParser("python -m lit_adana check", description=description).parse_args(arguments)
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        del os.environ[name]  # inside a job, these runs are not its tasks
    device, started = torch.device("cuda" if torch.cuda.is_available() else "cpu"), time.monotonic()
    hardware = f"{cpu_capabilities().get('cpu_name', 'CPU')}, {torch.get_num_threads()} threads"
    if device.type == "cuda":
        hardware = f"{torch.cuda.device_count()} × {torch.cuda.get_device_name()}, CUDA {torch.version.cuda}"
    hardware += f"\n{mismatch}" if (mismatch := driver_mismatch()) else ""
    libraries = ", ".join(f"{name} {version(name)}" for name in ("torch", "lightning"))
    print(f"```text\n{release.described()}, Python {platform.python_version()}, {libraries}\n{hardware}")
    with tempfile.TemporaryDirectory() as folder:
        checks = Checks(device, Path(folder))
        passed = [
            _line("Fused kernels agree with eager ones", checks.fused_kernels),
            _line("A compiled run learns", checks.compiled_run),
            _line("DDP agrees with one device", lambda: checks.strategy("ddp")),
            _line("FSDP2 agrees with one device", lambda: checks.strategy("fsdp2")),
            _line("A resume is exact", checks.resume),
            _line("Speed on one device", lambda: _speed(device, Path(folder, "speed"))),
        ]
    print(f"{sum(passed)} of {len(passed)} passed in {time.monotonic() - started:.0f} s\n```")
    return 0 if all(passed) else 1


def _line(title: str, check: Callable[[], str]) -> bool:
    try:
        print(f"ok      {title}: {check()}", flush=True)
    except Exception as error:  # whatever went wrong belongs in the report, and the other checks still count
        print(f"FAILED  {title}: {error or type(error).__name__}", flush=True)
        return False
    return True


def _speed(device: torch.device, folder: Path) -> str:
    speed = measure_speed(device, folder)
    lines = [speed.model]
    for name, rate in speed.tokens_per_second.items():
        mfu = f"MFU {speed.mfu[name]:.1%}" if speed.mfu else "no known peak for an MFU"
        lines.append(f"{name:<11}{rate:>12,.0f} tokens/s, {mfu}")
    return "\n          ".join(lines)
