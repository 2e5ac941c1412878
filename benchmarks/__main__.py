"""`python -m benchmarks [PART ...]` prints a Markdown table."""

import sys

import torch

from benchmarks import (
    fine_tuning,
    matrix_methods,
    one_line,
    optimizer_step,
    reporting,
    tensor_cores,
    tokenizing,
    trainer_overhead,
    training_step,
)
from benchmarks.timing import DEVICE
from lit_adana.compat.torch_versions import cpu_capabilities
from lit_adana.errors import check_choice

PARTS = {
    "optimizer": optimizer_step.against_adamw,
    "matrices": matrix_methods.cost_of_a_step,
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
# These take long, or download a model.
ON_REQUEST = {
    "fine-tuning": fine_tuning.against_adamw,
    "one-line": one_line.against_its_adamw,
    "tf32": tensor_cores.against_exact_products,
}

if __name__ == "__main__":
    for part in sys.argv[1:]:
        check_choice("benchmark", part, PARTS | ON_REQUEST)
    name = torch.cuda.get_device_name() if DEVICE.type == "cuda" else cpu_capabilities()["cpu_name"]
    print(f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}\n")
    print("| Measure | Median (quartiles) |\n|---|---|")
    for part in sys.argv[1:] or PARTS:
        for row in (PARTS | ON_REQUEST)[part]():
            print("|", " | ".join(row), "|", flush=True)
