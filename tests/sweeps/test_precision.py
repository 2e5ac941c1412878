"""`precision` on simulated programs: it gets there, within the cost that the dry run shows, and the intervals hold."""

import math
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import warned
from support.fit_sweeps import PlantedBackend, settings_for

from lit_adana.errors import InputError
from lit_adana.reports import judge
from lit_adana.sweeps import sweep
from lit_adana.sweeps.cost import dry_run
from lit_adana.sweeps.driver import run_sweep
from lit_adana.sweeps.running import table
from lit_adana.sweeps.spec import make_sweep
from lit_adana.sweeps.trials.command import CommandTrial

GAINS = {"adamw": 1.0, "a": 1.4, "b": 2.3}


class Simulated:
    """The curve and the noise of docs/results/horizon.csv, with a luck for each seed. Nothing is started."""

    capacity = 1

    def __init__(self, study, monkeypatch, noise=0.0075):
        self.study, self.noise, self.outcomes = study, noise, {}
        monkeypatch.setattr(CommandTrial, "outcome", lambda trial: self.outcomes.get(trial.folder))

    def execute(self, trial):
        steps, gain = trial.values["tokens"] / 512, GAINS[trial.optimizer]
        own = [self.study, trial.seed, int(steps), int(10 * gain), int(1e6 * trial.lr)]
        noise = np.random.default_rng(own).normal(0, self.noise) + np.random.default_rng(own[:2]).normal(0, 0.004)
        loss = (1.19 + 0.58 * (gain * steps / 875) ** -0.61 + 0.1 * math.log(trial.lr / 2**-8) ** 2) * math.exp(noise)
        self.outcomes[trial.folder] = {"status": "finished", "val_loss": loss}

    def close(self):
        pass


@pytest.fixture
def settings(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    axes = [{"optimizer": "adamw", "tokens": [512 * 1750, 512 * 3500]}, {"optimizer": ["a", "b"], "tokens": 512 * 3500}]
    command = f"{sys.executable} {{optimizer}} {{lr}} {{tokens}} {{seed}} {{run_dir}}"
    return {"command": command, "axes": axes, "set": {"params": 86016}, "lr": [2**-8], "precision": "10%", "out": "out"}


def final_points(settings, backend):
    assert run_sweep(make_sweep(settings), backend) == 0
    found = judge("out").multipliers
    return found.assign(width=np.sqrt(found["token_high"] / found["token_low"]) - 1).set_index("optimizer")


@pytest.mark.parametrize(
    "tuning", [{}, {"lr": "search", "tune": "lr", "search": {"max_runs": 5, "start": 2**-8}}, {"lr": "search"}], ids=str
)
def test_it_lengthens_the_baseline_adds_seeds_and_keeps_to_the_dry_runs_cost(settings, monkeypatch, tuning):
    backend = Simulated(0, monkeypatch, noise=0.004)
    found = final_points(settings | tuning, backend)
    assert (found.loc["adamw", "tokens"] / 512).tolist() == [1750, 3500, 7000, 14000]
    assert not found["token_extrapolated"].any() and found["width"].max() <= 0.1
    assert 3 < found["seeds"].max() <= 12 and found["seeds"].min() < 4  # none go where no multiplier is read
    fewest, most = (sum(line["runs"][end] for line in dry_run(make_sweep(settings | tuning))) for end in (0, 1))
    assert fewest < len(backend.outcomes) <= most
    before, made = Path("out/results.csv").read_text(), len(backend.outcomes)
    final_points(settings | tuning, backend)
    assert (Path("out/results.csv").read_text(), len(backend.outcomes)) == (before, made)


def test_it_stops_at_its_limits_and_says_so(settings, monkeypatch, recwarn):
    limits = {"precision": {"within": 0.01, "max_seeds": 4, "max_lengthening": 2}}
    found = final_points(settings | limits, Simulated(0, monkeypatch))
    said = warned(recwarn)
    assert (found["seeds"].max(), found["tokens"].max()) == (4, 512 * 7000)
    assert "max_seeds at ±" in said and "b tokens=1792000 lies beyond" in said


def test_runs_of_fit_are_lengthened_but_never_into_repeated_data(corpus, tmp_path, recwarn):
    class Planted(PlantedBackend):
        def outcome(self, run):
            return {
                "status": "finished",
                "val_loss": 9 * (run.plan.steps * (1 if run.optimizer == "adamw" else 3)) ** -0.1,
            }

    for steps, expected in ((50, {50, 100, 200}), (200, {200, 400})):  # the corpus lasts for about 480 steps
        more = {"axes": {"optimizer": ["adamw", "adana"]}, "lr": [0.01], "precision": {"max_seeds": 2}}
        settings = settings_for(corpus, tmp_path / str(steps), **more)
        settings["set"]["trainer.max_steps"] = steps
        assert run_sweep(make_sweep(settings), Planted()) == 0
        assert set(pd.read_csv(f"{settings['out']}/results.csv")["steps"]) == expected
        assert ("cannot be lengthened" in warned(recwarn)) == (steps == 200)


@pytest.mark.parametrize(
    ("precision", "message"), [(10, "precision.within"), ({"seeds": 4}, "max_seeds"), ({"baseline": "sgd"}, "baseline")]
)
def test_a_bad_precision_is_explained(settings, precision, message):
    with pytest.raises(InputError, match=message):
        dry_run(make_sweep(settings | {"precision": precision}))


def test_a_notebook_starts_a_sweep_and_judges_its_table(tmp_path):
    program = [sys.executable, "-c", "print('loss', 9 * ({tokens} * {optimizer}) ** -0.1, {lr})"]
    config = {"command": program, "read": {"val_loss": r"loss (\S+)"}, "set": {"params": 10}, "lr": np.array([0.1])}
    config["axes"] = {"optimizer": (1, 2), "tokens": range(100, 301, 200)}
    verdict = judge(sweep(config, out=str(tmp_path), store=str(tmp_path), workers=1), baseline="1")
    assert verdict.multipliers.query("optimizer == '2'")["token_multiplier"].tolist() == pytest.approx([2, 2])


@pytest.mark.slow
def test_stopping_at_a_precision_does_not_spoil_the_coverage(settings, monkeypatch):
    monkeypatch.setattr(table.Table, "write", lambda *_: None)
    monkeypatch.setattr(table.Table, "close", lambda self: table.Runs.of(self.in_order()).write(self.path))
    found = pd.concat([final_points(settings, Simulated(study, monkeypatch)).drop("adamw") for study in range(200)])
    covers = found.index.map(GAINS).to_series(index=found.index).between(found["token_low"], found["token_high"])
    reached = (found["width"] <= 0.1).mean()
    print(f"covered {covers.groupby(level=0).mean().to_dict()}; within 10%: {reached:.2f}")
    assert covers.mean() >= 0.92 and ((found["width"] <= 0.1) | (found["seeds"] == 12)).all()
