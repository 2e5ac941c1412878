"""`tune`: the search on planted problems, and sweeps from the file to the report."""

import math
import signal
import time

import numpy as np
import pandas as pd
import pytest
import yaml
from support import finish, start, warned
from support.fit_sweeps import PlantedBackend, settings_for

from lit_adana.cli import main
from lit_adana.sweeps.choosing import tuning
from lit_adana.sweeps.choosing.space import coordinate
from lit_adana.sweeps.cost import dry_run
from lit_adana.sweeps.driver import run_sweep
from lit_adana.sweeps.search.descent import Coordinate, descend, learning_rates
from lit_adana.sweeps.spec import Range, make_sweep

DEFAULTS = {"lr": 2e-3, "omega": 4.0, "beta2": 0.999, "kappa": 0.85, "warmup": 0.02, "decay": "constant"}
SPACE = {
    "lr": learning_rates(),
    "omega": Coordinate((0.5, 1, 2, 4.0, 8, 16), True),
    "beta2": Coordinate((0.9, 0.95, 0.98, 0.99, 0.999), True),
    "kappa": coordinate(Range(0.4, 1.0), 0.85),
    "warmup": coordinate(Range(0.005, 0.4, log=True), 0.02),
    "decay": Coordinate(("constant", "log-time"), False),
}


def planted_problem(rng):
    """A bowl with its bottom at 0, in which the best lr moves with omega and with the warm-up."""
    best = {name: rng.choice(SPACE[name].levels) for name in ("omega", "beta2", "decay")}
    best |= {
        "lr": 10 ** rng.uniform(-3.5, -1.7),
        "kappa": rng.uniform(0.45, 0.95),
        "warmup": 10 ** rng.uniform(-2, -0.6),
    }

    def loss(setting):
        lr, omega, warmup = (math.log(setting[name] / best[name]) for name in ("lr", "omega", "warmup"))
        bowl = 0.03 * (lr + 0.25 * omega - 0.1 * warmup) ** 2 + 0.008 * omega**2 + 0.004 * warmup**2
        bowl += 0.003 * math.log((1 - setting["beta2"]) / (1 - best["beta2"])) ** 2
        bowl += 0.4 * (setting["kappa"] - best["kappa"]) ** 2 + 0.01 * (setting["decay"] != best["decay"])
        return math.nan if lr > 1.8 else bowl

    return loss


def test_forty_runs_come_within_two_thousandths_of_a_planted_optimum():
    gaps = []
    for seed in range(100):
        loss, asked = planted_problem(np.random.default_rng(seed)), []
        found = descend(
            lambda settings, loss=loss, asked=asked: asked.extend(settings) or list(map(loss, settings)),
            SPACE,
            DEFAULTS,
            40,
        )
        assert len(asked) == len({tuple(setting.values()) for setting in asked}) == 40
        gaps.append(loss(found.best))
    print(f"median {np.median(gaps):.5f}, worst {max(gaps):.5f}")
    assert max(gaps) < 0.002


def test_a_search_in_which_everything_diverges_has_no_winner():
    assert descend(lambda settings: [math.inf] * len(settings), SPACE, DEFAULTS, 9)[::2] == (None, 9)


class Planted(PlantedBackend):
    """Both optimizers are equal once tuned, but AdamW's default β₂ is a poor one. The search's seed is lucky."""

    def outcome(self, run):
        settings = run.settings
        loss = 3 * run.plan.summary()["pfh"] ** -0.03 + 0.05 * math.log(run.plan.lr / 2**-7) ** 2
        loss += 0.02 * math.log(settings["optimizer_args.omega"] / 2) ** 2 + 0.01 * settings["seed"] % 1
        loss += 0.1 * (settings.get("optimizer_args.betas", [0, 0.95])[1] - 0.95) / 0.049
        return {"status": "finished", "val_loss": loss, "hours": 1.0, "hardware": {"device": "H100", "world_size": 8}}


def test_equal_budgets_carried_settings_fresh_seeds_and_both_multipliers(corpus, tmp_path, capsys):
    axes = {"optimizer": ["adamw", "adana"], "heads": [4, 8, 12], "seed": [0, 1]}
    tune = {"omega": [1, 2, 4], "beta2": [0.95, 0.99, 0.999]}
    settings = settings_for(corpus, tmp_path, axes=axes, tune=tune, search={"max_runs": 14, "max_heads": 8})
    backend = Planted()
    assert run_sweep(make_sweep(settings), backend) == 0
    fewest, most = (sum(line["runs"][end] for line in dry_run(make_sweep(settings))) for end in (0, 1))
    assert fewest <= len(backend.runs) <= most
    table = pd.read_csv(tmp_path / "out/results.csv")
    search, final = (table[table["stage"] == stage] for stage in ("search", "final"))
    assert search.groupby(["heads", "optimizer"]).size().tolist() == [14, 14, 7, 7]
    assert set(table["hardware"]) == {"8 x H100"}
    assert set(search["seed"]) == {1000} and sorted(final["seed"]) == [0] * 6 + [1] * 6
    assert set(final["omega"]) == {2} and set(final["beta2"].dropna()) == {0.95} and set(final["lr"]) == {0.007812}
    assert set(table[table["stage"] == "final-lr-alone"]["omega"]) == {4}

    assert main(["report", str(tmp_path / "out"), f"--out={tmp_path / 'report'}"]) == 0
    adana = pd.read_csv(tmp_path / "report/multipliers.csv").query("optimizer == 'adana'")
    assert adana["multiplier"].tolist() == pytest.approx([1] * 3) and (adana["lr_alone_multiplier"] > 1.1).all()
    said = capsys.readouterr().out
    assert "with lr alone tuned" in said and "best at an edge: beta2" in said

    elsewhere = Planted()
    moved = make_sweep(settings | {"store": str(tmp_path / "empty"), "out": str(tmp_path / "again")})
    assert run_sweep(moved, elsewhere, reuse=tmp_path / "out/results.csv") == 0 and not elsewhere.runs
    assert (tmp_path / "again/results.csv").read_text() == (tmp_path / "out/results.csv").read_text()


def test_the_learning_rate_alone_gets_equal_budgets_and_fresh_seeds(corpus, tmp_path):
    axes = [{"optimizer": "adamw", "omega": 2}, {"optimizer": "adana", "omega": 1}]
    axes = [own | {"heads": [4, 8], "seed": [0, 1]} for own in axes]
    search = {"start": 2**-6, "max_runs": 6, "carried_runs": 3}
    sweep, backend = make_sweep(settings_for(corpus, tmp_path, axes=axes, tune="lr", search=search)), Planted()
    assert run_sweep(sweep, backend) == 0
    assert [sum(line["runs"][end] for line in dry_run(sweep)) for end in (0, 1)] == [len(backend.runs)] * 2
    table = pd.read_csv(tmp_path / "out/results.csv")
    assert table.groupby(["stage", "heads", "optimizer"]).size().tolist() == [2, 2, 2, 2, 6, 6, 3, 3]
    final = table[table["stage"] == "final"]
    assert set(final["lr"]) == {0.007812} and set(final["seed"]) == {0, 1}
    assert set(zip(table["optimizer"], table["omega"], strict=True)) == {("adamw", 2), ("adana", 1)}
    assert main(["report", str(tmp_path / "out"), f"--out={tmp_path / 'report'}"]) == 0


@pytest.mark.parametrize("harm", [0, 2, math.inf])
def test_a_carried_setting_that_breaks_a_larger_run_gives_way_to_the_optimizers_own(corpus, tmp_path, harm):
    class Unstable(Planted):
        def outcome(self, run):
            found = super().outcome(run)
            if run.plan.recipe.heads == 8 and run.settings.get("optimizer_args.betas", [0, 0.999])[1] < 0.999:
                found["val_loss"] += harm
            return found if math.isfinite(found["val_loss"]) else {"status": "diverged", "val_loss": None}

    axes, search = {"optimizer": "adamw", "heads": [4, 8], "seed": [0, 1]}, {"max_runs": 12, "carried_runs": 3}
    tune = {"omega": [1, 2, 4], "beta2": [0.95, 0.99, 0.999]}
    settings = settings_for(corpus, tmp_path, axes=axes, tune=tune, search=search | {"lr_alone": False})
    assert run_sweep(make_sweep(settings), Unstable()) == 0
    larger = pd.read_csv(tmp_path / "out/results.csv").query("heads == 8")
    tried = larger.query("stage == 'search'")
    assert len(tried) == 3 and (0.999 in set(tried["beta2"])) == bool(harm)
    assert larger.query("stage == 'final'")["beta2"].tolist() == [0.999 if harm else 0.95] * 2


def test_each_search_starts_from_what_is_known_of_its_optimizer(corpus, tmp_path, recwarn):
    known = {"adana": {"lr": 2**-5, "omega": 1}, "adamww": {"lr": 1}}
    search = {"start": 2**-9, "max_runs": 1, "lr_alone": False, "known": known}
    axes = {"optimizer": ["adamw", "adana"], "heads": 4, "seed": [0, 1]}
    settings = settings_for(corpus, tmp_path, axes=axes, tune={"omega": [1, 2, 4]}, search=search)
    assert run_sweep(make_sweep(settings), Planted()) == 0
    table = pd.read_csv(tmp_path / "out/results.csv")
    assert set(table[["optimizer", "lr", "omega"]].itertuples(False)) == {("adamw", 0.001953, 4), ("adana", 0.03125, 1)}
    assert "adamww, which is not among" in warned(recwarn)


def test_a_borrower_takes_the_lenders_winner_of_each_budget_and_is_never_searched(corpus, tmp_path):
    class Drifting(Planted):
        def outcome(self, run):
            drift = 0.1 * math.log2(run.plan.steps / 100) * math.log(run.plan.lr / 2**-7)
            return (found := super().outcome(run)) | {"val_loss": found["val_loss"] + drift}

    axes = [{"optimizer": "adamw", "trainer.max_steps": 400}, {"optimizer": ["adamw", "from-adamw"]}]
    axes = [{"trainer.max_steps": [100, 200], "heads": 4, "seed": [0, 1]} | own for own in axes]
    search = {"start": 2**-7, "max_runs": 8, "carried_runs": 8, "lr_alone": False, "borrow": {"from-adamw": "adamw"}}
    sweep = make_sweep(settings_for(corpus, tmp_path, axes=axes, tune={"omega": [1, 2, 4]}, search=search))
    assert run_sweep(sweep, backend := Drifting()) == 0
    assert [sum(line["runs"][end] for line in dry_run(sweep)) for end in (0, 1)] == [len(backend.runs)] * 2
    table = pd.read_csv(tmp_path / "out/results.csv").sort_values(["steps", "seed"])
    borrowed = table.query("optimizer == 'from-adamw'")
    lent, columns = table.query("optimizer == 'adamw' and stage == 'final' and steps < 400"), ["lr", "omega", "seed"]
    assert borrowed[columns].to_numpy().tolist() == lent[columns].to_numpy().tolist()
    assert borrowed["lr"].nunique() == 2 and set(borrowed["omega"]) == {2} and set(borrowed["stage"]) == {"final"}


@pytest.mark.parametrize(("rival", "drop_in"), [("adamw", "adanaw"), ("muon-dw", "muon-danaw")])
def test_a_drop_in_borrows_its_rivals_decay_even_if_that_was_not_tuned(corpus, tmp_path, rival, drop_in):
    search = {"max_runs": 2, "lr_alone": False, "borrow": {drop_in: rival}}
    axes = {"optimizer": [rival, drop_in], "heads": 4, "seed": [0, 1], "trainer.max_steps": 100}
    runs = Planted()
    assert run_sweep(make_sweep(settings_for(corpus, tmp_path, axes=axes, tune="lr", search=search)), runs) == 0
    theirs, ours = (
        next(r for r in runs.runs if (r.optimizer, r.stage) == (name, "final")) for name in (rival, drop_in)
    )
    for name in ("lr", "optimizer_args.omega", "optimizer_args.decay"):
        assert ours.settings[name] == theirs.settings[name]


def test_every_search_is_planned_before_a_run_is_timed(corpus, tmp_path, monkeypatch):
    events = []

    class Recording(Planted):
        def outcome(self, run):
            events.append(run.stage)
            return super().outcome(run)

    planned = tuning.tuning_space
    monkeypatch.setattr(tuning, "tuning_space", lambda *arguments: events.append("plan") or planned(*arguments))
    axes, search = {"optimizer": "adamw", "heads": [4, 8], "seed": [0, 1]}, {"max_runs": 2, "lr_alone": False}
    settings = settings_for(corpus, tmp_path, axes=axes, tune={"omega": [1, 4]}, search=search)
    assert run_sweep(make_sweep(settings), Recording()) == 0
    assert events[:3] == ["plan", "plan", "search"] and events.count("plan") == 2


def test_sizes_of_the_baseline_alone_change_no_search_that_the_optimizers_share(corpus, tmp_path):
    shared = {"optimizer": ["adamw", "adana"], "heads": [4, 12], "seed": [0, 1]}
    axes = [shared, {"optimizer": "adamw", "heads": [2, 8], "seed": [0, 1]}]
    search = {"max_runs": 7, "carried_runs": [5, 3], "lr_alone": False}
    lines = dry_run(make_sweep(settings_for(corpus, tmp_path, axes=axes, tune={"omega": [1, 2, 4]}, search=search)))
    searched = {line["point"]: line["runs"][1] - 2 for line in lines}
    expected = {f"{name} heads={heads}": runs for name in ("adamw", "adana") for heads, runs in ((4, 7), (12, 5))}
    assert searched == expected | {"adamw heads=2": 3, "adamw heads=8": 3}


def test_a_list_of_carried_runs_goes_by_cost_and_its_last_number_repeats(corpus, tmp_path):
    axes = {"optimizer": "adamw", "heads": [16, 4, 12, 8], "seed": [0, 1]}
    search = {"max_runs": 7, "carried_runs": [5, 3], "lr_alone": False}
    sweep = make_sweep(settings_for(corpus, tmp_path, axes=axes, tune={"omega": [1, 2, 4]}, search=search))
    assert run_sweep(sweep, Planted()) == 0
    table = pd.read_csv(tmp_path / "out/results.csv").query("stage == 'search'")
    assert table.groupby("heads").size().to_dict() == {4: 7, 8: 5, 12: 3, 16: 3}
    assert [line["runs"][1] for line in dry_run(sweep)] == [9, 7, 5, 5]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("tune: {omega: [1]}\nsearch: {carried_runs: []}", "search.carried_runs"),
        ("tune: {omega: [1]}\nsearch: {carried_runs: [4, 0]}", "search.carried_runs"),
        ("tune: [omega]", "candidates or its range"),
        ("tune: {omgea: [1]}", "Did you mean 'omega'"),
        ("tune: {omega: []}", "one or more candidates"),
        ("tune: {omega: {low: 1, high: 2, log: ten}}", "log must be true or false"),
        ("tune: {omega: [1]}\nsearch: {lr_alone: never}", "lr_alone must be true or false"),
        ("tune: {omega: [1]}\nsearch: {lr_alone: [false]}", "lr_alone must be true or false"),
        ("tune: {omega: {low: 2}}", "needs low and high"),
        ("tune: {omega: {low: 2, high: 1}}", "high end"),
        ("tune: {kappa: [0.5, 2]}", "kappa must be"),
        ("tune: {heads: [2]}", "also an axis"),
        ("tune: {seed: [1, 2]}", "Make it an axis"),
        ("tune: {momentum: [0.9]}", "has the option"),
        ("tune: {tokens_per_param: [10, 40]}", "number of tokens"),
        ("tune: {omega: [1]}\nlr: auto", "search or a list"),
        ("tune: {omega: [1]}\nsearch: {known: {adana: 4}}", "give each optimizer its settings"),
        ("tune: {omega: [1]}\nsearch: {known: {adana: {lr: -1}}}", "search.known.adana.lr"),
        ("tune: {omega: [1]}\nsearch: {known: {adana: {omega: 2}}}", "not among its candidates"),
        ("tune: {omega: {low: 1, high: 2}}\nsearch: {known: {adana: {omega: a}}}", "not among its candidates"),
        ("tune: {omega: [1]}\nsearch: {known: {adana: {kappa: 0.5}}}", "not under `tune`"),
        ("search: {borrow: {adana: adamw}}", "needs `tune`"),
        ("tune: lr\nsearch: {borrow: {adana: adana}}", "another that is searched"),
        ("tune: lr\nsearch: {borrow: {adana: adamw}}", "no such point of adamw"),
    ],
)
def test_a_bad_tune_is_explained(tmp_path, capsys, text, message):
    (tmp_path / "s.yaml").write_text(f"axes: {{heads: [4]}}\n{text}")
    assert main(["sweep", "--config", str(tmp_path / "s.yaml"), "--dry_run"]) == 2
    assert message in capsys.readouterr().err


@pytest.mark.parametrize(("text", "meant"), [("false", False), ("No", False), ("TRUE", True)])
def test_a_quoted_switch_means_what_it_says(text, meant):
    tune = {"omega": {"low": 1, "high": 8, "log": text}}
    sweep = make_sweep({"out": "unused", "axes": {"heads": 4}, "tune": tune, "search": {"lr_alone": text}})
    assert sweep.searches_lr_alone_too is meant and sweep.tuned["omega"] == Range(1, 8, meant)


@pytest.mark.slow
def test_a_real_tuned_sweep_is_killed_and_restarted_and_ends_on_the_same_table(corpus, tmp_path):
    def command(name):
        axes, tune = (
            {"optimizer": ["adamw", "adana"], "seed": [0, 1]},
            {"omega": [1, 4], "warmup_fraction": [0.02, 0.2]},
        )
        settings = settings_for(corpus, tmp_path / name, axes=axes, tune=tune, search={"max_runs": 7, "start": 0.02})
        settings["set"] |= {"trainer.max_steps": 60, "checkpoint.every_n_steps": 10, "trainer.val_check_interval": 60}
        (tmp_path / f"{name}.yaml").write_text(yaml.safe_dump(settings))
        return ["-m", "lit_adana", "sweep", "--config", tmp_path / f"{name}.yaml"]

    finish(start(command("unbroken")))
    for finished in (3, 12):
        process = start(command("killed"))
        while len(list(tmp_path.glob("killed/store/*/result.json"))) < finished:
            assert process.poll() is None, process.stdout.read()
            time.sleep(0.05)
        time.sleep(0.4)
        process.kill()
        finish(process, -signal.SIGKILL)
    finish(start(command("killed")))
    killed, unbroken = (pd.read_csv(tmp_path / name / "out/results.csv") for name in ("killed", "unbroken"))
    assert (killed.pop("hours") > 0).all()
    pd.testing.assert_frame_equal(killed, unbroken.drop(columns="hours"), check_exact=True)


@pytest.mark.parametrize("fall", [1, 1.4, 2])
def test_five_carried_runs_follow_a_falling_learning_rate_and_still_try_the_first_setting(fall):
    def loss(setting):
        return 0.03 * math.log(setting["lr"] * fall / 2**-7) ** 2 + 0.01 * (setting["decay"] == "constant")

    space, start = {name: SPACE[name] for name in ("lr", "decay", "omega")}, DEFAULTS | {"lr": 2**-7}
    found = descend(lambda settings: list(map(loss, settings)), space, start, 5, lower_lr_first=True)
    assert found.best == {"lr": pytest.approx(2**-7 / fall, rel=0.02), "decay": "log-time", "omega": 4}
