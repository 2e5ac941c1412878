"""The one command that checks the paper."""

import shutil

import pytest
from support import result
from support.fit_sweeps import InThisProcess

from lit_adana.cli import main
from lit_adana.figures import reproduce
from lit_adana.sweeps import driver


def test_the_runs_have_the_authors_settings(tmp_path, capsys):
    adamw, dana = (run.trial(with_data=False).settings for run in reproduce.planned_runs([6], "x", tmp_path, False))
    assert (adamw["lr"], dana["lr"], adamw["steps"], adamw["z_loss"]) == (0.0059, 0.00079, 13_950, 0)
    assert (dana["optimizer_args.kappa"], dana["optimizer_args.convention"]) == (0.75, "released")
    assert main(["reproduce", "--dry_run", f"--out={tmp_path}/out"]) == 0 and "0.93 billion" in capsys.readouterr().out
    assert main(["reproduce", "--heads", "7"]) == 2 and not (tmp_path / "out").exists()


@pytest.mark.parametrize("in_this_process", [True, pytest.param(False, marks=pytest.mark.slow)])
def test_a_smoke_run_ends_in_a_page(corpus, tmp_path, monkeypatch, in_this_process):
    if in_this_process:
        monkeypatch.setattr(driver, "LocalWorkers", InThisProcess)
        monkeypatch.setitem(reproduce._SMOKE, "trainer.max_steps", 4)
    corpus = shutil.copytree(corpus, tmp_path / "corpus")
    command = ["reproduce", "--smoke", f"--data={corpus}", f"--out={tmp_path}"]
    assert main(command) == 0
    folders = [next(tmp_path.glob(f"enoki-6-{name}-*")) for name in ("adamw", "dana-mk4")]
    adamw, dana = (result(folder)["val_loss"] for folder in folders)
    page = (tmp_path / "reproduce.md").read_text()
    assert f"| 6 | {adamw - dana:.4f} | 0.0461 |" in page and "say nothing about the paper" in page

    folders[0].rename(tmp_path / "enoki-6-adamw")  # as release 88d4ca2 named it
    (tmp_path / "more.txt").write_text("a further document")
    assert main(["prepare", str(tmp_path / "more.txt"), f"--out={corpus}", "--tokenizer=bytes", "--append"]) == 0
    monkeypatch.setattr(driver.Runner, "_execute", None)
    assert main(command) == 0 and (tmp_path / "reproduce.md").read_text() == page
