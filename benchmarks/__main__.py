"""`python -m benchmarks [PART ...]` prints a Markdown table, and keeps it in a file."""

import platform
import sys
from argparse import ArgumentParser
from collections.abc import Callable, Iterator
from importlib.metadata import version
from pathlib import Path

import torch

from benchmarks import (
    drop_ins,
    false_verdicts,
    fine_tuning,
    forecasting,
    host_time,
    long_averages,
    matrix_methods,
    one_line,
    optimizer_step,
    other_work,
    reporting,
    tensor_cores,
    tokenizing,
    trainer_overhead,
    training_step,
)
from benchmarks.timing import DEVICE, Row, in_a_new_process, rows_and_fault
from lit_adana import release
from lit_adana.errors import InputError, check_choice
from lit_adana.run_folder.results import device_name
from lit_adana.storage import write_atomically

Parts = dict[str, Callable[[], Iterator[Row]]]

ON_A_GPU: Parts = {
    "optimizer": optimizer_step.against_adamw,
    "host": host_time.against_torch,
    "muon-danaw": matrix_methods.muon_danaw_over_muon,
    "training": trainer_overhead.share_of_the_peak,
    "matrices": matrix_methods.cost_of_a_step,
}
ON_A_CPU: Parts = ON_A_GPU | {
    "peers": matrix_methods.against_peers,
    "compile": optimizer_step.cold_start,
    "scaling": optimizer_step.growth,
    "step": training_step.speed,
    "memory": training_step.memory,
    "alternatives": training_step.alternatives,
    "fit": trainer_overhead.against_a_bare_loop,
    "diagnostics": trainer_overhead.diagnostics,
    "report": reporting.large_tables,
    "prepare": tokenizing.against_the_libraries,
}
# The others take long, or download a model.
PARTS: Parts = ON_A_CPU | {
    "drop-ins": drop_ins.against_their_rivals,
    "false-verdicts": false_verdicts.rates,
    "fine-tuning": fine_tuning.against_adamw,
    "forecast": forecasting.coverage,
    "long-averages": long_averages.against_float32,
    "one-line": one_line.against_its_adamw,
    "other-work": other_work.against_adamw,
    "prepare-scaling": tokenizing.growth,
    "tf32": tensor_cores.against_exact_products,
}


def _heading() -> list[str]:
    versions = [release.described(), f"Python {platform.python_version()}", f"torch {torch.__version__}"]
    versions += [
        f"lightning {version('lightning')}",
        *([f"CUDA {torch.version.cuda}"] if DEVICE.type == "cuda" else []),
    ]
    return [f"{device_name(DEVICE)}. {', '.join(versions)}.", "", "| Measure | Median (quartiles) |", "|---|---|"]


def run(parts: Parts, out: Path) -> int:
    """Each part has a process of its own, since a fault can leave a GPU unusable. Returns 1 if any has failed."""
    lines, status = _heading(), 0
    print(*lines, sep="\n", flush=True)
    for name, part in parts.items():
        try:
            rows, fault = in_a_new_process(rows_and_fault, part)
        except RuntimeError as error:  # the process was killed
            rows, fault = [], f"Failed: {error}"
        if fault:
            rows.append((f"The part `{name}`", " ".join(fault.replace("|", "/").split())[:400]))
            status = max(status, fault.startswith("Failed"))
        new = [f"| {measure} | {figure} |" for measure, figure in rows]
        print(*new, sep="\n", flush=True)
        lines += new
        write_atomically(out, "\n".join(lines) + "\n")
    print(f"\nThis table is {out}")
    return int(status)


if __name__ == "__main__":
    parser = ArgumentParser("python -m benchmarks", description="Measure speed and memory, on a GPU if there is one.")
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"Any of: {', '.join(PARTS)}.")
    parser.add_argument("--out", type=Path, default=Path("runs/benchmarks.md"))
    options = parser.parse_args()
    try:
        for name in options.parts:
            check_choice("benchmark", name, PARTS)
    except InputError as error:
        parser.error(str(error))
    options.out.parent.mkdir(parents=True, exist_ok=True)
    usual = ON_A_GPU if DEVICE.type == "cuda" else ON_A_CPU
    sys.exit(run({name: PARTS[name] for name in options.parts or usual}, options.out))
