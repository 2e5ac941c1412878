"""Figures and tables that can go into a paper as they are."""

import itertools
import re

import numpy as np
import pandas as pd
import pytest
from matplotlib.colors import to_rgb
from support import ROOT

from lit_adana.analysis.selection import best_of
from lit_adana.reports import judge
from lit_adana.reports.drawing import plots, style

# Viénot, Brettel and Mollon (1999), on linear RGB: sight without the red cones, and without the green ones.
COLOUR_BLIND = (
    [[0.11238, 0.88762, 0], [0.11238, 0.88762, 0], [0.00401, -0.00401, 1]],
    [[0.29275, 0.70725, 0], [0.29275, 0.70725, 0], [-0.02234, 0.02234, 1]],
)


def test_each_figure_is_a_pdf_of_a_columns_width_with_real_text_and_the_table_is_latex(tmp_path):
    rows = [
        {"optimizer": name, "params": size, "tokens": 20 * size, "val_loss": 9 * (gain * size) ** -0.1}
        for name, gain in (("adamw", 1), ("my_opt & 5%", 1.2))
        for size in (1e6, 4e6)
    ]
    judge(pd.DataFrame(rows)).write(tmp_path)
    pictures = list((tmp_path / "figures").glob("*.png"))
    assert len(pictures) == 2
    for content in (picture.with_suffix(".pdf").read_bytes() for picture in pictures):
        assert re.search(rb"/MediaBox \[ 0 0 234 ", content) and b"/ToUnicode" in content and b"/Type3" not in content
    table = (tmp_path / "multipliers.tex").read_text()
    assert re.search(r"my\\_opt \\& 5\\% & 4,000,000 & 80,000,000 & \d\.\d{3} & \d\.\d{3} & compute & 1.44", table)
    assert r"\caption{Multipliers over adamw" in table and r"\label{tab:multipliers}" in table


@pytest.mark.parametrize("seed", range(12))
def test_a_log_axis_of_any_span_has_a_few_true_labels_that_do_not_touch(seed):
    rng = np.random.default_rng(seed)
    low = 10 ** rng.uniform(-12, 12)
    with style.styled(printed=True):
        figure, (axes,) = style.panels(size=style.COLUMN)
        axes.set(xscale="log", xlim=(low, low * 10 ** (10 ** rng.uniform(-1.3, 1))))
        style.readable_ticks(figure)
        figure.draw_without_rendering()
    labels = axes.get_xticklabels(which="both")
    assert 3 <= len(labels) <= 6
    assert all(a.get_window_extent().x1 < b.get_window_extent().x0 for a, b in itertools.pairwise(labels))
    for label in labels:
        text = re.sub(r"10\^\{(.*)\}", r"e\1", label.get_text().strip("$").replace("{×}", ""))
        text = re.sub("[kMBT]", lambda unit: f"e{3 + 3 * 'kMBT'.index(unit[0])}", re.sub("^e", "1e", text))
        assert float(text) == pytest.approx(label.get_position()[0], rel=1e-9, abs=0)


def test_an_axis_whose_values_differ_by_rounding_alone_is_widened_around_them():
    figure, (axes,) = style.panels()
    axes.set(xscale="log", xlim=(1.72, 1.72 * (1 + 4e-15)))
    style.readable_ticks(figure)
    assert axes.get_xlim() == pytest.approx((0.86, 3.44)) and len(axes.get_xticklabels()) >= 3


def test_an_optimizer_keeps_its_colour_beside_others():
    names = ["adamw", "muon", "lion", "sophia", "mine"]
    together = style.series_styles(zip(names, names, strict=True))
    assert all(style.series_styles([(name, name)])[name]["color"] == together[name]["color"] for name in names)


@pytest.mark.parametrize("sight", COLOUR_BLIND)
def test_the_main_optimizers_colours_stay_apart_for_the_colour_blind(sight):
    def least_distance(colours):
        seen = (np.array(list(map(to_rgb, colours))) ** 2.2 @ np.transpose(sight)).clip(0) ** (1 / 2.2)
        return min(np.linalg.norm(a - b) for a, b in itertools.combinations(seen, 2))

    names = ["adamw", "adana", "adanaw", "muon", "muon-dana", "muon-danaw", "ademamix"]
    assert least_distance(map(style.colour, names)) > 0.14 > least_distance(f"C{index}" for index in range(7))


def test_smoothing_removes_noise_and_moves_no_trend():
    line, noise = np.linspace(5, 2, 480), np.random.default_rng(0).normal(0, 0.1, 480)
    assert plots.smoothed(pd.Series(line)).tolist() == pytest.approx(line)
    assert (plots.smoothed(pd.Series(line + noise)) - line).std() < 0.03


@pytest.mark.parametrize("ends", [(1_790_000, 1_797_000), (0.00381, 0.00394), (1.1e-7, 1.9e-7), (90, 750), (1, 1e9)])
def test_tick_labels_never_touch(ends):
    with style.styled(printed=True):
        figure, (axes,) = style.panels(size=style.COLUMN)
        axes.set(xscale="log", xlim=ends, ylabel="loss")
        style.readable_ticks(figure)
        figure.draw_without_rendering()
        boxes = [label.get_window_extent() for label in axes.get_xticklabels()]
    assert len(boxes) >= 2 and all(left.x1 + 2 < right.x0 for left, right in itertools.pairwise(boxes))


def test_a_settings_curve_has_only_runs_that_are_otherwise_alike():
    tried = [(1, 0.9, 2.3), (2, 0.9, 2.2), (4, 0.9, 2.25), (2, 0.8, 2.1), (8, 0.8, 2.15)]
    runs = [{"lr": 0.1, "omega": omega, "beta1": beta, "val_loss": loss, "tokens": 1} for omega, beta, loss in tried]
    assert best_of(runs, ["omega", "beta1"])["sections"] == {
        "omega": {1: 2.3, 2: 2.2, 4: 2.25},
        "beta1": {0.9: 2.2, 0.8: 2.1},
    }


def test_the_best_optimizer_comes_first_and_the_batch_is_named():
    verdict = judge(ROOT / "docs/results/llama.csv")
    assert verdict.answer.startswith("from-adamw is better") and "with a batch of 512 tokens," in verdict.answer
    assert str(verdict).startswith("from-adamw [trainer.max_steps=5000]")
