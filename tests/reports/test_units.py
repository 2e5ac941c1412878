"""Scores that should rise, and budgets in epochs or steps."""

import json
import math

import pandas as pd
import pytest

from lit_adana.errors import InputError
from lit_adana.reports import judge


def runs(score=lambda accuracy: accuracy, budget="epochs"):
    """`mine` needs 1.5 times fewer epochs. Both are best at lr 0.01."""
    return pd.DataFrame(
        {"optimizer": name, "params": 3e4, budget: epochs, "lr": lr}
        | {"accuracy": score(1 - 0.5 * (gain * epochs) ** -0.4 - 0.2 * math.log10(lr / 0.01) ** 2)}
        for name, gain, budgets in (("adamw", 1, (10, 20, 40)), ("mine", 1.5, (10, 20)))
        for epochs in budgets
        for lr in (0.001, 0.01, 0.1)
    )


def mine(verdict):
    return verdict.multipliers.query("optimizer == 'mine'")


@pytest.mark.parametrize("score", [lambda a: 100 * a, lambda a: 300 * a - 260, lambda a: f"{100 * a} %"], ids=range(3))
def test_the_highest_score_wins_whatever_its_unit_and_zero(score):
    plain, other = (mine(judge(table, maximize="Accuracy")) for table in (runs(), runs(score)))
    assert plain["token_multiplier"].tolist() == pytest.approx([1.5, 1.5], rel=0.02) and set(plain["lr"]) == {0.01}
    assert other["token_multiplier"].tolist() == pytest.approx(plain["token_multiplier"].tolist())


def test_the_report_speaks_of_the_score_and_the_epochs_and_has_no_law_of_the_loss(tmp_path):
    verdict = judge(runs().assign(val_loss=1.0), maximize="accuracy")
    assert mine(verdict)["accuracy"].tolist() == pytest.approx([1 - 0.5 * 15**-0.4, 1 - 0.5 * 30**-0.4])
    assert mine(verdict)["epochs"].tolist() == [10, 20] and not {"val_loss", "tokens", "pfh"} & set(verdict.multipliers)
    assert "20 epochs, adamw needs" in verdict.answer and "as many epochs to reach the same accuracy" in verdict.answer
    page = verdict.write(tmp_path, {"params": 3e4, "epochs": 60}).read_text()
    fits, ahead = json.loads((tmp_path / "fits.json").read_text()), pd.read_csv(tmp_path / "forecast.csv").iloc[1]
    assert (
        not fits["loss_laws"]
        and "does not describe accuracy" in page
        and "token" not in page.partition("base64")[0].lower()
    )
    assert ahead["multiplier_low"] < 1.5 < ahead["multiplier_high"] and math.isnan(ahead["val_loss"])
    assert pd.read_csv(tmp_path / "sensitivity.csv")["accuracy"].max() == pytest.approx(1 - 0.5 * 40**-0.4)


def test_a_logged_score_counts_at_its_last_step_and_a_failed_run_not_at_all():
    ends = runs(budget="steps").query("lr == 0.01").drop(columns="lr").assign(step=lambda rows: rows["steps"])
    failed = ends.iloc[[-1]].assign(accuracy=0.99, status="diverged", seed=1)
    logged = pd.concat([ends.assign(step=1, accuracy=-3.0), ends, failed])
    assert mine(judge(logged, maximize="accuracy"))["token_multiplier"].tolist() == pytest.approx([1.5] * 2, rel=0.02)


def test_a_measure_that_goes_the_wrong_way_is_pointed_out():
    table = runs().query("lr == 0.01")
    with pytest.raises(InputError, match="Pass it as --maximize"):
        judge(table, columns={"val_loss": "accuracy"})
    assert "rises as the runs grow" in "".join(judge(table.rename(columns={"accuracy": "val_loss"})).warnings)
    errors = runs(lambda accuracy: 1 - accuracy).rename(columns={"accuracy": "top1_error"})
    assert "leave out --maximize" in "".join(judge(errors.query("lr == 0.01"), maximize="top1_error").warnings)
    assert "maximize" not in "".join(judge(errors, columns={"val_loss": "top1_error"}).warnings)


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({}, {}, "name a score that should rise with --maximize"),
        ({}, {"maximize": "acuracy"}, "needs the columns optimizer and acuracy; it has: .*accuracy"),
        ({"loss": 1}, {"maximize": "accuracy", "columns": {"val_loss": "loss"}}, "Keep one"),
        ({"batch_size": [8] * 9 + [32] * 6}, {"maximize": "accuracy"}, "no column seq_len"),
        ({"tokens": [1e6] + [None] * 14}, {"maximize": "accuracy"}, "line 3: .*no batch_size and seq_len"),
    ],
)
def test_what_is_missing_is_named(change, options, message):
    with pytest.raises(InputError, match=message):
        judge(runs(budget="steps").assign(**change), **options)


def test_a_law_or_an_interval_that_lacks_a_column_names_it():
    table = runs(lambda accuracy: 1 - accuracy).query("lr == 0.01").rename(columns={"accuracy": "val_loss"})
    left_out = " ".join(judge(table.drop(columns="lr")).fits["skipped"])
    assert all(f"column {name}" in left_out for name in ("lr", "seed", "hours")) and "Compute multipliers" in left_out
