"""Runs a JSON list of commands in each rank of one launch, since starting ranks is the slow part."""

import json
import os
import sys
from pathlib import Path

import torch

from lit_adana.cli import main
from lit_adana.training import readings

if __name__ == "__main__":
    readings.DELAY["cpu"] = int(os.environ.get("READINGS_DELAY", 0))
    reductions = []
    for name in ("reduce_scatter_tensor", "reduce_scatter_single"):
        if real := getattr(torch.distributed, name, None):
            setattr(torch.distributed, name, lambda *a, real=real, **k: (reductions.append(1), real(*a, **k))[1])
    for command, status in json.loads(Path(sys.argv[1]).read_text()):
        reductions.clear()
        assert main(command) == status, command
        torch.distributed.barrier()
        run_dir = next(part for part in command if part.startswith("--run_dir=")).partition("=")[2]
        if os.environ["RANK"] == "0":
            Path(run_dir, "reductions").write_text(str(len(reductions)))
