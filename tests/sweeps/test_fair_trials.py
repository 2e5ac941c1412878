"""A sweep never compares the wrong things, and finds the runs of earlier releases."""

import math
from pathlib import Path

import pandas as pd
import pytest
import torch
from support import ROOT, fit, result
from support.fit_sweeps import PlantedBackend, settings_for

from lit_adana.errors import InputError
from lit_adana.planning.recipe import identifying
from lit_adana.reports import judge
from lit_adana.storage import write_json
from lit_adana.sweeps.choosing.space import tuning_space
from lit_adana.sweeps.driver import run_sweep
from lit_adana.sweeps.spec import make_sweep
from lit_adana.sweeps.trials import trials_of
from lit_adana.training import load_model


class Constant(PlantedBackend):
    loss = 3.0

    def outcome(self, run):
        return {"status": "finished", "val_loss": self.loss}


def runs_made(settings):
    backend = Constant()
    assert run_sweep(make_sweep(settings), backend) == 0
    return len(backend.runs)


def bare(corpus, tmp_path, **more):
    settings = settings_for(corpus, tmp_path, **more)
    del settings["set"]["model.optimizer_args"]
    return settings


def test_an_edit_trains_again_also_after_a_run_of_an_earlier_release(corpus, tmp_path, monkeypatch):
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "edited_plugin.py").write_text("from edited_part import make\n")
    (part := tmp_path / "edited_part.py").write_text(
        "import torch\nmake = lambda groups, lr: torch.optim.SGD(groups, lr)"
    )
    settings = bare(corpus, tmp_path, axes={"optimizer": ["edited_plugin.make", "torch.optim.SGD"]}, lr=[0.1])
    trial = trials_of(make_sweep(settings)).all()[0].at(0.1)
    (old := type(trial)(**{k: v for k, v in vars(trial).items() if k != "code"}).folder).mkdir(parents=True)
    write_json(old / "result.json", "result", {"status": "finished", "val_loss": 2.0})
    with pytest.warns(UserWarning, match="earlier release"):
        assert runs_made(settings) == 1
    part.write_text(part.read_text() + "\n# a comment")
    assert runs_made(settings) == 0
    part.write_text(part.read_text().replace("lr)", "lr, 0.9)"))
    assert [runs_made(settings), runs_made(settings)] == [1, 0]


def counted(groups, lr, total_steps, rounds=3, strength=4, omega=4, depth: int = 2, gain: float = 1):
    optimizer = torch.optim.SGD(groups, lr)
    optimizer.register_step_pre_hook(lambda *_: range(rounds) and None)
    return optimizer


def any_keyword(groups, lr, total_steps, **options):
    return torch.optim.SGD(groups, lr, **options)


def levels(corpus, tmp_path, optimizer, name, choice, fixed=None):
    settings = bare(corpus, tmp_path, axes={"optimizer": optimizer}, tune={name: choice})
    settings["set"] |= fixed or {}
    trials = trials_of(make_sweep(settings))
    return list(tuning_space(trials, trials.all()[-1]).values())[1:]


@pytest.mark.parametrize(
    ("optimizer", "name", "fixed", "whole"),
    [
        ("adamw", "omega", {"omega": 4}, False),
        ("soap", "model.optimizer_args.refresh_every", {}, True),
        ("adamw", "model.grad_clip", {"model.grad_clip": 1}, False),
        *[(f"{__name__}.counted", f"model.optimizer_args.{name}", {}, True) for name in ("rounds", "depth")],
        *[(f"{__name__}.counted", f"model.optimizer_args.{name}", {}, False) for name in ("strength", "omega", "gain")],
    ],
)
def test_only_a_true_count_gets_whole_numbers(corpus, tmp_path, optimizer, name, fixed, whole):
    (found,) = levels(corpus, tmp_path, optimizer, name, {"low": 1, "high": 8.0}, fixed)
    assert all(type(level) is int for level in found.levels) == whole and len(found.levels) >= (8 if whole else 33)


def test_a_plugin_with_any_keyword_is_tuned_like_its_rival_or_named(corpus, tmp_path):
    plugin, choice = f"{__name__}.any_keyword", {"low": 0.1, "high": 0.9}
    assert levels(corpus, tmp_path, plugin, "momentum", choice) == levels(
        corpus, tmp_path, "torch.optim.SGD", "momentum", choice
    )
    with pytest.warns(UserWarning, match=f"{plugin} has no option kappa, so kappa is not varied for it"):
        assert not levels(corpus, tmp_path, ["adana", plugin], "kappa", choice)


@pytest.mark.parametrize("where", ["set", "axes", "tune"])
@pytest.mark.parametrize(("key", "meant"), [("model.z_los", "model.z_loss"), ("model.optimizer_args.omeg", "omega")])
def test_a_misspelt_key_is_refused_with_the_right_one(corpus, tmp_path, where, key, meant):
    settings = settings_for(corpus, tmp_path, axes={"seed": 0})
    settings[where] = settings.get(where, {}) | {key: 0.1}
    with pytest.raises(InputError, match=f"Did you mean '{meant}'"):
        trials_of(make_sweep(settings)).all()


def test_a_loss_far_above_guessing_has_diverged_in_a_new_run_and_in_a_stored_one(corpus, tmp_path):
    wild = {"model.optimizer": "adamw", "model.optimizer_args": {"omega": 0}, "model.lr": 30}
    assert fit(corpus, tmp_path / "run", wild) == 3 and result(tmp_path / "run")["val_loss"] is None
    backend = Constant()
    backend.loss = 3 * math.log(320)
    assert run_sweep(make_sweep(settings_for(corpus, tmp_path, axes={}, lr=[0.1])), backend) == 1
    assert pd.read_csv(tmp_path / "out/results.csv")["status"].tolist() == ["diverged"]


def test_a_ladder_of_ones_own_is_judged_by_its_counted_flops_and_apart_for_each_dropout(corpus, tmp_path):
    class Planted(PlantedBackend):
        def outcome(self, run):
            gain = 1 if run.optimizer == "adamw" else 1.3 + run.point["model.network_args.dropout"]
            return {"status": "finished", "val_loss": (gain * run.size.pfh) ** -0.05}

    axes = {
        "optimizer": ["adamw", "adana"],
        "model.network_args.width": [8, 64],
        "model.network_args.dropout": [0, 0.2],
    }
    settings = settings_for(corpus, tmp_path, axes=axes, lr=[0.01])
    settings["set"] |= {"model.network": "support.own_networks.Tiny", "trainer.max_steps": -1}
    assert run_sweep(make_sweep(settings), Planted()) == 0
    found = judge(tmp_path / "out").multipliers.query("optimizer == 'adana'")
    assert found["multiplier"].tolist() == pytest.approx((1.3 + found["model.network_args.dropout"]).tolist())


def test_the_runs_of_the_last_release_keep_their_names():
    """That release wrote the sample."""
    stored = pd.read_csv(Path(ROOT, "tests/samples/run_names.csv"))
    corpus = ROOT / "tests/samples/formats/v1/corpus"
    fixed = {"data.path": str(corpus), "heads": 2, "head_dim": 4, "seq_len": 8, "trainer.max_steps": 50}
    for monitored, rows in stored.groupby("monitored"):
        settings = {"out": "unused", "base": ["diagnostics"] * monitored, "set": fixed, "lr": [0.01]}
        planned = trials_of(make_sweep(settings | {"axes": {"optimizer": rows["optimizer"].tolist()}}))
        trials = planned.keep_stored_defaults(planned.all(), rows.assign(lr=0.01).to_dict("records"))
        assert [trial.at(0.01).folder.name for trial in trials] == rows["run"].tolist()


def test_a_new_setting_at_its_default_is_no_part_of_an_identity():
    defaults = {"omega": 4, "novel": 1}
    assert identifying(defaults, defaults) == {"omega": 4}
    assert identifying({"omega": 4, "novel": 2}, defaults) == {"omega": 4, "novel": 2}


def test_a_roles_learning_rate_is_tuned_and_reaches_the_optimizer(corpus, tmp_path):
    class Planted(PlantedBackend):
        def outcome(self, run):
            return {
                "status": "finished",
                "val_loss": 3 + abs(run.plan.optimizer_args["lr_scales"]["embedding"] - 4) / 9,
            }

    axes, search = {"optimizer": "muon", "seed": [0, 1]}, {"max_runs": 4, "lr_alone": False}
    settings = settings_for(
        corpus, tmp_path, axes=axes, lr=[0.01], tune={"lr_scales.embedding": [2, 4, 8]}, search=search
    )
    assert run_sweep(make_sweep(settings), Planted()) == 0
    table = pd.read_csv(tmp_path / "out/results.csv").groupby("stage")["optimizer_args.lr_scales.embedding"]
    assert table.agg(set).to_dict() == {"final": {4}, "search": {1, 2, 4, 8}}

    still = {"model.optimizer_args": {"fused": False, "omega": 0}, "model.lr": 1e-9}
    assert fit(corpus, tmp_path / "run", still | {"model.optimizer_args.lr_scales.head": 1e7}) == 0
    trained = load_model(tmp_path / "run")
    moved = [
        name for name, start in trained.initial_weights() if not trained.get_parameter(name).allclose(start, atol=1e-6)
    ]
    assert moved == ["head.weight"]
