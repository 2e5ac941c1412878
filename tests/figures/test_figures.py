import itertools
import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import optimize
from support import ROOT, TESTS

from lit_adana.cli import main
from lit_adana.figures import catalog, grids, ladders
from lit_adana.figures.catalog import FIGURES
from lit_adana.figures.results import Results
from lit_adana.reports.judging.findings import analyse
from lit_adana.reports.reading.table import read_table
from lit_adana.training.assembly import precision_of
from lit_adana.training.config import RunConfig


@pytest.mark.parametrize(
    "names", [["one-line"], pytest.param(list(FIGURES), marks=pytest.mark.slow)], ids=["one", "all"]
)
def test_make_help_lists_every_figure_with_its_true_cost(names, capsys):
    listed = dict(re.findall(r"^fig-([\w-]+): ## .*\((.*)\)$", (ROOT / "Makefile").read_text(), re.MULTILINE))
    assert listed.keys() == FIGURES.keys()
    counted = {name: listed[name].split()[0] for name in names if listed[name][0].isdigit()}
    assert main(["figure", *counted, "--dry_run"]) == 0
    assert dict(re.findall(r"fig-([\w-]+) at the cpu scale: (\d+)", capsys.readouterr().out)) == counted


@pytest.mark.parametrize(
    ("scale", "instructions", "gpu", "precision"),
    [
        ("cpu", {"avx2": True, "avx512_bf16": False}, False, "32-true"),
        ("cpu", {"avx512_bf16": True}, False, "bf16-mixed"),
        ("cpu", {"neon": True, "bf16": True}, False, "bf16-mixed"),
        ("cpu", {"avx2": True}, True, "bf16-mixed"),
        ("paper", {"avx2": True}, False, "bf16-mixed"),  # a login node's CPU says nothing about the cluster
    ],
)
def test_the_cpu_scale_avoids_emulated_bfloat16(scale, instructions, gpu, precision, tmp_path, monkeypatch):
    monkeypatch.setattr("lit_adana.planning.precision.cpu_capabilities", lambda: instructions)
    monkeypatch.setattr(torch.accelerator, "is_available", lambda: gpu)
    sweeps = []
    monkeypatch.setattr(catalog, "run_sweep", lambda sweep, **_: sweeps.append(sweep) or 1)
    assert catalog.make_figure("kappa", scale, None, tmp_path, tmp_path) == 1
    assert precision_of(RunConfig.read(sweeps[0].base, sweeps[0].fixed)) == precision


def test_a_run_that_two_parts_share_is_in_their_table_once(tmp_path):
    sweeps = catalog._sweeps(FIGURES["headline"], "smoke", None, tmp_path)
    parts = [[("a", "search"), ("b", "search")], [("b", "search"), ("b", "final"), ("c", "search")]]
    for sweep, runs in zip(sweeps, parts, strict=True):
        Path(sweep.out).mkdir(parents=True)
        table = pd.DataFrame(runs, columns=["run", "stage"]).assign(status="finished", val_loss=3.0)
        table.to_csv(Path(sweep.out, "results.csv"), index=False)
    joined = pd.read_csv(catalog._joined_table(sweeps, tmp_path / "joined"))
    assert sorted(zip(joined["run"], joined["stage"], strict=True)) == sorted({*parts[0], *parts[1]})


def test_a_figure_is_redrawn_from_a_table_without_training(tmp_path):
    table = TESTS / "samples" / "qwen3_published_losses.csv"
    assert main(["figure", "qwen3", f"--results={table}", f"--out={tmp_path}", f"--runs={tmp_path / 'runs'}"]) == 0
    drawn = pd.read_csv(tmp_path / "qwen3.csv").query("optimizer == 'adana'")
    assert drawn["multiplier"].iloc[0] == pytest.approx(1.341, abs=5e-4)
    assert sorted(path.name for path in tmp_path.glob("[!.]*")) == ["qwen3.csv", "qwen3.pdf", "qwen3.png"]


def test_the_intervals_at_one_budget_stand_side_by_side_and_are_drawn_whole():
    figure = ladders.horizon(Results(read_table(ROOT / "docs/results/horizon.csv")[0], ROOT)).figure
    figure.draw_without_rendering()
    for panel in figure.axes[1:]:
        bars = [bar.get_transform().transform(bar.get_segments()[-1]) for bar in panel.collections]
        across = sorted(bar[0, 0] for bar in bars)
        assert len(bars) > 3 and min(b - a for a, b in itertools.pairwise(across)) > 3
        assert all(panel.bbox.contains(*end) for bar in bars for end in bar)


def test_the_arrow_of_the_saving_ends_on_the_baselines_curve():
    table = read_table(ROOT / "docs/results/llama.csv")[0]
    (axes,) = ladders.saving(Results(table, ROOT)).figure.axes
    (start, loss), (end, level) = axes.texts[0].xyann, axes.texts[0].xy
    means = table.query("stage == 'final'").pivot_table("val_loss", "tokens", "optimizer")
    assert loss == level == pytest.approx(means["adanaw"][start]) and start == means["adanaw"].last_valid_index()
    assert np.interp(np.log(end), np.log(means.index), np.log(means["adamw"])) == pytest.approx(np.log(loss))
    assert f"adamw needs {end / start:.2f}× the tokens" in axes.get_title()


TRAINED = [name for name, target in FIGURES.items() if target.experiment]
RUN = {"optimizer": "adana", "ladder": "enoki", "heads": 6, "lr": 1e-3, "val_loss": 3.5}


def saved(runs, folder):
    pd.DataFrame([RUN | run for run in runs]).to_csv(folder / "table.csv", index=False)
    return folder / "table.csv"


def redraw(name, runs, folder):
    return main(["figure", name, f"--results={saved(runs, folder)}", f"--out={folder}", f"--runs={folder}"])


def cell_texts(draw, runs, folder):
    figure = draw(Results(read_table(saved(runs, folder))[0], folder)).figure
    return {axes.get_title(): {text.get_position(): text.get_text() for text in axes.texts} for axes in figure.axes}


@pytest.mark.parametrize("name", [n for n in TRAINED if FIGURES[n].draw not in (ladders.scaling, ladders.fits)])
def test_a_figure_says_what_a_table_lacks(name, tmp_path, capsys):
    assert redraw(name, [{}], tmp_path) == 2
    assert "This figure needs" in capsys.readouterr().err
    assert not list(tmp_path.glob("*.png"))


@pytest.mark.parametrize(
    ("name", "other", "reason"),
    [
        *[(name, {"heads": 8}, "one size") for name in ("instability", "weight-decay", "clipsnr")],
        *[(name, {"batch_size": 64}, "one recipe") for name in ("kappa", "fits", "lr-laws", "loss-curves", "clipsnr")],
        ("weight-decay", {"kappa": 0.5}, "a setting that this figure hides"),
        ("clipsnr", {"omega": 1}, "a setting that this figure hides"),
    ],
)
def test_a_figure_does_not_merge_runs_that_differ(name, other, reason, tmp_path, capsys):
    run = {"kappa": 0.85, "clipsnr": 2, "omega": 4, "batch_size": 32, "steps": 100}
    assert redraw(name, [run, run | other], tmp_path) == 2
    assert reason in capsys.readouterr().err


@pytest.mark.parametrize("rival", [{"optimizer": "adamw", "heads": 8}, {"batch_size": 64}])
def test_a_recipe_without_a_multiplier_still_shows_its_losses(rival, tmp_path):
    runs = [{"optimizer": "adamw", "batch_size": 32}, {"batch_size": 32} | rival]
    assert redraw("scaling", runs, tmp_path) == 0
    assert sorted(pd.read_csv(tmp_path / "scaling.csv")["val_loss"]) == [3.5, 3.5]


def test_a_heat_map_averages_seeds_and_tells_failed_cells_from_absent_ones(tmp_path):
    runs = [
        {"omega": 1, "lr": 1e-3, "seed": 0, "val_loss": 3.0},
        {"omega": 1, "lr": 1e-3, "seed": 1, "val_loss": 3.2},
        {"omega": 2, "lr": 2e-3, "seed": 0, "val_loss": "NaN"},
        {"optimizer": "muon", "omega": 1, "seed": 0},
    ]
    assert cell_texts(grids.weight_decay, [run | {"horizon_ratio": 10} for run in runs], tmp_path) == {
        "adana, log-time decay, Ω = 10": {(0, 0): "3.100", (1, 1): "diverged"},
        "muon, constant decay": {(0, 0): "3.500"},
    }


def test_a_heat_map_stars_a_best_rate_at_the_edge_of_its_grid(tmp_path):
    losses = {0.5: [3.1, 3.2, 3.3], 0.85: [3.2, 3.0, 3.3]}
    runs = [
        {"optimizer": "dana-mk4", "kappa": kappa, "clipsnr": 2, "lr": lr, "val_loss": loss}
        for kappa in losses
        for lr, loss in zip([1e-3, 2e-3, 4e-3], losses[kappa], strict=True)
    ]
    assert cell_texts(grids.clipsnr, runs, tmp_path) == {"dana-mk4": {(0, 0): "3.100*", (1, 0): "3.000"}}


def test_recipes_are_shown_in_the_order_of_their_numbers(tmp_path):
    runs = [{"optimizer": "adamw", "batch_size": size} for size in (128, 8, 32)]
    titles = [title for title in cell_texts(ladders.scaling, runs, tmp_path) if title]
    assert titles == ["batch_size=8", "batch_size=32", "batch_size=128"]


def test_the_multiplier_tables_of_a_report_share_that_order(tmp_path):
    runs = [
        {"optimizer": optimizer, "batch_size": size, "heads": heads, "val_loss": 4 - heads / 10 - gain}
        for optimizer, gain in [("adamw", 0), ("adana", 0.05)]
        for size in (128, 8)
        for heads in (6, 8)
    ]
    assert main(["report", str(saved(runs, tmp_path)), "--baseline=adamw", f"--out={tmp_path / 'out'}"]) == 0
    sections = (tmp_path / "out" / "index.html").read_text().split("<h2")
    orders = [list(dict.fromkeys(re.findall(r"batch_size=(\d+)", text))) for text in sections if "<table" in text]
    assert len([order for order in orders if order]) >= 2
    assert all(order in ([], ["8", "128"]) for order in orders)


def test_a_ladder_figure_warns_of_a_doubtful_number(tmp_path, capsys):
    runs = [{"optimizer": "adamw", "lr": lr, "val_loss": loss} for lr, loss in [(1e-3, 3.6), (2e-3, 3.5)]]
    assert redraw("scaling", runs, tmp_path) == 0
    assert "at the edge of its grid, so may not be the best: adamw at 6 heads" in capsys.readouterr().err


def test_the_scaling_figure_draws_the_fitted_law_and_names_the_sizes(tmp_path):
    runs = [{"optimizer": "adamw", "heads": heads} for heads in (6, 8, 12, 16)]
    costs = analyse(read_table(saved(runs, tmp_path))[0], "adamw").points["cost"].sort_values()
    runs = [run | {"val_loss": 2 + cost**-0.2} for run, cost in zip(runs, costs, strict=True)]
    panel = ladders.scaling(Results(read_table(saved(runs, tmp_path))[0], tmp_path)).figure.axes[0]
    compute, loss = max((line.get_data() for line in panel.lines), key=lambda data: len(data[0]))
    assert len(compute) > 10 and loss == pytest.approx(2 + compute**-0.2, rel=1e-3)
    assert panel.child_axes[0].get_xticks() == pytest.approx(costs.tolist())
    assert panel.child_axes[0].get_xticklabels()[0].get_text() == "46M"


def test_the_best_kappa_is_the_planted_one_at_each_size(tmp_path):
    planted = {6: 0.75, 8: 0.85, 10: 0.9}
    runs = [{"optimizer": "adamw", "heads": heads, "val_loss": 4 - heads / 10} for heads in planted]
    runs += [
        {"heads": heads, "kappa": kappa, "val_loss": 3.95 - heads / 10 + (kappa - best) ** 2}
        for heads, best in planted.items()
        for kappa in (0.75, 0.8, 0.85, 0.9)
    ]
    assert redraw("best-kappa", runs, tmp_path) == 0
    drawn = pd.read_csv(tmp_path / "best-kappa.csv")
    assert drawn["kappa"].tolist() == list(planted.values()) and drawn["at_edge"].tolist() == [True, False, True]


def test_the_exponent_rises_with_the_floor_allowed_until_that_reaches_the_planted_one(tmp_path):
    runs = [{"optimizer": "adamw", "heads": heads} for heads in (6, 8, 12, 16, 24)]
    costs = analyse(read_table(saved(runs, tmp_path))[0], "adamw").points["cost"].sort_values().to_numpy()
    losses = 2 + costs**-0.2
    assert redraw("floors", [run | {"val_loss": loss} for run, loss in zip(runs, losses, strict=True)], tmp_path) == 0
    drawn = pd.read_csv(tmp_path / "floors.csv")
    bound = drawn[drawn["floor_limit"] * losses.min() < 2]
    assert len(bound) > 3 and bound["a"].tolist() == pytest.approx(bound["floor_limit"] * losses.min(), abs=1e-6)
    for row in bound.itertuples():  # given the floor, scipy can fit the rest
        law = lambda cost, e, f, a=row.a: np.log(a + e * cost**-f)  # noqa: E731
        assert row.f == pytest.approx(optimize.curve_fit(law, costs, np.log(losses), (1, 0.1))[0][1], rel=1e-3)
    assert drawn[["a", "f"]].iloc[-1].tolist() == pytest.approx([2, 0.2], rel=1e-3)


def test_each_size_has_its_own_heat_maps(tmp_path):
    runs = [{"optimizer": "adamw", "heads": heads, "omega": 1, "val_loss": 4 - heads / 10} for heads in (8, 6)]
    assert list(cell_texts(grids.weight_decay_by_size, runs, tmp_path).values()) == [
        {(0, 0): "3.400"},
        {(0, 0): "3.200"},
    ]
