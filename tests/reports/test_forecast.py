"""Forecasts from planted ladders, whose truth is known at every size."""

import math
import re

import numpy as np
import pandas as pd
import pytest
from support import ROOT

from benchmarks import forecasting
from lit_adana.analysis.trend import Prior, Trend
from lit_adana.cli import main
from lit_adana.errors import InputError
from lit_adana.reports import judge

SIZES = (1e7, 2e7, 4e7, 8e7, 16e7)


def loss_at(params, tokens):
    return 1.8 + 2.2 * (params * tokens / 2e15) ** -0.14


def best_lr(params):
    return 4e-3 * (params / 1e7) ** -0.4


def ladder(gain=lambda _: 1.4, sizes=SIZES, rates=(None,), ratio=lambda _: 20, **settings):
    """The loss depends on the compute alone, so `gain(size)` is the compute multiplier."""
    rng, rows = np.random.default_rng(0), []
    for name, own_sizes in (("adamw", (*sizes, 2 * sizes[-1])), ("mine", sizes)):
        for size, lr, seed in ((size, lr, seed) for size in own_sizes for lr in rates for seed in range(2)):
            loss = loss_at(size, ratio(size) * size * (gain(size) if name == "mine" else 1)) * rng.lognormal(0, 2e-4)
            loss += 0.03 * math.log(lr / best_lr(size)) ** 2 if lr else 0
            point = {"optimizer": name, "params": size, "tokens": ratio(size) * size, "lr": lr, "seed": seed}
            rows.append(point | settings | {"val_loss": loss})
    return pd.DataFrame(rows).dropna(axis="columns")


def forecast(table, params=1e9, tokens=None, name="mine", **target):
    return judge(table).forecast(params=params, tokens=tokens or 20 * params, **target).set_index("optimizer").loc[name]


def holds(row, name, truth):
    return row[f"{name}_low"] < truth < row[f"{name}_high"]


def test_without_bend_or_scatter_the_trend_is_weighted_least_squares():
    rng = np.random.default_rng(0)
    x, variances = np.arange(6.0), rng.uniform(1, 4, 6) * 1e-4
    y = 0.3 - 0.05 * x + rng.normal(0, variances**0.5)
    line, covariance = np.polyfit(x, y, 1, w=variances**-0.5, cov="unscaled")
    spread = math.sqrt([8, 1] @ covariance @ [8, 1] + variances.min() + (0.02 * 3) ** 2)
    found = Trend(x[:, None], np.exp(y), variances, Prior(slope=9, bend=0, drift=0.02, scatter=0))(np.array([[8.0]]))
    assert np.log(found).ravel() == pytest.approx(np.polyval(line, 8) + 1.96 * spread * np.array([0, -1, 1]), abs=1e-4)


def test_a_steady_gain_with_its_loss_and_learning_rate():
    rows = judge(ladder(rates=1e-3 * 2 ** np.arange(-2, 4, 0.5))).forecast(params="1B", tokens="20B")
    theirs, ours = rows.set_index("optimizer").loc[["adamw", "mine"]].to_dict("records")
    assert holds(ours, "multiplier", 1.4) and ours["multiplier_low"] > 1 and ours["remark"].startswith("Use it")
    for row, gain in ((theirs, 1), (ours, 1.4)):
        assert holds(row, "val_loss", loss_at(1e9, 2e10 * gain)) and holds(row, "lr", best_lr(1e9))
        assert row["val_loss"] == pytest.approx(loss_at(1e9, 2e10 * gain), rel=0.01)
        assert row["lr"] == pytest.approx(best_lr(1e9), rel=0.1)


@pytest.mark.parametrize(
    ("gain", "advice"),
    [
        (lambda size: 1.8 * (size / 1e7) ** -0.12, "Do not count on a gain, since its gain is fading"),
        (lambda _: 0.6, "Keep"),
    ],
)
def test_a_fading_gain_or_a_loss_is_not_promised(gain, advice):
    row = forecast(ladder(gain), 1.3e9)
    assert holds(row, "multiplier", gain(1.3e9)) and row["remark"].startswith(advice)


def test_a_growing_gain_may_stop_growing():
    row = forecast(ladder(lambda size: (size / 1e7) ** 0.2))
    assert holds(row, "multiplier", 100**0.2) and row["multiplier_low"] <= 16**0.2 * 1.03


def test_no_gain_is_promised_that_the_largest_pilot_has_not_shown():
    verdict = judge(ROOT / "docs/results/my-ladder.csv")
    assert verdict.multipliers.query("optimizer == 'adanaw'")["low"].gt(1).tolist() == [True, True, False]
    assert verdict.forecast(params=6e4, tokens=1.2e6)["multiplier_low"].iloc[1] < 1


def test_the_interval_widens_with_the_distance_and_with_fewer_sizes():
    rows = [forecast(ladder(), params) for params in (1e8, 3e8, 1e9, 1e10)] + [forecast(ladder(sizes=SIZES[3:]), 1e10)]
    widths = [row["multiplier_high"] / row["multiplier_low"] for row in rows]
    assert widths == sorted(widths)


def test_a_gain_that_follows_the_ratio_or_the_batch_is_extended_along_it():
    def grid(ratio):
        return ladder(lambda _: 1.2 * (ratio / 20) ** 0.1, ratio=lambda _: ratio)

    row = forecast(pd.concat(map(grid, (20, 40, 80))), 3e8, 3e8 * 160)
    assert row["multiplier"] == pytest.approx(1.2 * 8**0.1, rel=0.04)
    assert row["val_loss"] == pytest.approx(loss_at(3e8, 3e8 * 160 * 1.2 * 8**0.1), rel=0.01)
    batches = pd.concat(ladder(lambda _, size=size: 1.8 * (size / 8) ** -0.1, batch_size=size) for size in (8, 32))
    found = [forecast(batches, 2e8, batch_size=size)["multiplier"] for size in (32, 64)]
    assert found == pytest.approx([1.8 * 4**-0.1, 1.8 * 8**-0.1], rel=0.04)
    assert len(judge(batches).forecast(params=2e8, tokens=4e9)) == 4


def test_sizes_with_equal_tokens_are_forecast_along_that_path_alone():
    table = ladder(ratio=lambda size: 2e9 / size)
    assert holds(forecast(table, 6e8, 2e9), "multiplier", 1.4)
    assert "do not vary that apart from the size" in forecast(table, 6e8, 12e9)["remark"]


def unstable(table, loss):
    return table.assign(val_loss=table["val_loss"].mask(table.eval("optimizer == 'mine' and params == 16e7"), loss))


@pytest.mark.parametrize(
    ("table", "target", "remark"),
    [
        (ladder().query("params == 1e7"), {}, "one size only. Add runs at about 20,000,000 and 40,000,000 parameters"),
        (ladder(), {"tokens": 1e11}, "Add runs with 100 at the two smallest sizes"),
        (ladder(batch_size=8), {"batch_size": 512}, "batch_size is 512.*Add runs with 32"),
        (ladder(), {"batch_size": 512}, "no batch_size"),
        (ladder(seq_len=64), {"seq_len": 2048}, "Add runs with 2,048"),
        (unstable(ladder(), 3.5), {}, "unstable"),
        (unstable(ladder(), math.nan), {}, "failed at 160,000,000 parameters"),
    ],
    ids=range(7),
)
def test_what_the_table_cannot_support_gets_the_runs_to_add_and_no_number(table, target, remark):
    row = forecast(table, **target)
    assert row[["multiplier", "val_loss", "lr"]].isna().all() and re.search(remark, row["remark"])


@pytest.mark.parametrize(
    ("target", "message"),
    [
        ({"parmas": 1e9, "tokens": 1e9}, "Did you mean 'params'"),
        ({"params": "1X", "tokens": 1e9}, "such as 1.3B"),
        ({"params": "-1B", "tokens": 1e9}, r"params must be a number in \(0"),
        ({"params": 1e9, "tokens": math.inf}, r"tokens must be a number in \(0"),
        ({"params": 1e9}, "needs the size and the budget"),
        ({"params": "1T", "tokens": "20T"}, "factor of 1,000"),
        ({"params": 1, "tokens": 100}, "factor of 1,000"),
    ],
)
def test_a_bad_target_is_refused(target, message):
    with pytest.raises(InputError, match=message):
        judge(ladder(sizes=SIZES[:2])).forecast(**target)


def test_the_back_test_sees_nothing_of_the_hidden_runs_and_a_miss_is_said():
    honest, moved = (judge(ladder(lambda size, last=last: last if size == SIZES[-1] else 1.4)) for last in (1.4, 0.95))
    (hit,), (miss,) = honest._back_test, moved._back_test
    # Only the pooled variance between seeds is shared.
    assert hit["multiplier"] == pytest.approx(miss["multiplier"], rel=1e-4) and hit[
        "times_the_compute"
    ] == pytest.approx(16)
    assert hit["multiplier_covered"] and not miss["multiplier_covered"]
    assert "trust this less" in moved.forecast(params=1e9, tokens=2e10)["remark"].iloc[1]


def test_the_command_writes_the_forecast_and_a_later_report_removes_it(tmp_path, capsys):
    ladder().replace("mine", "=<b>mine").to_csv(tmp_path / "t.csv")
    command = ["report", f"{tmp_path}/t.csv", f"--out={tmp_path}"]
    assert main([*command, "--forecast", "params=1T", "tokens=20T"]) == 2 and not (tmp_path / "index.html").exists()
    assert main([*command, "--forecast", "params=1.6B", "tokens=32B"]) == 0
    assert "which is 25 times the compute" in capsys.readouterr().out
    written, page = pd.read_csv(tmp_path / "forecast.csv"), (tmp_path / "index.html").read_text()
    columns = [f"{name}{end}" for name in ("multiplier", "val_loss", "lr") for end in ("", "_low", "_high")]
    assert list(written)[:11] == ["optimizer", *columns, "remark"] and written["optimizer"][1] == "'=<b>mine"
    assert "<b>" not in page and "1 of 1 intervals hold" in page and (tmp_path / "figures/forecast.pdf").exists()
    assert main(command) == 0 and not list(tmp_path.rglob("forecast*")) and (tmp_path / "back-test.csv").exists()


@pytest.mark.parametrize("part", ["on_tables", pytest.param("on_simulations", marks=pytest.mark.slow)])
def test_the_manuals_back_test_is_what_the_command_gives(part):
    page = (ROOT / "docs/reports.md").read_text()
    for label, cells in getattr(forecasting, part)():
        assert f"| {label} | {cells} |" in page


def test_no_rivals_loss_rests_on_a_baseline_that_failed_further_on():
    table = ladder()
    failed = table.iloc[[0]].assign(params=6.4e8, tokens=20 * 6.4e8, val_loss=math.nan)
    table = pd.concat([table, failed])
    assert math.isnan(forecast(table, name="adamw")["val_loss"])
    own_trend = forecast(ladder().query("optimizer == 'mine'").assign(optimizer="adamw"), name="adamw")
    assert forecast(table)["val_loss_low"] == pytest.approx(own_trend["val_loss_low"])
