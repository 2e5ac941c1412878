"""A run is planned once, whatever becomes of its parent or its corpus."""

import json
import shutil

import pandas as pd
import pytest
import torch
from lightning.pytorch import Callback
from support import TESTS, assert_same_weights, callbacks, fit, result, signal_at
from support.command_sweeps import InProcess
from support.corpora import written
from support.fit_sweeps import settings_for

from lit_adana.cli import main
from lit_adana.data.prepare import prepare
from lit_adana.run_folder.checkpoints import checkpoint_path
from lit_adana.sweeps.driver import run_sweep
from lit_adana.sweeps.spec import make_sweep

SAVING = {"checkpoint.every_n_steps": 2, "checkpoint.keep": 9}
ADAMW = {"model.optimizer": "adamw", "model.optimizer_args": {"omega": 0.1}}
RELEASED = TESTS / "samples/formats/cadba57"


@pytest.fixture(scope="module")
def parent(corpus, tmp_path_factory):
    folder = tmp_path_factory.mktemp("parent")
    assert fit(corpus, folder, SAVING | ADAMW) == 0
    return folder


def running_copy(parent, folder):
    """As the parent was at step 2."""
    (folder / "checkpoints").mkdir(parents=True)
    shutil.copy(checkpoint_path(parent, 2), folder / "checkpoints")
    return folder


def branch(run, step, run_dir, *flags):
    source = f"--branch_from={checkpoint_path(run, step)}"
    assert main(["fit", f"--config={run}/config.yaml", f"--run_dir={run_dir}", source, *flags]) == 0
    return result(run_dir)["settings"]


class Copies(Callback):
    def __init__(self, file: str, folder: str):
        self.file, self.folder = file, folder

    def setup(self, trainer, module, stage):
        shutil.copy(self.file, self.folder)


@pytest.mark.parametrize("how", ["branch_from", "model.init_from"])
def test_a_parent_that_saves_during_the_start_changes_nothing(corpus, parent, tmp_path, how):
    running, changes = running_copy(parent, tmp_path / "running"), ADAMW | {"data.batch_size": 4}
    saves = {"file": str(checkpoint_path(parent, 4)), "folder": str(running / "checkpoints")}
    assert fit(corpus, tmp_path / "a", changes | {how: running} | callbacks((f"{__name__}.Copies", saves))) == 0
    assert fit(corpus, tmp_path / "b", changes | {how: checkpoint_path(parent, 2)}) == 0
    assert_same_weights(tmp_path / "a", tmp_path / "b")
    assert result(tmp_path / "a")["settings"] == result(tmp_path / "b")["settings"]


def test_branches_of_a_switch_keep_what_was_converted_unless_it_is_changed(parent, tmp_path):
    switched = branch(parent, 2, tmp_path / "switched", "--model.optimizer=adana", "--model.optimizer_args.fused=false")
    assert switched["lr"] != 3e-3 and switched["optimizer_args.omega"] != 0.1
    branch(tmp_path / "switched", 4, tmp_path / "child")
    branch(tmp_path / "child", 6, tmp_path / "grandchild")
    assert_same_weights(tmp_path / "grandchild", tmp_path / "switched")
    slower = branch(tmp_path / "child", 6, tmp_path / "slower", "--model.lr=1e-4")
    assert (slower["lr"], slower["optimizer_args.omega"]) == (1e-4, switched["optimizer_args.omega"])
    assert branch(tmp_path / "slower", 6, tmp_path / "faster", "--model.lr=3e-3")["lr"] == 3e-3


@pytest.mark.parametrize("how", ["branch_from", "model.init_from"])
def test_a_run_needs_its_source_no_more(corpus, parent, tmp_path, monkeypatch, capsys, how):
    monkeypatch.chdir(tmp_path)
    run, source = tmp_path / "run", running_copy(parent, tmp_path / "source")
    assert fit(corpus, run, ADAMW | {how: source} | signal_at(4)) == 143
    shutil.rmtree(source)
    assert fit(corpus, tmp_path / "elsewhere", ADAMW | {how: source, "ckpt_path": run}) == 0
    assert fit(corpus, run, ADAMW | {how: "./source/"}) == 0
    assert_same_weights(run, tmp_path / "elsewhere")
    shutil.rmtree(run / "checkpoints")
    assert fit(corpus, run, ADAMW | {how: source}) == 0 and "already finished" in capsys.readouterr().err


@pytest.mark.parametrize("how", ["branch_from", "model.init_from"])
@pytest.mark.parametrize("precisions", [("bf16-true", "32-true"), ("32-true", "bf16-true"), ("64-true", "32-true")])
def test_buffers_take_the_precision_of_the_run_that_loads_them(corpus, tmp_path, how, precisions):
    first, second = ({"model.network": "support.own_networks.Projected", "trainer.precision": p} for p in precisions)
    assert fit(corpus, tmp_path / "parent", first | {"trainer.max_steps": 1}) == 0
    assert fit(corpus, tmp_path / "child", second | {"trainer.max_steps": 2, how: tmp_path / "parent"}) == 0
    before, after = (torch.load(checkpoint_path(tmp_path / run, step)) for run, step in (("parent", 1), ("child", 2)))
    expected = before["buffers"]["module.projection"].to(getattr(torch, after["dtype"]))
    torch.testing.assert_close(after["buffers"]["module.projection"], expected, rtol=0, atol=0)


class Meddling(InProcess):
    capacity = 1

    def __init__(self, after_the_first_run):
        super().__init__()
        self.meddle = after_the_first_run

    def execute(self, trial):
        if len(self.executed) == 1:
            self.meddle()
        return super().execute(trial)


def test_a_sweep_keeps_to_the_corpus_and_the_checkpoint_that_it_began_with(corpus, parent, documents, tmp_path):
    own, running = shutil.copytree(corpus, tmp_path / "corpus"), running_copy(parent, tmp_path / "running")

    def grow_and_train_on():
        prepare(written(tmp_path / "more.jsonl", documents), own, tokenizer="bytes", append=True)
        shutil.copy(checkpoint_path(parent, 4), running / "checkpoints")

    search = {"start": 3e-3, "max_runs": 2, "lr_alone": False}  # which plans its final runs after the change
    settings = settings_for(own, tmp_path, axes={"seed": [0]}, lr="search", tune={"omega": [0.1]}, search=search)
    settings["set"] |= ADAMW | {"branch_from": str(running)}
    assert run_sweep(make_sweep(settings), Meddling(grow_and_train_on)) == 0
    results = [result(tmp_path / "store" / name) for name in pd.read_csv(tmp_path / "out/results.csv")["run"]]
    found = {(each["data"]["fingerprint"], each["branched_at"]) for each in results}
    assert len(results) > 2 and found == {(result(parent)["data"]["fingerprint"], 2)}


@pytest.mark.parametrize("name", ["switched", "depthwise"])
def test_runs_of_release_cadba57_resume_and_branch_as_they_did(tmp_path, name):
    """That release left these at step 4, and the losses at which it ended them. The parent of the switch is gone."""
    run, here = shutil.copytree(RELEASED / name, tmp_path / "run"), f"--data.path={RELEASED / 'corpus'}"
    branch(run, 4, tmp_path / "branch", here, "--trainer.callbacks=null")
    assert main(["fit", f"--config={run}/config.yaml", f"--run_dir={run}", here, "--trainer.callbacks=null"]) == 0
    expected = json.loads((RELEASED / "losses.json").read_text())[name]
    assert [result(each)["val_loss"] for each in (run, tmp_path / "branch")] == pytest.approx([expected] * 2, abs=1e-5)
