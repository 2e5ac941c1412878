"""The oldest torch releases that the README claims, and the newest on offer. Their environments stay under build/."""

import site
import subprocess
import sys

import pytest
from support import ROOT

pytestmark = pytest.mark.slow

TORCH_ALONE = [
    f"tests/optim/test_{name}.py"
    for name in ("optimizer_contract", "from_adamw", "any_loop", "drop_ins", "torchs_contract")
]
TRAINER = [*TORCH_ALONE, "tests/training/test_training.py", "tests/networks", "tests/callbacks/test_own_module.py"]


def run(*command):
    done = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout[-4000:] + done.stderr[-4000:]
    return done.stdout


def environment(name, *requirements):
    folder = ROOT / "build" / f"torch-{name}"
    run(sys.executable, "-m", "venv", folder)
    for borrowed in folder.glob("lib/*/site-packages/borrowed.pth"):
        borrowed.unlink()
    run(folder / "bin/python", "-m", "pip", "install", "--upgrade", "--no-compile", *requirements)
    return folder / "bin/python"


def test_the_optimizers_need_only_torch_2_4_and_numpy():
    python = environment("2.4", "torch==2.4.*", "numpy", "pytest")
    run(python, "-m", "pip", "install", "--no-deps", "--force-reinstall", ROOT)
    # -I keeps the checkout off the path, so the installed copy is the one that is tested.
    print(run(python, "-I", "-m", "pytest", "-q", "--noconftest", "-W", "error:The optimizer step", *TORCH_ALONE)[-90:])


@pytest.mark.parametrize(("name", "requirement"), [("2.7", "torch==2.7.*"), ("newest", "torch<3")])
def test_the_trainer_runs_on(name, requirement):
    python = environment(name, requirement)
    # Every other package is borrowed from this environment, whose torch comes later on the path.
    (next(python.parents[1].glob("lib/*/site-packages")) / "borrowed.pth").write_text(
        f"{site.getsitepackages()[0]}\n{ROOT}"
    )
    print(
        run(python, "-c", "import torch; print(torch.__version__)"), run(python, "-m", "pytest", "-q", *TRAINER)[-90:]
    )
