"""Tables as people have them, with planted answers: the right multiplier, or none and the reason."""

import base64
import itertools
import json
import math
import random
import re

import numpy as np
import pandas as pd
import pytest

from lit_adana.analysis.runs import with_labels
from lit_adana.analysis.size_data_laws import fit_rate_size_data_law, fit_size_data_law
from lit_adana.cli import main
from lit_adana.errors import InputError
from lit_adana.reports.drawing import style
from lit_adana.reports.judging.comparison import Options
from lit_adana.reports.judging.findings import analyse, multipliers
from lit_adana.reports.judging.remarks import Remarks
from lit_adana.reports.reading.table import read_table

SIZES = (10_000_000, 30_000_000, 90_000_000, 270_000_000)
RATES = (5e-4, 1e-3, 2e-3, 4e-3, 8e-3)
BOTH = ("adamw", "new")


def law(size, tokens):
    return 1.7 + 400 / size**0.34 + 410 / tokens**0.28


def run(optimizer, size, ratio=20, worse=0.0, gain=1.0, **more):
    """`gain` is the planted token multiplier."""
    loss = law(size, gain * ratio * size) + worse + 0.05 * math.log(more.get("lr", 2e-3) / 2e-3) ** 2
    return {"optimizer": optimizer, "params": size, "tokens": ratio * size, "val_loss": loss} | more


@pytest.fixture
def judge(tmp_path):
    """Rows to the points of "new", and the warnings."""

    def judged(rows, formula="chinchilla", allow_untuned=False, **reading):
        pd.DataFrame(rows).to_csv(tmp_path / "t.csv", index=False)
        table, notes = read_table(tmp_path / "t.csv", **reading)
        remarks = Remarks()
        points = pd.DataFrame(multipliers(table, Options("adamw", "log", allow_untuned), formula, remarks))
        return points[points["optimizer"] == "new"], " ".join(remarks.warnings + notes)

    return judged


def assert_all(points, expected=1.0, column="multiplier", tolerance=1e-6):
    assert len(points) and points[column].tolist() == pytest.approx([expected] * len(points), abs=tolerance)


def ladder(*optimizers, **more):
    return [run(name, size, **more) for name in optimizers for size in SIZES]


@pytest.mark.parametrize(
    "mark", [{"State": "Failed"}, {"status": "DIVERGED"}, {"state": "preempted"}, {"status": "NaN"}, {"diverged": True}]
)
def test_a_run_that_did_not_finish_never_counts_with_its_last_loss(judge, mark):
    assert_all(judge(ladder(*BOTH, lr=2e-3) + ladder("new", lr=3e-3, worse=-0.1, **mark))[0])


def test_an_unknown_status_is_pointed_out(judge):
    assert "status paused were counted as finished" in judge(ladder(*BOTH, status="paused"))[1]


def test_each_budget_is_a_ladder_and_the_token_multiplier_is_read_across_them(judge):
    ratios = 10 * 1.5 ** np.arange(5)
    rows = [row for r in ratios for row in ladder("adamw", ratio=r) + ladder("new", ratio=r, gain=1.5)]
    points, _ = judge(rows)
    assert points["context"].nunique() == 5
    assert_all(points[~points["token_extrapolated"]], 1.5, "token_multiplier")
    alone, _ = judge([row for row in rows if row["tokens"] == 15 * row["params"]])
    assert points[points["budget"] == 15]["multiplier"].tolist() == pytest.approx(alone["multiplier"].tolist())


@pytest.mark.parametrize("sizes", [SIZES, [2 * size for size in SIZES]])
def test_another_budget_gives_no_compute_multiplier(judge, sizes):
    points, said = judge(ladder("adamw", ratio=5) + [run("new", size, 20) for size in sizes])
    assert points["multiplier"].isna().all() and "as many tokens a parameter" in said


def test_a_ladder_with_the_same_tokens_at_every_size_is_one_ladder(judge):
    assert_all(judge([run(name, size, 3e9 / size) for name in BOTH for size in SIZES])[0])


@pytest.mark.parametrize("missing", [("new", 2), ("adamw", 0), ("adamw", 2)])
def test_only_shared_seeds_are_compared(judge, missing):
    rows = [row for seed, luck in enumerate((-0.03, 0, 0.03)) for row in ladder(*BOTH, worse=luck, seed=seed)]
    assert_all(judge([row for row in rows if (row["optimizer"], row["seed"]) != missing])[0])


def test_seeds_are_paired_by_their_labels_and_never_by_their_order(judge):
    lucks = {"b": -0.03, "a": 0, "c": 0.03}
    rows = [
        row
        for s in lucks
        for row in ladder("adamw", worse=lucks[s], seed=s) + ladder("new", worse=lucks[s] - 0.005, seed=s)
    ]
    random.Random(0).shuffle(rows)
    assert (judge(rows)[0]["low"] > 1).all()
    unlabelled = sorted(
        ({k: v for k, v in row.items() if k != "seed"} for row in rows), key=lambda row: row["val_loss"]
    )
    assert (judge(unlabelled)[0]["low"] < 1).all()


def test_the_seed_that_chose_the_winner_does_not_flatter_it(judge):
    rows = [row for seed in range(3) for row in ladder(*BOTH, seed=seed, lr=2e-3, omega=1)]
    rows = [
        row | {"val_loss": row["val_loss"] - 0.02 * (row["seed"] == 0 and row["optimizer"] == "new")} for row in rows
    ]
    assert_all(judge(rows + ladder(*BOTH, seed=0, lr=2e-3, omega=2, worse=0.01), tune=["omega"])[0])


def test_an_untuned_baseline_gives_no_number_unless_the_user_insists(judge):
    rows = ladder("adamw", lr=1e-3) + [row for lr in RATES for row in ladder("new", lr=lr)]
    points, said = judge(rows)
    assert points["multiplier"].isna().all() and "tuned and the baseline was not" in said
    points, said = judge(rows, allow_untuned=True)
    assert (points["multiplier"] > 1).all() and "not tuned equally" in said


@pytest.mark.parametrize(
    ("shared", "extra", "warned"), [((5, 5, 2), 2, False), ((5, 5, 2), 1, True), ((2, 2, 2), 2, True)]
)
def test_the_baselines_extra_budgets_do_not_make_equal_tuning_look_unequal(judge, shared, extra, warned):
    def searches(optimizer, trials):
        return [run(optimizer, SIZES[0], ratio, lr=lr) for ratio, count in trials for lr in RATES[:count]]

    rows = searches("new", zip((5, 20, 80), (5, 5, 2), strict=True))
    rows += searches("adamw", [*zip((5, 20, 80), shared, strict=True), (10, extra), (40, extra), (160, extra)])
    assert ("not tuned equally" in judge(rows)[1]) == warned


@pytest.mark.parametrize("side", BOTH)
@pytest.mark.parametrize("hole", [{"val_loss": math.nan}, {"status": "crashed"}])
def test_a_hole_at_the_best_learning_rate_gives_no_number(judge, side, hole):
    def with_hole_at(lr):
        rows = [row for rate in RATES for row in ladder(*BOTH, lr=rate)]
        return judge([row | hole if (row["optimizer"], row["lr"]) == (side, lr) else row for row in rows])

    points, said = with_hole_at(2e-3)
    assert points["multiplier"].isna().all() and "lr 0.002" in said
    points, said = with_hole_at(1e-3)
    assert_all(points)
    assert "lr 0.001" in said


def test_no_number_from_a_flat_baseline_or_far_beyond_its_curve(judge):
    flat = [row | {"val_loss": 3.2 - 0.002 * index} for index, row in enumerate(ladder("adamw"))]
    for loss in (3.15, 3.197):
        points, said = judge(flat + [row | {"val_loss": loss} for row in ladder("new")])
        assert points["multiplier"].isna().all() and "hardly improves" in said
    points, said = judge([*ladder("adamw"), run("new", SIZES[-1], worse=-0.7)])
    assert points["multiplier"].isna().all() and "far better" in said


@pytest.mark.parametrize(
    ("column", "formula", "hint"), [("flops", "given", "--compute given"), ("hours", "time", "--compute time")]
)
def test_dearer_steps_count_by_the_tables_own_compute_and_by_the_clock(judge, column, formula, hint):
    rows = [
        row | {column: row["params"] * row["tokens"] * (1.3 if row["optimizer"] == "new" else 1)}
        for row in ladder(*BOTH)
    ]
    assert_all(judge(rows, formula)[0], 1 / 1.3)
    points, said = judge(rows)
    assert_all(points)
    assert hint in said
    with pytest.raises(InputError, match=column):
        judge(ladder(*BOTH), formula)


def test_a_baseline_whose_points_are_too_far_apart_for_its_bend_is_pointed_out(judge):
    def judged(ratios):
        rows = [run("adamw", SIZES[0], ratio) for ratio in ratios] + [run("new", SIZES[0], 10, gain=3)]
        return judge(rows)

    points, said = judged([1, 10, 300, 3000])
    straight, smooth = map(float, re.search(r"\((\S+)× by straight lines, (\S+)× by a smooth", said).groups())
    assert straight == pytest.approx(points["token_multiplier"].item(), abs=0.005) and straight > 3.6
    assert smooth == pytest.approx(3, rel=0.05)
    points, said = judged([5, 10, 20, 40])
    assert "bends" not in said
    assert_all(points, 3, "token_multiplier", 0.05)


def test_the_interval_by_the_clock_covers_a_noisy_clock(judge):
    """The losses have no noise and the times 10%, so an interval of the losses alone would have no width."""
    rng, rows = np.random.default_rng(0), []
    for batch, name, ratio, seed in itertools.product(range(1, 61), BOTH, (10, 20, 40), range(3)):
        hours = ratio * (1.25 if name == "new" else 1) * rng.lognormal(0, 0.1)
        rows.append(
            run(name, SIZES[0], ratio, gain=2 if name == "new" else 1, seed=seed, hours=hours, batch_size=batch)
        )
    points = judge(rows)[0].query(f"tokens == {10 * SIZES[0]}")
    assert len(points) == 60 and points["token_high"].tolist() == pytest.approx([2] * 60)
    assert ((points["time_low"] < 2 / 1.25) & (points["time_high"] > 2 / 1.25)).mean() >= 0.9
    assert (points["time_high"] / points["time_multiplier"]).median() < 1.5


@pytest.mark.parametrize("elsewhere", [{"optimizer": "new"}, {"seed": 1}, {"tokens": 20 * SIZES[0]}])
def test_times_from_different_hardware_give_no_multiplier_by_the_clock(judge, elsewhere):
    def rows(other):
        found = [
            run(name, SIZES[0], ratio, gain=1.2 if name == "new" else 1, seed=seed, hours=ratio)
            for name, ratio, seed in itertools.product(BOTH, (10, 20), (0, 1))
        ]
        return [row | {"hardware": other if elsewhere.items() <= row.items() else "H100"} for row in found]

    points, said = judge(rows("8 x H100"))
    assert points["time_multiplier"].isna().all() and points["token_multiplier"].notna().all()
    assert "same hardware" in said
    points, said = judge(rows("h100"))
    assert points["time_multiplier"].tolist() == pytest.approx(points["token_multiplier"].tolist())
    assert "hardware" not in said


@pytest.mark.parametrize("compute", ["chinchilla", "time"])
def test_seeds_that_were_added_on_other_hardware_count_for_the_loss_but_not_for_the_clock(judge, compute):
    def timed(row, hardware, slowness):
        return row | {"hours": row["params"] * row["tokens"] * slowness / 1e15, "hardware": hardware}

    def rows(seed):
        return [
            run(name, size, ratio, gain=1.2 if name == "new" else 1, seed=seed)
            for name, size, ratio in itertools.product(BOTH, SIZES, (10, 20))
        ]

    shared = [timed(row, "H100", 1.1 if row["optimizer"] == "new" else 1) for seed in (0, 1) for row in rows(seed)]
    added = [timed(row, "A100", 9) for seed in (2, 3, 4) for row in rows(seed) if row["optimizer"] == "new"]
    (expected, _), (points, said) = judge(shared, compute), judge(shared + added, compute)
    assert set(points["seeds"]) == {5} and "only the times from this one count: h100" in said
    assert points["time_multiplier"].tolist() == pytest.approx((points["token_multiplier"] / 1.1).tolist())
    assert points["multiplier"].tolist() == pytest.approx(expected["multiplier"].tolist())


def test_compute_time_refuses_a_ladder_whose_sizes_had_different_numbers_of_devices(judge):
    rows = [row | {"hours": row["params"], "hardware": f"{row['params'] // SIZES[0]} x H100"} for row in ladder(*BOTH)]
    points, said = judge(rows, "time")
    assert points["multiplier"].isna().all() and "same hardware" in said
    assert_all(judge(rows)[0])


def test_compute_time_adds_the_spread_of_the_hours_to_the_interval(judge):
    rows = [row | {"hours": row["params"] / 1e7} for seed in range(3) for row in ladder("adamw", seed=seed)]
    rows += [run("new", SIZES[1], seed=seed, hours=3 * factor) for seed, factor in enumerate((0.9, 1, 1.1))]
    points, _ = judge(rows, "time")
    assert_all(points, math.exp(4.302653 * 0.1 / math.sqrt(3)), "high")


def test_the_best_of_a_tuned_setting_is_taken_and_its_edge_is_named(judge):
    best = {"adamw": 64, "new": 256}
    rows = [
        row
        for n in BOTH
        for b in (32, 64, 128, 256)
        for row in ladder(n, worse=0.02 * math.log(b / best[n]) ** 2, BS=b)
    ]
    points, said = judge(rows, tune=["bs"])
    assert_all(points)
    assert re.search(r"edge of those tried: new at .*\(bs\)", said) and "tried: adamw" not in said
    with pytest.raises(InputError, match=r"differ only in bs.*--tune bs"):
        judge(rows)


def test_sizes_and_budgets_as_other_tables_give_them(tmp_path):
    def sizes(text, **options):
        (tmp_path / "t.csv").write_text(text)
        point = analyse(read_table(tmp_path / "t.csv", assume={"optimizer": "adamw"}, **options)[0]).points.iloc[0]
        return [point["non_embedding_params"], point["total_params"], point["tokens"], point["pfh"] * 3.6e18]

    assert sizes("val_loss,params,flops\n3,1000000.5,6.000003e15") == pytest.approx(
        [1000000.5, 1000000.5, 1e9, 6.000003e15]
    )
    assert sizes("val_loss,params,tokens\n3,130M,2.6B") == [130e6, 130e6, 2.6e9, pytest.approx(6 * 130e6 * 2.6e9)]
    for tied in ("tie_word_embeddings\n3,700,1000,50,true", "width,vocab_size\n3,700,1000,50,10,30"):
        assert sizes(f"val_loss,non_embedding_params,total_params,tokens,{tied}")[3] == pytest.approx(6 * 1000 * 50)
    assert sizes("val_loss,non_embedding_params,total_params,tokens\n3,700,1000,50")[3] == pytest.approx(6 * 850 * 50)


@pytest.mark.parametrize("named", [False, True])
@pytest.mark.parametrize("cumulative", [False, True])
def test_of_a_row_for_every_logged_step_the_last_counts(judge, named, cumulative):
    rows = []
    for index, row in enumerate(ladder(*BOTH, lr=2e-3)):
        for step in range(100, 1001, 100):
            early = (1 - step / 1000) * (1 if row["optimizer"] == "adamw" else -0.1)  # the last loss is not the lowest
            logged = {"Step": step, "val_loss": row["val_loss"] + early, "lr": 2e-3 * (1.1 - step / 1000)}
            rows.append(row | logged | {"tokens": row["tokens"] * (step / 1000 if cumulative else 1)})
            rows[-1] |= {"run": f"run{index}"} if named else {}
    random.Random(0).shuffle(rows)
    points, said = judge(rows)
    assert_all(points)
    assert_all(points, 2e-3, "lr")
    assert "each of its 8 runs" in said


@pytest.mark.parametrize(
    ("form", "options"),
    [("{o}_{m}M_lr=0.002", {}), ("params={m}e6,{o}", {}), ("x{m}m/{o}", {"run_names": "x{params}/{optimizer}"})],
)
def test_a_trackers_wide_export(judge, form, options):
    rows = [{"Step": step} for step in (0, 500, 1000, 1001)]
    for row in ladder(*BOTH):
        name = form.format(o=row["optimizer"], m=row["params"] // 10**6)
        for logged, loss in zip(rows, (9, 5, row["val_loss"], None), strict=True):
            logged |= {f"{name} - {metric}": loss for metric in ("eval/loss", "eval/loss__MIN", "eval/loss__MAX")}
            logged[f"{name} - train/loss"] = 1
    rows[1][form.format(o="cut", m=10) + " - eval/loss"] = 1.0
    points, said = judge(rows, assume={"tokens_per_param": "20"}, **options)
    assert_all(points)
    assert len(points) == 4 and "1 runs that crashed or did not finish" in said


def test_in_a_wide_export_each_size_and_budget_ends_at_its_own_step(judge):
    rows = [
        {"Step": row["tokens"] / 1000 * share, f"{row['optimizer']}-{row['params'] // 10**6}M{tag} - val_loss": loss}
        for ratio, tag in ((20, "-seed0"), (40, "-seed1"))
        for row in ladder(*BOTH, ratio=ratio)
        for share, loss in ((0.5, 9), (1, row["val_loss"]))
    ]
    points, _ = judge(rows, assume={"batch_size": "10", "seq_len": "100"})
    assert_all(points)
    assert len(points) == 8


def test_runs_that_share_a_name_are_not_one_run(judge):
    rows = [row | {"run": "first", "step": index + 1} for index, row in enumerate(ladder(*BOTH))]
    assert_all(points := judge(rows)[0])
    assert len(points) == 4


@pytest.mark.parametrize(
    "flags",
    [
        "--columns lr=a lr=b",
        "--columns lr=a seed=a",
        "--assume seed=1 --assume seed=2",
        "--columns seed=a --assume seed=1",
    ],
)
def test_a_mapping_given_twice_is_an_error(tmp_path, capsys, flags):
    pd.DataFrame(ladder(*BOTH, a=1, b=2)).to_csv(tmp_path / "t.csv")
    assert main(["report", str(tmp_path / "t.csv"), f"--out={tmp_path / 'out'}", *flags.split()]) == 2
    assert "twice" in capsys.readouterr().err and not (tmp_path / "out").exists()


GRID = np.array([(size, size * ratio) for size in np.geomspace(1e7, 3e9, 8) for ratio in np.geomspace(2, 1000, 7)]).T


def test_a_planted_law_in_size_and_tokens_comes_back_and_its_intervals_cover():
    rng, planted, hits = np.random.default_rng(0), {"E": 1.7, "alpha": 0.34, "beta": 0.28}, []
    for _ in range(25):
        found = fit_size_data_law(*GRID, law(*GRID) * np.exp(rng.normal(0, 0.002, GRID.shape[1])))
        assert {name: found.values[name] for name in planted} == pytest.approx(planted, abs=0.03)
        assert found.held_out_error < 0.005
        hits += [found.intervals[name][0] < value < found.intervals[name][1] for name, value in planted.items()]
    assert np.mean(hits) > 0.85
    assert fit_size_data_law(GRID[0], 20 * GRID[0], law(GRID[0], 20 * GRID[0])) is None


def test_one_optimizer_gives_its_laws(tmp_path, capsys):
    rng, rows = np.random.default_rng(0), []
    for (size, tokens), lr in itertools.product(GRID.T[::2], 2.0 ** np.arange(-16, -2)):
        off = math.log(lr / (1.8 * size**-0.7 * tokens**0.3))
        loss = (law(size, tokens) + 0.03 * off**2) * math.exp(rng.normal(0, 0.002))
        rows.append({"N": size, "D": tokens, "lr": lr, "loss": loss})
    pd.DataFrame(rows).to_csv(tmp_path / "results.csv")
    flags = "--columns params=N tokens=D val_loss=loss --assume optimizer=lion"
    assert main(["report", str(tmp_path), f"--out={tmp_path}", *flags.split()]) == 0
    fits, page = json.loads((tmp_path / "fits.json").read_text()), (tmp_path / "index.html").read_text()
    (losses,), (rates,) = fits["size_data_laws"], fits["lr_size_data_laws"]
    assert [losses[name] for name in ("E", "alpha", "beta")] == pytest.approx([1.7, 0.34, 0.28], abs=0.03)
    assert [rates["size_exponent"], rates["data_exponent"]] == pytest.approx([-0.7, 0.3], abs=0.05)
    assert f"{losses['alpha']:.3f}" in page and "Scaling laws of lion" in page and "×" not in capsys.readouterr().out
    assert fit_rate_size_data_law(GRID[0], 20 * GRID[0], GRID[0] ** -0.5) is None


def test_the_lr_law_is_fitted_within_each_budget(tmp_path):
    rows = [
        run("adamw", size, ratio, 0.05 * math.log(k) ** 2) | {"lr": k * size**-0.4 * ratio**0.5}
        for size, ratio in [*((size, 20) for size in SIZES), *((size, 160) for size in SIZES[:2])]
        for k in (0.25, 0.5, 1, 2, 4)
    ]
    pd.DataFrame(rows).to_csv(tmp_path / "t.csv")
    laws = analyse(read_table(tmp_path / "t.csv")[0]).rate_laws
    assert [law.d for law in laws.values()] == pytest.approx([-0.4, -0.4], abs=0.01)


def test_a_table_whose_best_learning_rates_all_lie_at_an_edge_still_gets_its_page(tmp_path):
    rows = [row for lr in RATES[:3] for row in ladder(*BOTH, lr=lr)]
    pd.DataFrame(rows).to_csv(tmp_path / "results.csv")
    assert main(["report", str(tmp_path), f"--out={tmp_path}"]) == 0
    assert "lr (4 of 4)" in (tmp_path / "index.html").read_text()
    assert main(["figure", "lr-laws", f"--results={tmp_path}", f"--out={tmp_path}"]) == 0


def simulated_study(rng):
    """Two equal optimizers, with a seed's luck shared by its runs. Each is tuned, on its own number of seeds."""
    luck, rows, search_first = rng.normal(0, 0.01, 8), [], rng.random() < 0.5
    for name, size in itertools.product(BOTH, SIZES[:3]):
        seeds = range(int(rng.integers(3, 7)))
        trials = [{"lr": lr, "omega": omega} for lr in RATES[1:4] for omega in (1, 2, 4)]

        def measured(trial, seed, name=name, size=size):
            worse = luck[seed] + rng.normal(0, 0.004) + 0.003 * math.log(trial["omega"] / 2) ** 2
            return run(name, size, worse=worse, seed=seed, **trial)

        if search_first:
            rows += (searched := [measured(trial, 0) for trial in trials])
            best = trials[np.argmin([row["val_loss"] for row in searched])]
            rows += [measured(best, seed) for seed in seeds[1:]]
        else:
            rows += [measured(trial, seed) for trial in trials for seed in seeds]
    table = pd.DataFrame(rows).sample(frac=1, random_state=rng)
    table = table.assign(total_params=table["params"], non_embedding_params=table["params"], tuned="omega")
    return with_labels(table.drop(columns="seed") if not search_first and rng.random() < 0.3 else table)


def test_the_interval_covers_one_for_equal_optimizers():
    rng, hits = np.random.default_rng(0), []
    for _ in range(200):
        points = multipliers(simulated_study(rng), Options("adamw"), "chinchilla", Remarks())
        (point,) = (p for p in points if p["optimizer"] == "new" and p["total_params"] == SIZES[1])
        hits.append(point["low"] < 1 < point["high"])
    print(f"covered in {sum(hits)} of 200")
    assert 184 <= sum(hits) < 200


def test_a_page_tells_many_series_apart_shows_any_script_and_leaves_the_baseline_out(tmp_path, capsys, recwarn):
    names = ["动量", "آدم", "एडम", "\U00013000", *(f"rival{index}" for index in range(10))]
    styles = series = style.series_styles((name, name) for name in names).values()
    assert len({(s["color"], s["marker"]) for s in styles}) == 14 and len({s["color"] for s in series}) >= 12
    rows = [run(name, size) for name in names for size in SIZES[:2]]
    rows += [run("adamw", size, worse=0.01 * omega, omega=omega) for size in SIZES[:2] for omega in (1, 2)]
    pd.DataFrame(rows).to_csv(tmp_path / "results.csv")
    assert main(["report", str(tmp_path), f"--out={tmp_path}"]) == 0
    assert not re.search(r"^adamw.*×", capsys.readouterr().out, re.MULTILINE)
    drawn = re.findall(r"data:image/svg\+xml;base64,([^\"]+)", (tmp_path / "index.html").read_text())
    assert all(any(name in base64.b64decode(svg).decode() for svg in drawn) for name in names if not name.isascii())


@pytest.mark.parametrize("slip", ["adamw.", "<b>adamw</b>", "adam_w"])
def test_names_that_look_alike_are_pointed_out(tmp_path, slip):
    (tmp_path / "runs.csv").write_text(f"optimizer,params,tokens,val_loss\nadamw,9,90,4\n{slip},9,99,3\nadana,9,90,3\n")
    assert [note for note in read_table(tmp_path / "runs.csv")[1] if "spell them alike" in note and "adana" not in note]


@pytest.mark.parametrize(
    ("seeds", "attempt", "is_replaced"),
    [
        ({"seed": 0}, {"status": "failed", "val_loss": 9.0}, True),
        ({"seed": 0}, {"val_loss": math.nan}, True),
        ({}, {"status": "ERROR", "val_loss": math.nan}, True),
        ({"seed": 0}, {"status": "failed", "seed": 1}, False),
        ({}, {"status": "diverged"}, False),  # it may be another seed
    ],
)
@pytest.mark.parametrize("order", [1, -1])
def test_a_finished_rerun_replaces_its_failed_attempt(tmp_path, seeds, attempt, is_replaced, order):
    rows = [run("adamw", SIZES[0], lr=lr, status="finished", run=f"first {lr}", **seeds) for lr in RATES]
    pd.DataFrame([*rows, rows[2] | {"run": "other"} | attempt][::order]).to_csv(tmp_path / "runs.csv", index=False)
    table, notes = read_table(tmp_path / "runs.csv")
    assert table["val_loss"].isna().sum() == (not is_replaced)
    assert any("made again" in note for note in notes) == is_replaced
