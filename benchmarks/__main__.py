"""`python -m benchmarks [PART ...]` prints a Markdown table."""

import sys

import torch

from benchmarks import optimizer_step, tokenizing, trainer_overhead, training_step
from benchmarks.timing import DEVICE
from lit_adana.errors import check_choice

PARTS = {
    "optimizer": optimizer_step.against_adamw,
    "compile": optimizer_step.cold_start,
    "scaling": optimizer_step.growth,
    "step": training_step.speed,
    "memory": training_step.memory,
    "alternatives": training_step.alternatives,
    "fit": trainer_overhead.against_a_bare_loop,
    "diagnostics": trainer_overhead.diagnostics,
    "prepare": tokenizing.against_tiktoken,
}

if __name__ == "__main__":
    for part in sys.argv[1:]:
        check_choice("benchmark", part, PARTS)
    name = torch.cuda.get_device_name() if DEVICE.type == "cuda" else torch.cpu.get_capabilities()["cpu_name"]
    print(f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}\n")
    print("| Measure | Median (quartiles) | Target |\n|---|---|---|")
    for part in sys.argv[1:] or PARTS:
        for row in PARTS[part]():
            print("|", " | ".join(row), "|", flush=True)
