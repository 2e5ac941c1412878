"""The real DeepSpeed, on two CPU ranks. It is installed apart, under build/, since nothing else may import it."""

import os
import subprocess
import sys

import pytest
from support import ROOT, TESTS, finish, free_port, start

PACKAGES = ["deepspeed==0.20.4", "hjson", "py-cpuinfo", "ninja", "einops", "msgpack", "nvidia-ml-py"]


@pytest.mark.slow
def test_zero_gives_the_plain_loops_result_and_muon_and_soap_are_refused():
    folder = ROOT / "build" / "deepspeed"
    if not folder.exists():
        subprocess.run([sys.executable, "-m", "pip", "install", "-q", "--no-deps", "-t", folder, *PACKAGES], check=True)
    torchrun = ["-m", "torch.distributed.run", "--nproc-per-node=2"]
    torchrun += ["--master-addr=127.0.0.1", f"--master-port={free_port()}"]
    paths = {"PYTHONPATH": f"{folder}:{ROOT}", "PATH": f"{folder / 'bin'}:{os.environ['PATH']}"}
    finish(start([*torchrun, TESTS / "support/deepspeed_runs.py"], DS_ACCELERATOR="cpu", **paths))
