"""A verdict says no more than its runs show. Identical optimizers are told apart only as often as chance allows."""

import math

import pandas as pd
import pytest

from benchmarks.false_verdicts import FLAWS, GAIN, shares_of_verdicts, table_of
from lit_adana.errors import InputError
from lit_adana.reports import judge
from lit_adana.reports.reading.cells import parse_value


@pytest.mark.parametrize(
    ("flaw", "lack", "remedy"),
    [
        ("The baseline's rates are all too low", "is the highest that was tried", "at lr 0.002"),
        ("The baseline has two tries, and the rival twelve", "it tried 12 settings", "give the baseline 10 more"),
        ("The rival's worse seeds diverge", "of its 8 seeds diverged", "lower learning rate"),
    ],
)
def test_the_sentence_the_tables_and_the_page_all_say_what_is_missing(flaw, lack, remedy, tmp_path):
    verdict = judge(table_of(FLAWS[flaw], seed=0, gain=GAIN))
    assert verdict.answer.startswith("These runs do not settle") and "times" not in verdict.answer
    verdict.write(tmp_path)
    files = [
        (tmp_path / name).read_text() for name in ("index.html", "multipliers.csv", "multipliers.tex", "methods.md")
    ]
    assert all(lack in text and remedy in text for text in [verdict.answer, str(verdict), *files])


def test_a_flaw_that_favours_the_loser_does_not_stand_against_the_verdict():
    table = table_of(FLAWS["The rival's rates are all too low"], seed=0, gain=3 * GAIN)
    assert judge(table).answer.startswith("rival is better")


def test_repeated_data_is_named_in_the_sentence():
    table = table_of(FLAWS["None"], seed=0, gain=GAIN)
    assert "repeated" not in judge(table.assign(passes=0.5)).answer
    for column in ("passes", "epochs"):
        assert (
            "on data that was repeated, in up to 8 passes"
            in judge(table.assign(**{column: table["tokens"] / 1e8})).answer
        )


def ladder(seeds=3):
    sizes = [1e7, 2e7, 4e7, 8e7, 16e7]
    return pd.DataFrame(
        {"optimizer": name, "params": size, "tokens": 20 * size, "seed": seed, "lr": lr}
        | {"val_loss": 1.7 + 400 / (gain * size) ** 0.34 + 0.001 * seed * gain + 0.02 * math.log2(lr / 0.004) ** 2}
        for name, gain in (("adamw", 1), ("rival", 1.3))
        for size in sizes
        for seed in range(seeds)
        for lr in (0.002, 0.004, 0.008)
    )


def advice(table):
    return judge(table).forecast(params=5e8, tokens=1e10).set_index("optimizer")["remark"]["rival"]


def test_the_forecast_reads_the_same_doubts():
    table = ladder()
    largest = (table["optimizer"] == "rival") & (table["params"] == 16e7)
    assert advice(table).startswith("Use it")
    assert "one seed" in advice(ladder(seeds=1))
    assert "highest that was tried" in advice(table.query("optimizer == 'rival' or lr < 0.008"))
    assert "diverged" in advice(table.assign(val_loss=table["val_loss"].mask(largest & (table["seed"] > 0))))
    for wrong in (table["val_loss"] + 3 * largest, table["val_loss"].mask(largest)):
        assert advice(table.assign(val_loss=wrong)).startswith("No forecast")
        assert judge(table.assign(val_loss=wrong)).answer.startswith("These runs do not settle")


@pytest.mark.parametrize(
    ("name", "text", "value"),
    [
        ("tokens", "1,100M", 1.1e9),
        ("params", "1,234,567k", 1_234_567e3),
        ("tokens", "2,250.5B", 2250.5e9),
        ("tokens_per_param", "2,200", 2200),
        ("params", "1,5B", 1.5e9),
        ("params", "1.125B", 1.125e9),
        ("params", "0,125B", 0.125e9),
    ],
)
def test_an_amount_with_a_comma(name, text, value):
    assert parse_value(name, text) == value


def test_what_could_be_misread_is_refused(tmp_path):
    with pytest.raises(InputError, match="thousands or a fraction"):
        parse_value("params", "1,125B")
    whole = ladder().assign(hours=1.0).to_csv(index=False)
    (tmp_path / "cut.csv").write_text(whole[: whole.rindex(",") - 9])
    with pytest.raises(InputError, match="cut short"):
        judge(tmp_path / "cut.csv")


@pytest.mark.slow
@pytest.mark.parametrize("flaw", FLAWS)
def test_identical_optimizers_are_told_apart_in_at_most_one_table_of_twenty(flaw):
    assert shares_of_verdicts(FLAWS[flaw], gain=1, tables=200).different <= 0.05


@pytest.mark.parametrize("flaw", ["None", "Both overfit", "The baseline has two distant budgets"])
def test_a_fair_gain_is_found(flaw):
    assert shares_of_verdicts(FLAWS[flaw], gain=GAIN, tables=10) == (1, 1)
