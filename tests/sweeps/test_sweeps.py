import math
import os
import random
import signal
import time

import numpy as np
import pandas as pd
import pytest
import torch
import yaml
from support import finish, fit, result, start
from support.fit_sweeps import Planted, resolve, settings_for

from lit_adana.cli import main
from lit_adana.sweeps.driver import run_sweep
from lit_adana.sweeps.running import slurm
from lit_adana.sweeps.search.bracketing import search
from lit_adana.sweeps.spec import make_sweep


@pytest.mark.parametrize("noise", [0, 0.001])
@pytest.mark.parametrize("offset", [100, 1, 0.01])
def test_the_search_finds_a_planted_optimum(offset, noise):
    for seed in range(30):
        rng, asked = random.Random(seed), []
        best = 10 ** rng.uniform(-4, -2)

        def evaluate(rates, rng=rng, best=best, asked=asked):
            asked += rates
            return [math.nan if r > 3 * best else 0.02 * math.log(r / best) ** 2 + rng.gauss(0, noise) for r in rates]

        found = search(evaluate, best * offset, max_runs=24)
        assert found.bracketed and len(asked) == len(set(asked))
        # Without noise, half a step of the fine grid. With it, where the parabola rises by five σ.
        assert abs(math.log(found.best / best)) <= (math.sqrt(5 * noise / 0.02) if noise else math.log(1.25) / 2 + 1e-3)
        assert sum(rate < found.best for rate in asked) >= 2 <= sum(rate > found.best for rate in asked)


def test_the_search_keeps_to_its_cap():
    found = search(lambda rates: [math.inf] * len(rates), 1e-3, max_runs=7)
    assert (len(found.losses), found.best, found.bracketed) == (7, None, False)


def test_a_ladder_is_searched_extended_by_its_law_and_reused(corpus, tmp_path):
    axes = {"optimizer": ["adamw", "adana"], "kappa": [0.75, 0.85], "heads": [16, 4, 8], "seed": [0, 1]}
    backend = Planted()
    assert run_sweep(make_sweep(settings_for(corpus, tmp_path, axes=axes, search={"max_heads": 8})), backend) == 0
    table = pd.read_csv(tmp_path / "out" / "results.csv")
    assert len(table) == len(backend.runs) and "diverged" in set(table["status"])
    counts = table.groupby(["optimizer", "kappa", "heads"], dropna=False).size()
    assert (
        len(counts) == 3 * 3
        and set(counts.xs(8, level="heads")) <= set(range(10, 15))
        and set(counts.xs(16, level="heads")) == {2}
    )
    # P grows eightfold twice, so the law's line through two sizes gives the third their ratio again.
    best = table.query("optimizer == 'adamw' and seed == 0").sort_values("val_loss").groupby("heads")["lr"]
    small, middle = (np.exp(np.average(np.log(best.get_group(h)[:5]), weights=[25, 16, 9, 4, 1])) for h in (4, 8))
    assert table.query("heads == 16")["lr"].tolist() == pytest.approx([middle**2 / small] * 6, rel=1e-3)
    repeats = table.query("seed == 1 and heads < 16")
    assert repeats["lr"].tolist() == pytest.approx((0.5 * repeats["non_embedding_params"] ** -0.5).tolist(), rel=0.15)

    backend.runs.clear()  # the same runs, spelled otherwise
    other = settings_for(corpus, tmp_path, axes={"model.heads": [4], "omega": [4]}, out=str(tmp_path / "other"))
    other["set"] |= {"data.micro_batch_size": 2}
    assert run_sweep(make_sweep(other), backend) == 0 and not backend.runs


def test_a_run_is_named_by_its_settings_and_its_data(corpus, tmp_path):
    axes = [
        {"heads": 3},
        {"seed": 1},
        {"horizon_ratio": math.inf},
        {"data.path": "python-stdlib"},
        {"model.z_loss": 1e-4},
    ]
    runs = resolve(make_sweep(settings_for(corpus, tmp_path, axes=axes, lr=[0.01])))
    assert len({run.folder for run in runs}) == 5
    assert (
        fit(corpus, tmp_path / "run", {"model.default_omega": 4}) == 0
        and result(tmp_path / "run")["settings"] == runs[0].at(3e-3).settings
    )


def test_constant_decay_is_neither_run_nor_labelled_with_a_horizon_ratio(corpus, tmp_path):
    axes = {"optimizer": ["adamw", "adamw-dw"], "horizon_ratio": [10, 100]}
    labels = [run.label for run in resolve(make_sweep(settings_for(corpus, tmp_path, axes=axes)))]
    assert labels == ["adamw heads=3", "adamw-dw heads=3 horizon_ratio=10", "adamw-dw heads=3 horizon_ratio=100"]


def test_a_dry_run_needs_no_data(capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "s.yaml").write_text("base: enoki\naxes: {heads: [14], seed: [0, 1]}\nlr: [1e-3, 2e-3, 4e-3]\n")
    assert main(["sweep", "--config", "s.yaml", "--dry_run"]) == 0
    assert "6 runs, 5.27 petaflop-hours" in capsys.readouterr().out
    assert main(["sweep", "--config", "sweeps/enoki-slurm", "--dry_run"]) == 0
    assert "100 to 220 runs" in capsys.readouterr().out and not (tmp_path / "runs").exists()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("axis: {}", "needs `axes`"),
        ("axes: {haeds: [4]}", "Did you mean 'heads'"),
        ("axes: {heads: []}", "one or more values"),
        ("axes: {lr: [1]}", "sweep's own `lr`"),
        ("axes: {optimizer: [adamw], kappa: [0.5]}", "has the option kappa"),
        ("axes: {heads: [4]}\nlr: [fast]", "lr must be a number"),
        ("axes: {heads: [4]}\nsearch: {max_run: 3}", "Did you mean 'max_runs'"),
    ],
)
def test_a_bad_sweep_file_is_explained(tmp_path, capsys, text, message):
    (tmp_path / "s.yaml").write_text(text)
    assert main(["sweep", "--config", str(tmp_path / "s.yaml"), "--dry_run"]) == 2
    assert message in capsys.readouterr().err


def crashes_in_training(groups, *, lr, total_steps, fused):
    if len(groups) > 1:
        os.kill(os.getpid(), signal.SIGKILL)
    return torch.optim.SGD(groups, lr)


def test_a_real_sweep_gives_the_loss_of_fit(corpus, tmp_path):
    assert run_sweep(make_sweep(settings_for(corpus, tmp_path, axes={"seed": 0}, lr=[3e-3]))) == 0
    assert fit(corpus, tmp_path / "run", {"model.default_omega": 4}) == 0
    (row,) = pd.read_csv(tmp_path / "out/results.csv").itertuples()
    assert row.val_loss == pytest.approx(result(tmp_path / "run")["val_loss"], abs=1e-5) and row.hours > 0


@pytest.mark.slow
def test_a_real_sweep_is_killed_and_restarted_and_outlives_a_crash(corpus, tmp_path):
    settings = settings_for(corpus, tmp_path, axes={"optimizer": ["adamw", "adana"]}, lr=[1e-3, 3e-3, 1e30])
    settings["set"] |= {"trainer.max_steps": 100, "checkpoint.every_n_steps": 10, "trainer.val_check_interval": 50}
    (tmp_path / "s.yaml").write_text(yaml.safe_dump(settings))
    command, store = ["-m", "lit_adana", "sweep", "--config", tmp_path / "s.yaml"], tmp_path / "store"

    def half_done():
        return [
            p.parent
            for p in store.glob("*/checkpoints")
            if any(p.glob("step-*")) and not (p.parent / "result.json").exists()
        ]

    process = start(command)
    while not (any(store.glob("*/result.json")) and half_done()):
        assert process.poll() is None, process.stdout.read()
        time.sleep(0.005)
    process.kill()
    finish(process, -signal.SIGKILL)
    finished, (interrupted,) = {path: path.stat().st_mtime_ns for path in store.glob("*/result.json")}, half_done()

    finish(start(command))
    assert all(path.stat().st_mtime_ns == written for path, written in finished.items())
    assert "Resuming after step" in (interrupted / "log.txt").read_text()
    table = pd.read_csv(tmp_path / "out" / "results.csv")
    assert table["status"].tolist() == ["finished", "finished", "diverged"] * 2

    settings |= {"axes": {"optimizer": ["test_sweeps.crashes_in_training", "adamw"]}, "lr": [2e-3]}
    (tmp_path / "s.yaml").write_text(yaml.safe_dump(settings))
    output = finish(start(command), status=1)
    assert "killed" in next(store.glob("*crashes*/log.txt")).read_text() and "log.txt" in output
    assert pd.read_csv(tmp_path / "out" / "results.csv")["status"].tolist() == ["finished", "crashed"]


@pytest.mark.filterwarnings("ignore:SLURM takes no job")
def test_the_slurm_submission_after_a_refusal_and_finding_a_job_again(corpus, tmp_path, monkeypatch):
    tools = {
        "sbatch": f"mkdir {tmp_path}/asked 2>/dev/null && echo error: QOSMaxSubmitJobPerUserLimit >&2 && exit 1\n"
        f'cat "$1" >> {tmp_path}/submitted; echo Submitted batch job 42',
        "squeue": f"cat {tmp_path}/queue; : > {tmp_path}/queue",
        "srun": "",
    }
    for name, body in tools.items():
        (tmp_path / name).write_text(f"#!/bin/sh\n{body}\n")
        (tmp_path / name).chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setattr(slurm, "_POLL_SECONDS", 0.01)
    axes = {"trainer.num_nodes": 2, "trainer.devices": 4}
    sweep = make_sweep(
        settings_for(corpus, tmp_path, axes=axes, lr=[0.01], slurm={"partition": "big", "gpus_per_node": 4})
    )
    for _ in range(2):  # the second time, the job is still in the queue
        (tmp_path / "queue").write_text("42\n")
        assert run_sweep(sweep) == 1
    script = (tmp_path / "submitted").read_text()
    for option in ("nodes=2", "ntasks-per-node=4", "gpus-per-node=4", "partition=big", "requeue", "signal=USR2@300"):
        assert script.count(f"#SBATCH --{option}\n") == 1


def test_a_job_in_a_hidden_partition_or_outside_the_users_filters_is_still_seen(tmp_path, monkeypatch):
    (tmp_path / "squeue").write_text('#!/bin/sh\ncase "$* $SQUEUE_STATES" in *PENDING) ;; *--all*) echo 7;; esac\n')
    (tmp_path / "squeue").chmod(0o755)
    monkeypatch.setenv("PATH", f"{tmp_path}{os.pathsep}{os.environ['PATH']}")
    monkeypatch.setenv("SQUEUE_STATES", "PENDING")
    assert [slurm.SlurmJobs(1, {})._is_queued(job, time.monotonic()) for job in "78"] == [True, False]
