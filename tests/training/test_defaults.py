"""The defaults of `fit` do no harm, and what release 88d4ca2 stored keeps the defaults that it began with."""

import json
import shutil
from pathlib import Path

import pandas as pd
import pytest
import torch
from support import TESTS, arguments, assert_same_weights, fit, planned, result

from lit_adana.cli import main
from lit_adana.planning import precision
from lit_adana.run_folder.checkpoints import Checkpoint, list_checkpoints
from lit_adana.sweeps.driver import run_sweep
from lit_adana.sweeps.spec import read_sweep

FORMATS = TESTS / "samples/formats"


@pytest.fixture
def released(tmp_path, monkeypatch):
    folder = shutil.copytree(FORMATS / "88d4ca2", tmp_path / "released")
    shutil.copytree(FORMATS / "v1/corpus", folder / "corpus")
    monkeypatch.chdir(folder)
    return json.loads(Path("losses.json").read_text())


@pytest.mark.parametrize("name", ["adamw", "from-adamw", "adanaw", "soap", "swapped"])
def test_a_released_run_resumes_as_it_began_however_often(name, released):
    stopping = ["--checkpoint.every_n_steps=5", "--checkpoint.keep=2"]
    for _ in range(2):  # the second time from a checkpoint of today's
        assert main(["fit", f"--config={name}/config.yaml", *stopping]) == 0
        assert result(Path(name))["val_loss"] == pytest.approx(released[name], rel=2e-3)
        Path(name, "result.json").unlink()
        list_checkpoints(Path(name))[-1].unlink()


@pytest.mark.parametrize("name", ["adamw", "from-adamw"])
def test_a_branch_of_a_released_run_that_changes_nothing_ends_where_it_would_have(name, released):
    assert main(["fit", f"--config={name}/config.yaml", f"--branch_from={name}", "--run_dir=branch"]) == 0
    assert result(Path("branch"))["val_loss"] == pytest.approx(released[name], rel=2e-3)


class NoRuns:
    capacity = 1

    def execute(self, trial):
        raise AssertionError(f"{trial.label} is trained again")

    def close(self):
        pass


@pytest.mark.parametrize("kept", ["store", "table"])
def test_a_released_sweep_trains_nothing_again(kept, released):
    before = pd.read_csv("out/results.csv")
    shutil.rmtree("out" if kept == "store" else "store")
    assert run_sweep(read_sweep("sweep.yaml"), NoRuns(), Path("out/results.csv") if kept == "table" else None) == 0
    pd.testing.assert_frame_equal(pd.read_csv("out/results.csv")[before.columns], before)


def test_a_new_sweep_takes_todays_defaults_for_each_of_its_rates(released):
    shutil.rmtree("store")
    assert main(["sweep", "--config=sweep.yaml", "--out=new"]) == 0
    table = pd.read_csv("new/results.csv")
    assert set(table["run"]).isdisjoint(pd.read_csv("out/results.csv")["run"])
    for run in table.itertuples():
        assert result(Path("store", run.run))["settings"]["optimizer_args.omega"] == pytest.approx(0.2 * run.lr * 60)


@pytest.mark.parametrize(
    ("flags", "omega"),
    [
        (["--model.lr=1e-3", "--trainer.max_steps=500"], 0.1),
        (["--model.lr=1e-2", "--trainer.max_steps=5000", "--model.optimizer=muon"], 4),
        (["--model.lr=1e-5", "--trainer.max_steps=500", "--model.optimizer_args.omega=3"], 3),
        (["--config=enoki", "--model.lr=1e-5"], 4),
        (["--config=qwen3", "--model.lr=1e-5", "--model.optimizer=adamw"], 4),
        (["--config=enoki", "--model.optimizer=adanaw"], None),
    ],
)
def test_the_default_omega(flags, omega):
    assert planned([*flags, "--model.vocab_size=320"]).options.get("omega") == omega


def decays_of(run_dir):
    groups = Checkpoint(list_checkpoints(run_dir)[-1]).content["optimizer"]["param_groups"]
    return [(group["omega"], group["decay"]) for group in groups]


@pytest.mark.parametrize(
    ("parent", "drop_in"), [("adamw", "adanaw"), ("adamw-dw", "adanaw"), ("muon-dw", "muon-danaw"), ("adana", "adanaw")]
)
@pytest.mark.parametrize("given", [{}, {"omega": 0.5}])
def test_a_branch_to_a_drop_in_keeps_its_decay_and_so_does_a_branch_of_that(parent, drop_in, given, corpus, tmp_path):
    settings = {"model.optimizer": parent, "model.optimizer_args": {"fused": False} | given}
    source = tmp_path / "parent"
    assert fit(corpus, source, settings) == 0
    for steps in (10, 12):
        flags = [f"--config={source}/config.yaml", f"--branch_from={source}", f"--trainer.max_steps={steps}"]
        assert main(["fit", *flags, f"--model.optimizer={drop_in}", f"--run_dir={tmp_path / str(steps)}"]) == 0
        source = tmp_path / str(steps)
        assert decays_of(source) == decays_of(tmp_path / "parent")


def test_a_branch_goes_back_to_adamw_with_its_state_and_its_decay(corpus, tmp_path):
    """Without its long momentum, and with β₂ = 0 to make ρ idle, ADanaW's steps are AdamW's."""
    options = {"fused": False, "betas": [0.5, 0.0], "eps": 1e-3}
    saving = {"checkpoint.every_n_steps": 4, "model.optimizer_args": options | {"kappa": 1, "delta": 1e12}}
    assert fit(corpus, tmp_path / "adanaw", saving | {"model.optimizer": "adanaw"}) == 0
    branch = {"branch_from": list_checkpoints(tmp_path / "adanaw")[0], "model.optimizer_args": options}
    assert fit(corpus, tmp_path / "adamw", branch | {"model.optimizer": "adamw"}) == 0
    assert_same_weights(tmp_path / "adamw", tmp_path / "adanaw", atol=1e-5)
    assert decays_of(tmp_path / "adamw")[1] == (pytest.approx(0.01 * 3e-3 * 8), "constant")


def test_a_cpu_that_emulates_bfloat16_trains_in_float32_unless_the_run_began_otherwise(corpus, tmp_path, monkeypatch):
    def precision_of(name, emulates, *flags):
        monkeypatch.setattr(precision, "cpu_emulates_bfloat16", lambda: emulates)
        own = [flag for flag in arguments(corpus, tmp_path / name, {"trainer.max_steps": 1}) if "precision" not in flag]
        assert main([*own, *flags]) == 0
        return result(tmp_path / name)["settings"]["precision"]

    monkeypatch.setattr(torch.backends.mkldnn, "enabled", False)
    assert precision_of("slow", True) == precision_of("slow", False) == "32-true"
    assert precision_of("told", True, "--trainer.precision=bf16-mixed") == "bf16-mixed"
    assert precision_of("fast", False) == precision_of("fast", True) == "bf16-mixed"
