"""A stored result is used only if all that made it is unchanged, none is lost, and no secret is stored with it."""

import json
import os
import shutil
import signal
import subprocess
import sys
import threading
import time
from pathlib import Path
from types import SimpleNamespace

import pandas as pd
import pytest
from support.command_sweeps import InProcess

from lit_adana import credentials
from lit_adana.errors import InputError
from lit_adana.sweeps import sweep
from lit_adana.sweeps.driver import run_sweep
from lit_adana.sweeps.running import local, slurm
from lit_adana.sweeps.running.time_limit import TimeLimit
from lit_adana.sweeps.spec import make_sweep
from lit_adana.sweeps.trials import trials_of
from lit_adana.tables import Runs

OWN_TABLE = Path("out/results.csv")


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def shell(script, *arguments, **more):
    """The script gets the `arguments` from $2 on."""
    Path("train.sh").write_text(script)
    usual = {"command": ["sh", "train.sh", "{lr}", *arguments], "read": {"val_loss": r"loss (\S+)"}}
    return usual | {"axes": {"seed": [0]}, "lr": [0.1], "workers": 1, "out": "out", "store": "store"} | more


def swept(settings, **options):
    """The table, and how many runs were made."""
    backend = InProcess()
    assert run_sweep(make_sweep(settings), backend, **options) == 0
    return pd.read_csv(OWN_TABLE), len(backend.executed)


@pytest.mark.parametrize("argument", ["data/a.bin", "--data=data/a.bin", "data"])
@pytest.mark.parametrize("kept", ["store", "table"])
def test_a_run_is_made_again_if_and_only_if_its_data_has_changed(argument, kept):
    Path("data").mkdir()
    settings = shell("echo loss $(cat data/a.bin); echo $$ >> $3", argument, "log.txt")
    for content, runs in (("2.5", 1), ("2.5", 0), ("1.5", 1), ("1.5", 0)):
        Path("data/a.bin").write_text(content)
        reuse = OWN_TABLE if kept == "table" and OWN_TABLE.exists() else None
        if reuse:
            shutil.rmtree("store", ignore_errors=True)
        found, made = swept(settings, reuse=reuse)
        assert (found["val_loss"].tolist(), made) == ([float(content)], runs)
    earlier = Path("out/results-earlier.csv") if kept == "table" else next(Path("store").glob("*earlier*/output.txt"))
    assert "2.5" in earlier.read_text()


def test_data_that_changes_during_a_sweep_is_refused():
    Path("a.bin").write_text("2.5")

    class Meddling(InProcess):
        capacity = 1

        def execute(self, trial):
            Path("a.bin").write_text(str(len(self.executed)))
            return super().execute(trial)

    with pytest.raises(InputError, match=r"a\.bin has changed during the sweep"):
        run_sweep(make_sweep(shell("echo loss 2", "a.bin", lr=[0.1, 0.2])), Meddling())


def test_a_table_is_reused_only_under_its_patterns_and_only_as_far_as_it_is_whole():
    patterns = {"val_loss": r"loss (\S+)", "reward": r"reward (\S+)", "tokens": r"tokens (\S+)"}
    settings = shell("echo loss 2.5 reward -3e-07 tokens 4096", read=patterns, lr=[0.1, 0.2])
    first, _ = swept(settings)
    whole = OWN_TABLE.read_bytes()
    for length in (len(whole), *range(len(whole) - 3, len(whole) - 140, -13)):
        shutil.rmtree("store", ignore_errors=True)
        Path("copy.csv").write_bytes(whole[:length])
        found, made = swept(settings, reuse=Path("copy.csv"))
        pd.testing.assert_frame_equal(found.drop(columns="hours"), first.drop(columns="hours"))
        assert made == (length < len(whole))
    shutil.rmtree("store")
    found, made = swept(settings | {"read": patterns | {"val_loss": r"tokens (\S+)"}}, reuse=OWN_TABLE)
    assert (set(found["val_loss"]), made) == ({4096}, 2)


def test_reuse_writes_the_table_once_and_another_sweep_sets_its_only_copy_aside(monkeypatch):
    earlier, _ = swept(settings := shell("echo loss 2", "{seed}", axes={"seed": list(range(6))}))
    shutil.rmtree("store")
    writes, write = [], Runs.write
    monkeypatch.setattr(Runs, "write", lambda runs, path: writes.append(path) or write(runs, path))
    assert swept(settings, reuse=OWN_TABLE)[1] == 0 and writes == [OWN_TABLE]
    with pytest.warns(UserWarning, match="not made"):
        assert sweep(settings | {"lr": [0.4]}, time_limit=0.001).empty
    assert pd.read_csv("out/results-earlier.csv")["run"].tolist() == earlier["run"].tolist() and not OWN_TABLE.exists()


def test_a_program_that_no_start_can_finish_is_started_once(capsys):
    settings = make_sweep(shell("echo started >> starts; exec sleep 60"))
    trial = trials_of(settings).all()[0].at(0.1)
    trial.folder.mkdir(parents=True)
    TimeLimit(100).note_stopped(trial, 95)
    assert run_sweep(settings, InProcess(), time_limit=TimeLimit(100)) == 1
    assert "Raise --time_limit" in capsys.readouterr().err and not Path("starts").exists()
    assert TimeLimit(200).allows(trial)
    (other := trial.at(0.2)).folder.mkdir()
    (other.folder / "checkpoint.pt").touch()
    TimeLimit(100).note_stopped(other, 95)
    assert TimeLimit(100).allows(other)


@pytest.mark.skipif(sys.platform != "linux", reason="it finds the program through /proc")
def test_a_killed_worker_takes_its_program_and_that_ones_children_with_it():
    (trial,) = trials_of(make_sweep(shell("setsid sleep 60 & echo $$ $! $PPID > a; mv a pids; wait"))).all()
    workers = local.LocalWorkers(1, [trial])
    (running := threading.Thread(target=workers.execute, args=[trial])).start()
    while running.is_alive() and not Path("pids").exists():
        time.sleep(0.02)
    *programs, worker = map(int, Path("pids").read_text().split())
    os.kill(worker, signal.SIGKILL)
    running.join()

    def is_alive(pid):
        try:
            return Path(f"/proc/{pid}/stat").read_text().rpartition(")")[2].split()[0] != "Z"
        except OSError:
            return False

    deadline = time.monotonic() + 20
    while any(map(is_alive, programs)) and time.monotonic() < deadline:
        time.sleep(0.02)
    assert not any(map(is_alive, programs))


def test_a_squeue_that_keeps_failing_is_shown_and_ends_the_wait(monkeypatch):
    clock, answer = SimpleNamespace(now=0.0), subprocess.CompletedProcess([], 1, "", "Unable to contact the controller")
    monkeypatch.setattr(slurm, "time", SimpleNamespace(monotonic=lambda: clock.now))
    monkeypatch.setattr(slurm.subprocess, "run", lambda *_, **__: answer)
    jobs = slurm.SlurmJobs(1, {})
    with pytest.warns(UserWarning, match="Unable to contact"), pytest.raises(InputError, match=r"30 minutes \(Unable"):
        while jobs._is_queued("7", 0) and clock.now < 3600:
            clock.now += 60
    assert clock.now == 31 * 60


SECRET = "madeUp" + "0a1b2c3d"


@pytest.mark.parametrize(
    ("arguments", "settings"),
    [
        ([f"--api-key={SECRET}"], {}),
        (["--password", SECRET], {}),
        ([f"WANDB_API_KEY={SECRET} python train.py"], {}),
        ([f"https://me:{SECRET}@example.org/data"], {}),
        (["{hub_token}"], {"hub_token": SECRET}),
    ],
)
def test_a_secret_reaches_the_program_and_no_file(arguments, settings, capsys):
    script = 'echo "$@"; echo loss $(echo "$@" | grep -c made.p0a1b2c3d)'
    found, _ = swept(planned := shell(script, *arguments, set=settings))
    assert found["val_loss"].tolist() == [1] and SECRET not in "".join(capsys.readouterr())
    assert [file for file in Path().rglob("*") if file.is_file() and SECRET.encode() in file.read_bytes()] == []
    assert SECRET not in repr(trials_of(make_sweep(planned)).all()[0].job())  # which SLURM's files would hold


def test_what_only_resembles_a_secret_is_none_and_one_that_would_be_written_is_refused():
    plain = ["--tokenizer=gpt2-large", "--max_tokens", "100000", "--eos_token=<|end|>", "--use_token", "--fast"]
    assert credentials.secrets_in([*plain, "TOKEN=$HF_TOKEN", "--token={token}"]) == set()
    for faulty in ({"axes": {"api_key": [SECRET]}}, {"slurm": {"setup": [f"export HF_TOKEN={SECRET}"]}}):
        with pytest.raises(InputError, match="holds a secret") as refusal:
            make_sweep(shell("", **faulty))
        assert SECRET not in str(refusal.value)


@pytest.mark.parametrize("command", ["", "  ", [], [""]])
def test_an_empty_command_and_an_empty_file_are_refused(command):
    with pytest.raises(InputError, match="command: it is empty"):
        sweep(shell("") | {"command": command})
    Path("empty.yaml").write_text(command if isinstance(command, str) else "\ufeff\n")
    Path("sweep.yaml").write_text(json.dumps(shell("") | {"extends": "empty.yaml"}))
    with pytest.raises(InputError, match=r"empty\.yaml is empty"):
        sweep("sweep.yaml")
