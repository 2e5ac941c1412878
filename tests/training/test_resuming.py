import errno
import json
import os
import pickle
import random
import shutil
import signal
import time

import pytest
import torch
from support import (
    TESTS,
    arguments,
    assert_same_weights,
    curve,
    events,
    finish,
    fit,
    fit_in_subprocess,
    records,
    result,
    signal_at,
    start,
)

from lit_adana.cli import main
from lit_adana.data.datamodule import TokenData
from lit_adana.data.prepare import prepare
from lit_adana.errors import InputError
from lit_adana.models import Transformer
from lit_adana.run_folder import results
from lit_adana.run_folder.checkpoints import list_checkpoints
from lit_adana.storage import locked
from lit_adana.training import load_model, stopwatch

ACCUMULATING = {"data.micro_batch_size": 2, "checkpoint.every_n_steps": 2}


@pytest.fixture(scope="module")
def unbroken(corpus, tmp_path_factory):
    run_dir = tmp_path_factory.mktemp("unbroken")
    assert fit(corpus, run_dir, ACCUMULATING) == 0
    return run_dir


@pytest.fixture
def crashed(unbroken, tmp_path):
    """A run that logged all 8 steps and has checkpoints at 4 and 6."""
    run_dir = shutil.copytree(unbroken, tmp_path / "crashed")
    (run_dir / "result.json").unlink()
    list_checkpoints(run_dir)[-1].unlink()
    return run_dir


def assert_same_run(run_dir, unbroken):
    assert_same_weights(run_dir, unbroken)
    assert result(run_dir)["val_loss"] == result(unbroken)["val_loss"]
    for topic in ("train", "schedule", "val"):
        assert records(run_dir, topic) == records(unbroken, topic)


@pytest.mark.parametrize(("name", "workers"), [("SIGTERM", 0), ("SIGUSR1", 2), ("SIGINT", 0)])
def test_a_signal_inside_an_accumulation_saves_at_the_steps_end(corpus, unbroken, tmp_path, name, workers):
    settings = ACCUMULATING | {"data.num_workers": workers}
    for step in (3, 4):  # validation is due at 4
        assert fit(corpus, tmp_path, settings | signal_at(step, name)) == 128 + signal.Signals[name]
        assert (result(tmp_path)["status"], result(tmp_path)["steps"]) == ("interrupted", step)
    assert fit(corpus, tmp_path, settings) == 0
    assert_same_run(tmp_path, unbroken)


@pytest.mark.parametrize(("later_device", "seconds_a_step"), [("H100", (1 + 3) / 2), ("A100", 3)])
def test_the_hours_of_a_resumed_run_are_those_of_one_hardware(
    corpus, tmp_path, monkeypatch, later_device, seconds_a_step
):
    for device, pace, settings in [("H100", 1, signal_at(4)), (later_device, 3, {})]:
        monkeypatch.setattr(stopwatch, "device_name", lambda _, device=device: device)
        monkeypatch.setattr(stopwatch, "_now", lambda trainer, pace=pace: pace * trainer.global_step)
        fit(corpus, tmp_path, settings)
    assert result(tmp_path)["hours"] == pytest.approx(8 * seconds_a_step / 3600)


def test_processors_of_one_name_and_two_generations_are_different_hardware(tmp_path, monkeypatch):
    monkeypatch.setattr("lit_adana.machine._CPU_INFO", tmp_path / "cpuinfo")
    names = [results.device_name(torch.device("cpu"))]
    for core in ("cpu family\t: 23\nmodel\t\t: 1", "cpu family\t: 25\nmodel\t\t: 1", "CPU part\t: 0xd0c"):
        (tmp_path / "cpuinfo").write_text(f"processor\t: 0\n{core}\nmodel name\t: Virtual\n\n" * 2)
        names.append(results.device_name(torch.device("cpu")))
    assert len(set(names)) == 4
    assert ", family 25, model 1, " in names[2] and ", part 0xd0c, " in names[3]


def test_a_signal_to_the_loader_workers_too(corpus, tmp_path):
    fit_in_subprocess(corpus, tmp_path, {"data.num_workers": 2} | signal_at(3, group=True), status=143)
    assert [path.name for path in list_checkpoints(tmp_path)] == ["step-00000003.ckpt"]


@pytest.mark.parametrize(
    "optimizer",
    ["adamw-dw", "ademamix", "muon-dana", "soap", "soap-dana", "soap-muon", "sgd-momentum", "torch.optim.NAdam"],
)
def test_other_optimizers_resume_exactly(corpus, tmp_path, optimizer):
    eager = {"fused": False} if optimizer.startswith(("ademamix", "muon", "soap")) else {}
    settings = {"model.optimizer": optimizer, "model.optimizer_args": eager}
    assert fit(corpus, tmp_path / "a", settings) == 0
    assert fit(corpus, tmp_path / "b", settings | signal_at(5)) == 143
    assert fit(corpus, tmp_path / "b", settings) == 0
    assert_same_run(tmp_path / "b", tmp_path / "a")


def test_a_schedule_free_run_is_judged_and_saved_at_its_average_and_resumes_exactly(corpus, tmp_path):
    import schedulefree

    settings = {
        "model.optimizer": "schedulefree.AdamWScheduleFree",
        "model.optimizer_args": {},
        "model.schedule": "constant",
    }
    assert fit(corpus, tmp_path / "a", settings) == 0
    assert fit(corpus, tmp_path / "b", settings | signal_at(5)) == 143
    assert fit(corpus, tmp_path / "b", settings) == 0
    assert_same_run(tmp_path / "b", tmp_path / "a")

    model, data = Transformer(load_model(tmp_path / "a").shape), TokenData(str(corpus), seq_len=16, val_tokens=80)
    (optimizer := schedulefree.AdamWScheduleFree(model.parameters(), lr=3e-3)).train()
    for t in range(8):
        batch = torch.from_numpy(data.train_sequences.draw(range(8 * t, 8 * t + 8), "train/0"))
        model(batch[:, :-1], batch[:, 1:]).objective.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        optimizer.step()
        optimizer.zero_grad()
    optimizer.eval()
    torch.testing.assert_close(load_model(tmp_path / "a").state_dict(), model.state_dict(), rtol=0, atol=1e-5)
    batch = data.validation_set(5)[0]
    assert result(tmp_path / "a")["val_loss"] == pytest.approx(model(batch[:, :-1], batch[:, 1:])[1].item(), abs=1e-5)


def test_logs_have_one_axis_and_no_repeated_points_after_a_crash(corpus, tmp_path):
    settings = ACCUMULATING | {"trainer.callbacks": ["support.LogsItsStep"]}
    assert fit(corpus, tmp_path, settings) == 0
    for path in (tmp_path / "result.json", *list_checkpoints(tmp_path)[1:]):
        path.unlink()
    time.sleep(1)  # event files are ordered by the second in their names
    assert fit(corpus, tmp_path, settings) == 0
    board = events(tmp_path)
    assert [(point.step, point.value) for point in board.Scalars("own/step")] == [(n, n) for n in range(1, 9)]
    assert [point.step for point in board.Scalars("train/loss")] == list(curve(tmp_path)) == list(range(1, 9))
    assert [point.step for point in board.Scalars("val/loss")] == [4, 8]


def test_the_same_command_again(corpus, unbroken, tmp_path, capsys):
    run_dir = shutil.copytree(unbroken, tmp_path / "moved")
    assert [path.name[-6:] for path in list_checkpoints(run_dir)] == ["4.ckpt", "6.ckpt", "8.ckpt"]
    assert fit(corpus, run_dir) == 0 and "already finished" in capsys.readouterr().err
    (run_dir / "result.json").unlink()  # killed between the last save and the result
    assert fit(corpus, run_dir) == 0 and result(run_dir)["status"] == "finished"
    assert_same_run(run_dir, unbroken)


def test_checkpoints_by_time(corpus, tmp_path):
    assert fit(corpus, tmp_path, {"checkpoint.every_minutes": 1e-9, "checkpoint.keep": 99}) == 0
    assert [torch.load(path, weights_only=True)["global_step"] for path in list_checkpoints(tmp_path)] == [*range(1, 9)]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"model.heads": 4}, "heads was 3, now 4"),
        ({"model.lr": 0.01}, "lr was 0.003, now 0.01"),
        ({"trainer.max_steps": 9}, "steps was 8, now 9"),
        ({"seed_everything": 1}, "seed was 0, now 1"),
        ({"model.optimizer_args": {"kappa": 0.5}}, "optimizer_args.kappa was 0.85, now 0.5"),
        ({"data.path": "python-stdlib"}, "corpus was"),
    ],
)
def test_other_settings_are_refused_by_name(corpus, unbroken, crashed, capsys, change, message):
    for run_dir in (crashed, unbroken):
        config = (run_dir / "config.yaml").read_text()
        assert fit(corpus, run_dir, change) == 2 and message in capsys.readouterr().err
        assert (run_dir / "config.yaml").read_text() == config


@pytest.mark.parametrize("damage", [lambda raw: raw[:-500], lambda raw: raw[:99_000] + b"flipped" + raw[99_007:]])
def test_a_damaged_checkpoint_gives_way_to_the_one_before(corpus, unbroken, crashed, capsys, damage):
    newest = list_checkpoints(crashed)[-1]
    newest.write_bytes(damage(newest.read_bytes()))
    assert fit(corpus, crashed, ACCUMULATING) == 0
    error = capsys.readouterr().err
    assert "not a whole checkpoint" in error and "Resuming after step 4" in error
    assert_same_run(crashed, unbroken)


@pytest.mark.parametrize(
    "fault", [PermissionError(errno.EACCES, "Permission denied"), RuntimeError("file write failed")]
)
def test_a_failed_save_is_an_error_and_keeps_older_checkpoints(corpus, crashed, capsys, monkeypatch, fault):
    def fail(_, path):
        path.write_bytes(b"half")
        raise fault

    before = sorted((crashed / "checkpoints").iterdir())
    monkeypatch.setattr(torch, "save", fail)
    assert fit(corpus, crashed, {"checkpoint.keep": 1}) == 2 and "could not be written" in capsys.readouterr().err
    assert sorted((crashed / "checkpoints").iterdir()) == before


def test_branching_from_a_checkpoint(corpus, unbroken, tmp_path):
    assert fit(corpus, tmp_path, ACCUMULATING | {"ckpt_path": list_checkpoints(unbroken)[0]}) == 0
    assert list(curve(tmp_path)) == [5, 6, 7, 8]
    assert_same_weights(tmp_path, unbroken)


@pytest.mark.slow
def test_two_processes_cannot_take_one_folder(corpus, tmp_path):
    with locked(tmp_path):
        assert "Another process is using" in fit_in_subprocess(corpus, tmp_path, status=2)


@pytest.mark.parametrize(
    ("name", "asked", "state", "requeued"),
    [
        ("SIGUSR1", False, "RUNNING", True),
        ("SIGUSR1", False, "COMPLETING Reason=None", False),
        ("SIGTERM", False, "RUNNING PreemptTime=None", False),
        ("SIGTERM", True, "RUNNING PreemptTime=None", True),
        ("SIGTERM", False, "RUNNING PreemptTime=2026-01-01T00:00:00", True),
        ("SIGTERM", False, "COMPLETING Reason=TimeLimit", True),
    ],
)
def test_a_job_is_requeued_if_slurm_ends_it_or_it_asks(corpus, tmp_path, monkeypatch, name, asked, state, requeued):
    (tmp_path / "scontrol").write_text(f'#!/bin/sh\necho "$@" >> "{tmp_path}/calls"\necho JobState={state}\n')
    (tmp_path / "scontrol").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    slurm = {"JOB_ID": "77", "NTASKS": "1", "JOB_NAME": "job", "PROCID": "0", "LOCALID": "0", "NODEID": "0"}
    for key, value in slurm.items():
        monkeypatch.setenv(f"SLURM_{key}", value)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "hpc_ckpt_1.ckpt").write_text("another run's")
    settings = signal_at(2, name) | {"checkpoint.requeue_on_sigterm": asked}
    assert fit(corpus, tmp_path / "run", settings) == 128 + signal.Signals[name]
    assert ("requeue 77" in (tmp_path / "calls").read_text()) == requeued
    assert not list((tmp_path / "run").glob("hpc_ckpt*"))


@pytest.mark.parametrize("kills", [1, pytest.param(20, marks=pytest.mark.slow)])
def test_kills_at_random_moments_change_nothing(corpus, tmp_path, kills):
    settings = ACCUMULATING | {"trainer.max_steps": 15 * kills + 30, "model.optimizer": "dana-star-mk4"}
    settings |= {"model.head_dim": 32, "model.optimizer_args": {"fused": kills > 2}}
    assert fit(corpus, tmp_path / "unbroken", settings) == 0
    rng, run_dir, during_save = random.Random(0), tmp_path / "killed", 0

    def wait_for(condition):
        while not condition():
            assert process.poll() is None, process.stdout.read()
            time.sleep(0.0002)

    def saving():
        return any((run_dir / "checkpoints").glob(".step-*.partial"))

    for kill in range(kills):
        newest = list_checkpoints(run_dir)[-1:]
        process = start(["-m", "lit_adana", *arguments(corpus, run_dir, settings)])
        wait_for(lambda newest=newest: list_checkpoints(run_dir)[-1:] != newest)
        time.sleep(rng.uniform(0, 0.15))
        if kill % 2:
            wait_for(saving)
        process.kill()
        finish(process, -signal.SIGKILL)
        during_save += saving()
    assert fit(corpus, run_dir, settings) == 0
    assert_same_run(run_dir, tmp_path / "unbroken")
    print(f"{during_save} of {kills} kills fell inside a save")
    assert during_save >= kills // 4


FORMATS = TESTS / "samples" / "formats" / "v1"


@pytest.mark.parametrize("kind", ["whole", "sharded"])
def test_runs_stored_by_format_version_1_resume(tmp_path, kind):
    run_dir = shutil.copytree(FORMATS / kind, tmp_path / "run")
    flags = ["--run_dir", str(run_dir), "--data.path", str(FORMATS / "corpus"), "--trainer.devices=1"]
    assert load_model(run_dir).shape.heads == 2
    assert (
        main(
            [
                "fit",
                "--config",
                str(run_dir / "config.yaml"),
                *flags,
                "--trainer.strategy=auto",
                "--trainer.callbacks=null",
            ]
        )
        == 0
    )
    assert result(run_dir)["val_loss"] == pytest.approx(result(FORMATS / "finished")["val_loss"], abs=1e-5)


def test_a_newer_format_is_refused_and_left_alone(corpus, unbroken, crashed, tmp_path, capsys):
    newest = list_checkpoints(crashed)[-1]
    torch.save(torch.load(newest) | {"format_version": 3}, newest)
    finished, shards = (shutil.copytree(path, tmp_path / name) for name, path in (("a", unbroken), ("b", corpus)))
    for path in (finished / "result.json", shards / "manifest.json"):
        path.write_text(json.dumps(json.loads(path.read_text()) | {"format_version": 2}))
    for data, run_dir in ((corpus, crashed), (corpus, finished), (shards, tmp_path / "new")):
        assert fit(data, run_dir) == 2 and "Upgrade lit_adana" in capsys.readouterr().err
    assert newest.exists()
    with pytest.raises(InputError, match="Upgrade"):
        prepare(str(corpus.parent / "text.csv"), shards, tokenizer="bytes")


def test_nothing_is_unpickled_beyond_plain_data(tmp_path):
    class MakesAFolder:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save({"format_version": 1, "state_dict": MakesAFolder()}, tmp_path / "whole.ckpt")
    sharded = shutil.copytree(list_checkpoints(FORMATS / "sharded")[-1], tmp_path / "sharded.ckpt")
    size = (sharded / ".metadata").stat().st_size
    (sharded / ".metadata").write_bytes(pickle.dumps(MakesAFolder()).ljust(size))
    for path in (tmp_path / "whole.ckpt", sharded):
        with pytest.raises(InputError, match=r"never loaded|no place in a checkpoint"):
            load_model(path)
    assert not (tmp_path / "ran").exists()
