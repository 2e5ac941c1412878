"""`--time_limit`, mostly on a clock that only the runs advance."""

import json
import shutil
from concurrent.futures import ThreadPoolExecutor
from datetime import timedelta
from pathlib import Path

import pandas as pd
import pytest
from support import finish, start
from support.command_sweeps import OnAClock, planted, settings

from lit_adana.cli import main
from lit_adana.errors import InputError
from lit_adana.sweeps import driver
from lit_adana.sweeps.driver import run_sweep
from lit_adana.sweeps.running import local
from lit_adana.sweeps.running.time_limit import TimeLimit, as_seconds
from lit_adana.sweeps.spec import make_sweep
from lit_adana.sweeps.trials import trials_of


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.mark.parametrize(
    "more", [{}, {"tune": {}, "lr": [1e-3, 2e-3, 4e-3], "set": {"wd": 0.2}}], ids=["tuned", "grid"]
)
def test_stopped_twice_and_moved_with_its_table_alone_it_ends_on_the_same_rows(monkeypatch, capsys, more):
    sweep = planted(**more) | ({"search": {}} if more else {})
    assert run_sweep(make_sweep(sweep | {"out": "whole", "store": "whole-store"}), whole := OnAClock(monkeypatch)) == 0

    made, lengths = [], []
    for _ in range(2):
        backend = OnAClock(monkeypatch)
        assert run_sweep(make_sweep(sweep), backend, time_limit=TimeLimit("100s")) == 0
        assert "The same command goes on" in capsys.readouterr().err
        assert 60 < backend.now - 1 <= 90  # a tenth is kept for saving, and it starts no run that would pass that
        made += backend.executed
        lengths.append(len(pd.read_csv("out/results.csv")))
    assert 0 < lengths[0] < lengths[1] < len(whole.executed)

    Path("out/results.csv").replace("carried.csv")
    shutil.rmtree("runs"), shutil.rmtree("out")
    backend = OnAClock(monkeypatch)
    assert run_sweep(make_sweep(sweep), backend, reuse=Path("carried.csv")) == 0
    assert len(made + backend.executed) == len(whole.executed)
    pd.testing.assert_frame_equal(pd.read_csv("out/results.csv"), pd.read_csv("whole/results.csv"), check_like=True)


def test_a_run_that_no_start_could_finish_is_named(monkeypatch, capsys):
    sweep = planted(tune={}, search={}, lr=[2e-3], set={"wd": 0.2}, axes={"optimizer": "adamw", "tokens": [1e7, 2e8]})
    sweep["axes"]["seed"] = 0
    monkeypatch.setattr(driver, "ThreadPoolExecutor", lambda _: ThreadPoolExecutor(1))  # so the short run is the first
    backend = OnAClock(monkeypatch)
    assert run_sweep(make_sweep(sweep), backend, time_limit=TimeLimit(100)) == 0
    assert len(backend.executed) == 1 and "to take 0:03:4" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("duration", "seconds"),
    [("90", 90), ("90s", 90), ("20m", 1200), ("1.5 H", 5400), ("1h30min", 5400), ("2-01:30:00", 178_200), (0.5, 0.5)],
)
def test_a_duration_is_read_as_people_and_slurm_write_it(duration, seconds):
    assert as_seconds(duration) == as_seconds(timedelta(seconds=seconds)) == seconds


@pytest.mark.parametrize("duration", ["", "soon", "-5m", "0", "10:00", "1h1h", True, float("nan")])
def test_a_wrong_or_ambiguous_duration_is_refused(duration):
    with pytest.raises(InputError, match="time_limit"):
        as_seconds(duration)


def test_the_command_refuses_one_before_it_writes(capsys):
    Path("s.yaml").write_text(json.dumps(planted()))
    assert main(["sweep", "--config=s.yaml", "--time_limit=soon"]) == 2
    assert "such as 90s" in capsys.readouterr().err and not Path("out").exists()


def test_workers_share_one_card_and_its_memory(monkeypatch):
    monkeypatch.setattr(local, "_gpu_count", lambda: 1)
    monkeypatch.setenv("CUDA_VISIBLE_DEVICES", "3")
    workers = local.LocalWorkers(4, trials_of(make_sweep(planted())).all())._workers
    assert [(each._environment["CUDA_VISIBLE_DEVICES"], each._gpu_share) for each in workers] == [("3", 0.25)] * 4


@pytest.mark.slow
def test_a_real_program_that_outlasts_the_limit_is_ended_and_made_again():
    script = "import os, time\ntime.sleep(0 if os.path.exists('go') else 3600)\nprint('loss 1.5')"
    Path("s.yaml").write_text(json.dumps(settings(script, workers=1)))
    command = ["-m", "lit_adana", "sweep", "--config=s.yaml"]
    assert "Raise --time_limit" in finish(start([*command, "--time_limit=40s"]), status=1)
    Path("go").touch()
    finish(start(command))
    assert pd.read_csv("out/results.csv")[["status", "val_loss"]].to_numpy().tolist() == [["finished", 1.5]]
