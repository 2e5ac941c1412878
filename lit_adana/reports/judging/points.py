"""A table of runs to its points: each optimizer at each size and budget, at its best setting, with its cost."""

import numpy as np
import pandas as pd

from lit_adana.analysis import runs
from lit_adana.analysis.budgets import ladder_budgets
from lit_adana.analysis.compute import FLOPS_PER_PFH, FORMULAS, petaflop_hours
from lit_adana.analysis.noise import Sample, pooled_noise
from lit_adana.errors import InputError, check_choice
from lit_adana.grouping import grouped
from lit_adana.reports.judging.clock import with_typical_hours
from lit_adana.reports.judging.remarks import PointRow, Remarks

COSTS = (*FORMULAS, "given", "time")

_AGREEMENT, _SAME_BUDGET = 1.03, 0.005
_PLACE = ("heads", "total_params", "tokens")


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


def measured_points(table: pd.DataFrame, baseline: str, cost: str, remarks: Remarks) -> list[PointRow]:
    """Cheapest first. `cost` is what the multipliers compare. With several ladders, `context` names each."""
    check_choice("way to count compute", cost, COSTS)
    points = _with_ladders(with_typical_hours(runs.tuned_points(table), remarks), baseline, remarks.units.budget)
    points["pfh"] = formula_compute(points, cost if cost in FORMULAS else "chinchilla")
    if remarks.units.budget != "tokens":  # the FLOPs are then known only up to a factor
        points["pfh"] *= FLOPS_PER_PFH / 6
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

    found: list[PointRow] = points.sort_values(["cost", "series"], kind="stable").to_dict("records")
    left_out = {
        "Every run failed, so there is no result": lambda point: point["seeds"] == 0,
        "The search has not measured its winner on fresh seeds yet, so there is no result": lambda p: p["unconfirmed"],
        f"There is no value of {column.rpartition('_')[2]}, so there is no result": lambda p: not p["cost"] > 0,
    }
    _mark_failures_above(found)
    for text, applies in left_out.items():
        remarks.warn_at(text, filter(applies, found))
        found = [point for point in found if not applies(point)]
    if not found:
        raise InputError(f"The table has no result to report. {' '.join(remarks.warnings)}")
    _check_direction(found, remarks)
    _mark_outliers(found)
    _add_noise(found)
    merged = [point for point in found if point["token_spread"] > _SAME_BUDGET]
    text = "Runs whose budgets differ were merged, and their mean tokens count. A longer one may have won by its length"
    remarks.warn_at(text, merged, " ({token_spread:.1%} apart)")
    return found


def _with_ladders(points: pd.DataFrame, baseline: str, unit: str) -> pd.DataFrame:
    points = points.assign(budget=np.nan)
    for (context,), rows in runs.groups(points, ["context"]):
        is_baseline = (rows["series"] == baseline) | (rows["optimizer"] == baseline)
        budgets = ladder_budgets(rows, is_baseline if is_baseline.any() else ~is_baseline)
        points.loc[rows.index, "budget"] = budgets
        if budgets.nunique() > 1:
            prefix = f"{context}, " if context else ""
            names = [f"{float(f'{budget:.3g}'):g} {unit} a parameter" for budget in budgets]
            if unit != "tokens" and rows["total_params"].nunique() == 1:
                names = [f"{each:,.12g} {unit}" for each in rows["tokens"].groupby(budgets).transform("median")]
            points.loc[rows.index, "context"] = [prefix + name for name in names]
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


def _mark_failures_above(points: list[PointRow]) -> None:
    """Each gets the largest point of its series at which every run failed, if that is larger than itself."""
    for own in grouped(points, lambda point: (point["recipe"], point["series"])).values():
        failed = max((point for point in own if not point["seeds"]), key=lambda point: point["pfh"], default=None)
        for point in own:
            is_above = failed is not None and failed["pfh"] > point["pfh"]
            point["failed_above"] = {name: failed.get(name) for name in _PLACE} if failed and is_above else None


def _check_direction(points: list[PointRow], remarks: Remarks) -> None:
    last: dict[tuple[str, str], PointRow] = {}
    worsened = []
    for point in points:
        before = last.get(key := (point["recipe"], point["series"]))
        if before and point["total_params"] >= before["total_params"] and point["tokens"] >= before["tokens"]:
            worsened.append(point["val_loss"] > before["val_loss"])
        last[key] = point
    for point in points:
        point["worsens"] = 2 * sum(worsened) > len(worsened)
    if points[0]["worsens"]:
        remedy = "leave out --maximize" if remarks.units.score else "name it with --maximize"
        trend = "falls" if remarks.units.score else "rises"
        text = f"The loss {trend} as the runs grow. If it is meant to, every verdict here is upside down, so {remedy}"
        remarks.warn(text, f"it does in {sum(worsened)} of {len(worsened)} steps")


def _add_noise(points: list[PointRow]) -> None:
    for own in grouped(points, lambda point: point["recipe"]).values():
        samples = [Sample(point["pfh"], point["losses"], point["seed_labels"]) for point in own]
        for point, noise in zip(own, pooled_noise(samples, [point["series"] for point in own]), strict=True):
            point["noise"] = noise


def _mark_outliers(points: list[PointRow]) -> None:
    for curve in grouped(points, lambda point: (point["context"], point["series"])).values():
        odd = runs.outliers(*(np.array([point[name] for point in curve]) for name in ("pfh", "val_loss")))
        for point, is_odd in zip(curve, odd.tolist(), strict=True):
            point["outlier"] = is_odd
