"""Fresh clones and installs. They use what is committed."""

import json
import os
import site
import subprocess
import sys
import zipfile

import pandas as pd
import pytest
from support import ROOT

from lit_adana.figures.catalog import FIGURES

pytestmark = pytest.mark.slow


def run(*command, cwd):
    done = subprocess.run(command, cwd=cwd, env=os.environ | {"PYTHONPATH": ""}, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout


@pytest.mark.parametrize("origin", ["wheel", "git"])
def test_an_installed_copy_trains_outside_the_checkout(tmp_path, origin):
    source = f"git+{ROOT.as_uri()}"
    if origin == "wheel":
        run("git", "clone", ROOT, "clone", cwd=tmp_path)
        run(sys.executable, "-m", "pip", "wheel", "--no-deps", "./clone", cwd=tmp_path)
        (source,) = tmp_path.glob("*.whl")
        assert {name.split("/")[0].split("-")[0] for name in zipfile.ZipFile(source).namelist()} == {"lit_adana"}
    run(sys.executable, "-m", "venv", "env", cwd=tmp_path)
    python = tmp_path / "env" / "bin" / "python"
    run(python, "-m", "pip", "install", "--no-deps", source, cwd=tmp_path)
    # The dependencies are borrowed. A plain path does not activate this checkout's editable install.
    (next(tmp_path.glob("env/lib/*/site-packages")) / "borrowed.pth").write_text(site.getsitepackages()[0])
    (work := tmp_path / "work").mkdir()
    (work / "callbacks.py").write_text("raise SystemExit('the user has a module of this name')")
    assert str(tmp_path / "env") in run(python, "-c", "import lit_adana; print(lit_adana.__file__)", cwd=work)
    command = [python, "-m", "lit_adana"]
    run(*command, "fit", "--config=quickstart", "--config=configs/diagnostics.yaml", "--trainer.max_steps=50", cwd=work)
    assert json.loads((work / "runs/quickstart/result.json").read_text())["val_loss"] < 4
    (work / "text.txt").write_text((ROOT / "LICENSE").read_text() * 20)
    run(*command, "prepare", "text.txt", "--tokenizer=bytes", "--out=shards", cwd=work)
    run(
        *command,
        "fit",
        "--config=quickstart",
        "--data.path=shards",
        "--trainer.max_steps=50",
        "--run_dir=own",
        cwd=work,
    )
    assert len(run(*command, "generate", "own", "--prompt=the Work", cwd=work)) > len("the Work\n")
    run(*command, "export", "own", "--out=exported", cwd=work)
    assert (work / "exported/model.safetensors").exists()
    run(*command, "figure", "kappa", "--dry_run", cwd=work)
    run(*command, "report", ROOT / "tests/samples/qwen3_published_losses.csv", "--out=report", cwd=work)


def test_a_fresh_clone_runs_the_quickstart_and_every_figure(tmp_path):
    run("git", "clone", ROOT, "clone", cwd=tmp_path)
    clone = tmp_path / "clone"
    print(run("make", "quickstart", cwd=clone)[-200:])
    assert json.loads((clone / "runs/quickstart/result.json").read_text())["val_loss"] < 2.2
    run("make", "figures", "SCALE=smoke", cwd=clone)
    for name in FIGURES:
        assert all((clone / "figures/smoke" / f"{name}.{suffix}").stat().st_size > 5000 for suffix in ("png", "pdf"))
        assert len(pd.read_csv(clone / "figures/smoke" / f"{name}.csv"))
    assert run("make", "figures", "SCALE=paper", "DRY_RUN=1", cwd=clone).count("at the paper scale") == len(FIGURES)
