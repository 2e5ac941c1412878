"""What a sweep tells its user on the way, and sweeps for a score."""

import json
import re
from pathlib import Path

import pandas as pd
import pytest
import torch
from support import warned
from support.command_sweeps import OnAClock, planted, settings, swept
from support.fit_sweeps import Planted, resolve, settings_for

from lit_adana.cli import main
from lit_adana.errors import InputError
from lit_adana.reports import judge
from lit_adana.storage import write_json
from lit_adana.sweeps.cost import dry_run
from lit_adana.sweeps.driver import run_sweep
from lit_adana.sweeps.spec import make_sweep

SCORED = """
import math, sys
name, lr, epochs, seed = sys.argv[1:]
reward = -20 * ((1.5 if name == "mine" else 1) * int(epochs)) ** -0.4 - math.log(float(lr) / 2**-6) ** 2
print("reward", reward + int(seed) % 2 / 1000, "loss", 9 + reward / 9)
"""


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def grid(tokens):
    axes = {"optimizer": "adamw", "tokens": tokens, "seed": [0, 1]}
    return planted(tune={}, search={}, lr=[2e-3], set={"wd": 0.2}, axes=axes)


def test_the_time_left_and_a_dry_runs_total_follow_from_the_timed_runs(monkeypatch, capsys):
    Path("larger.yaml").write_text(json.dumps(grid([1e7, 9e7])))
    assert main(["sweep", "--config=larger.yaml", "--dry_run"]) == 0 and "about" not in capsys.readouterr().out
    assert run_sweep(make_sweep(grid([1e7]) | {"lr": [1e-3, 2e-3]}), OnAClock(monkeypatch)) == 0
    assert re.findall(r"spent, about 0:00:(\d+) left\)", capsys.readouterr().err) == ["30", "20", "10"]
    assert main(["sweep", "--config=larger.yaml", "--dry_run"]) == 0
    assert "4 runs, about 0:03:20 of training" in capsys.readouterr().out


def test_a_dry_run_of_fit_takes_its_pace_from_any_run_in_the_store(corpus, tmp_path):
    sweep = make_sweep(settings_for(corpus, tmp_path, axes={"seed": [0, 1]}, lr=[0.01]))
    size = resolve(sweep)[0].size
    (tmp_path / "store/other").mkdir(parents=True)
    timed = {"optimizer": "muon", "total_params": size.total_params, "tokens": size.tokens / 2, "hours": 0.5}
    write_json(tmp_path / "store/other/result.json", "result", timed | {"status": "finished"})
    assert dry_run(sweep)[0]["seconds"] == pytest.approx([7200, 7200])


def test_the_best_loss_is_a_settings_mean_and_not_its_luckiest_seed(capsys):
    script = "import sys\nprint('loss', {'0.1': [1, 5], '0.2': [2, 3]}[sys.argv[1]][int(sys.argv[2])])"
    swept(settings(script, "{lr} {seed}", axes={"seed": [0, 1]}, lr=[0.1, 0.2]))
    assert re.search(r"program +4 +0.2 +2.5000", capsys.readouterr().err)


@pytest.mark.parametrize(("runs", "is_named"), [(2, True), (7, False)])
def test_a_setting_that_the_budget_never_reached_is_named(recwarn, runs, is_named):
    sweep = planted(axes={"optimizer": "adamw", "tokens": 1e7, "seed": 0})
    table, _ = swept(sweep | {"search": sweep["search"] | {"max_runs": runs}})
    assert ("before it varied wd" in warned(recwarn)) == is_named == (table["wd"].nunique() == 1)


def floored(groups, *, lr, total_steps, fused, floor=0.0):
    return torch.optim.SGD(groups, lr)


def test_a_plugins_option_goes_by_its_bare_name_and_a_slip_is_still_caught(corpus, tmp_path):
    axes, search = {"optimizer": ["adamw", f"{__name__}.floored"], "seed": 0}, {"max_runs": 7, "lr_alone": False}
    sweep = settings_for(corpus, tmp_path, axes=axes, search=search | {"start": 0.008}, tune={"floor": [0, 0.3]})
    assert run_sweep(make_sweep(sweep), Planted()) == 0
    tried = pd.read_csv(tmp_path / "out/results.csv").groupby("optimizer")["optimizer_args.floor"].nunique()
    assert tried.tolist() == [0, 2]
    with pytest.raises(InputError, match="Unknown axis 'flor'"):
        make_sweep(sweep | {"tune": {"flor": [0, 0.3]}})


def test_a_score_is_searched_upwards_reused_and_judged_in_epochs(capsys):
    axes = [{"optimizer": ["adamw", "mine"], "epochs": [10, 20]}, {"optimizer": "adamw", "epochs": 40}]
    sweep = settings(SCORED, "{optimizer} {lr} {epochs} {seed}", axes=[each | {"seed": [0, 1]} for each in axes])
    sweep |= {"read": {"reward": r"reward (\S+)", "val_loss": r"loss (\S+)"}, "maximize": "reward", "lr": "search"}
    sweep |= {"tune": "lr", "search": {"start": 2**-8, "max_runs": 5, "carried_runs": 2}, "set": {"params": 1000}}
    table, _ = swept(sweep)
    assert set(table.query("stage == 'final'")["lr"]) == {0.01562} and len(table) == 2 * 5 + 3 * 2 + 5 * 2
    assert re.search(r"best reward(.|\n)*adamw epochs=40 .* -4.57", capsys.readouterr().err)
    assert judge("out").multipliers["token_multiplier"].max() == pytest.approx(1.5, rel=0.02)

    Path("out/results.csv").replace("kept.csv")
    again, made = swept(sweep | {"store": "elsewhere"}, reuse=Path("kept.csv"))
    assert made == 0
    pd.testing.assert_frame_equal(again, table, check_like=True)


def test_a_score_that_is_read_as_a_loss_is_refused_and_fit_has_none():
    with pytest.raises(InputError, match="give that as `maximize`"):
        dry_run(make_sweep(settings("", read={"val_loss": r"test accuracy: (\S+)"})))
    assert dry_run(make_sweep(settings("", read={"val_loss": r"(?#loss)brier score (\S+)"})))
    with pytest.raises(InputError, match="`maximize` is for a sweep with a `command`"):
        make_sweep({"out": "out", "axes": {"heads": 4}, "maximize": "accuracy"})


def test_the_tuned_column_lists_only_what_a_search_varied(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    known = {"adamw": {"lr": 4e-3, "corpus": "code"}, "=new one": {"lr": 1e-3, "corpus": "prose"}}
    sweep = planted(tune={"wd": [0, 0.1, 0.2], "corpus": ["code", "prose"]})
    sweep["command"] = sweep["command"].replace("code", "{corpus}")
    sweep["search"] |= {"known": known, "carried_runs": 1, "max_runs": 4}
    table, _ = swept(sweep)
    for _, runs in table.groupby("optimizer"):
        first = runs.query("stage == 'search' and tokens == 1e7")
        varied = " ".join(name for name in ("wd", "corpus") if first[name].nunique() > 1)
        assert set(runs["tuned"]) == {varied} and "corpus" not in varied and set(runs["tunable"]) == {"wd corpus"}
    assert judge("out").multipliers["token_multiplier"].notna().sum() > 2  # though the two differ in `corpus`
