"""What this machine offers a process."""

import os
import re
from pathlib import Path

_CPU_INFO = Path("/proc/cpuinfo")


def cores() -> int:
    """The cores that this process may use, which under SLURM are not all of the machine's."""
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def cpu_fields() -> dict[str, str]:
    """What Linux says of the processor, in its own order. Empty elsewhere."""
    try:
        described = _CPU_INFO.read_text(errors="replace")
    except OSError:
        return {}
    return dict(re.findall(r"^(\w[\w ]*?)[ \t]*: (.+)$", described, re.MULTILINE))


def cpu_traits(*names: str) -> list[str]:
    """Those fields in words, such as "family 6"."""
    return [f"{name.split()[-1]} {value}" for name, value in cpu_fields().items() if name in names]


def spin_briefly() -> None:
    """Before torch is loaded. Its threads would spin for milliseconds for one that another program has displaced."""
    if "OMP_WAIT_POLICY" not in os.environ:
        os.environ.setdefault("GOMP_SPINCOUNT", "1000")
