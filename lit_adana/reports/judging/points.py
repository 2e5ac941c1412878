"""A table of runs to its points: each optimizer at each size and budget, at its best setting, with its cost."""

from collections import defaultdict

import numpy as np
import pandas as pd

from lit_adana.analysis import runs
from lit_adana.analysis.budgets import ladder_budgets
from lit_adana.analysis.compute import FORMULAS, petaflop_hours
from lit_adana.analysis.noise import Sample, pooled_noise
from lit_adana.errors import InputError, check_choice
from lit_adana.reports.judging.clock import with_typical_hours
from lit_adana.reports.judging.remarks import Point, Remarks

COSTS = (*FORMULAS, "given", "time")

_AGREEMENT, _SAME_BUDGET = 1.03, 0.005


def formula_compute(table: pd.DataFrame, formula: str) -> pd.Series:
    """Petaflop-hours, from the sizes and the tokens."""
    attention = None
    if formula == "deepseek":
        if not {"layers", "width"} <= set(table) or table[["layers", "width"]].isna().any(axis=None):
            raise InputError("The deepseek formula needs ladder and heads, or the columns layers and width.")
        seq_len = table["seq_len"].fillna(2048) if "seq_len" in table else 2048
        attention = table["layers"].astype(float) * table["width"] * seq_len
    blocks, total, tokens = (table[name].astype(float) for name in runs.SIZE)
    if "tied_embeddings" in table:  # the head's products cost the same, though its matrix is counted once
        total = total + (total - blocks) * table["tied_embeddings"].eq(True)
    return petaflop_hours(blocks, total, tokens, formula, attention)


def measured_points(table: pd.DataFrame, baseline: str, cost: str, remarks: Remarks) -> list[Point]:
    """Cheapest first. `cost` is what the multipliers compare. With several ladders, `context` names each."""
    check_choice("way to count compute", cost, COSTS)
    points = _with_ladders(with_typical_hours(runs.tuned_points(table), remarks), baseline)
    points["pfh"] = formula_compute(points, cost if cost in FORMULAS else "chinchilla")
    column = {"given": "given_pfh", "time": "typical_hours"}.get(cost, "pfh")
    if column not in points or points[column].isna().all():
        needed = "hours, each run's training time" if cost == "time" else "flops or pfh"
        raise InputError(f"--compute {cost} needs the column {needed}. Map yours with --columns.")
    points["cost"] = points[column]
    points["cost_is_time"] = cost == "time"
    if cost == "given":
        points["pfh"] = points["cost"]
    elif cost != "time":
        _check_given_compute(points, remarks)

    found: list[Point] = points.sort_values(["cost", "series"], kind="stable").to_dict("records")
    left_out = {
        "Every run failed, so there is no result": lambda point: point["seeds"] == 0,
        "The search has not measured its winner on fresh seeds yet, so there is no result": lambda p: p["unconfirmed"],
        f"There is no value of {column.rpartition('_')[2]}, so there is no result": lambda p: not p["cost"] > 0,
    }
    for text, applies in left_out.items():
        remarks.warn_at(text, filter(applies, found))
        found = [point for point in found if not applies(point)]
    if not found:
        raise InputError(f"The table has no result to report. {' '.join(remarks.warnings)}")
    _mark_outliers(found)
    _add_noise(found)
    merged = [point for point in found if point["token_spread"] > _SAME_BUDGET]
    text = "Runs whose budgets differ were merged, and their mean tokens count. A longer one may have won by its length"
    remarks.warn_at(text, merged, " ({token_spread:.1%} apart)")
    return found


def _with_ladders(points: pd.DataFrame, baseline: str) -> pd.DataFrame:
    points = points.assign(budget=np.nan)
    for (context,), rows in runs.groups(points, ["context"]):
        is_baseline = (rows["series"] == baseline) | (rows["optimizer"] == baseline)
        budgets = ladder_budgets(rows, is_baseline if is_baseline.any() else ~is_baseline)
        points.loc[rows.index, "budget"] = budgets
        if budgets.nunique() > 1:
            prefix = f"{context}, " if context else ""
            points.loc[rows.index, "context"] = [f"{prefix}{float(f'{b:.3g}'):g} tokens a parameter" for b in budgets]
    return points


def _check_given_compute(points: pd.DataFrame, remarks: Remarks) -> None:
    """A constant factor between the table's own compute and the formula's cancels in every multiplier."""
    ratios = (points["given_pfh"] / points["pfh"]).dropna() if "given_pfh" in points else pd.Series()
    if len(ratios) and ratios.max() > _AGREEMENT * ratios.min():
        remarks.warn(
            "The table's own compute (pfh or flops) differs from the formula's, and was not used. "
            "Pass --compute given to use it",
            f"it is {ratios.min():.3g} to {ratios.max():.3g} times the formula's",
        )


def _add_noise(points: list[Point]) -> None:
    recipes = defaultdict(list)
    for point in points:
        recipes[point["recipe"]].append(point)
    for own in recipes.values():
        samples = [Sample(point["pfh"], point["losses"], point["seed_labels"]) for point in own]
        for point, noise in zip(own, pooled_noise(samples, [point["series"] for point in own]), strict=True):
            point["noise"] = noise


def _mark_outliers(points: list[Point]) -> None:
    curves = defaultdict(list)
    for point in points:
        curves[point["context"], point["series"]].append(point)
    for curve in curves.values():
        odd = runs.outliers(*(np.array([point[name] for point in curve]) for name in ("pfh", "val_loss")))
        for point, is_odd in zip(curve, odd.tolist(), strict=True):
            point["outlier"] = is_odd
