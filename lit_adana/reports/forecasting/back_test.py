"""Hiding a table's largest runs, and forecasting them from the rest."""

from collections.abc import Sequence
from typing import Any

from lit_adana.reports.forecasting.forecast import Forecast, forecasts
from lit_adana.reports.forecasting.target import Target
from lit_adana.reports.judging.comparison import compared
from lit_adana.reports.judging.findings import Findings
from lit_adana.reports.judging.remarks import PointRow, Remarks

REACHES = (10.0, 3.0, 1.5)  # how many times the largest compute that is left, from the most telling test on


def back_test(findings: Findings) -> list[dict[str, Any]]:
    """Each rival's largest point, from as far away as the table has the sizes for."""
    largest = {(p["recipe"], p["series"]): p for p in findings.rows if not p["baseline"] and not p["outlier"]}
    return held_out(findings, list(largest.values()), REACHES)


def held_out(findings: Findings, hidden: Sequence[PointRow], reaches: Sequence[float]) -> list[dict[str, Any]]:
    """A row for each point that can be forecast without the runs that cost more than its own over one of `reaches`."""
    rows = (_first_test(findings, point, reaches) for point in hidden)
    return [row for row in rows if row]


def _first_test(findings: Findings, point: PointRow, reaches: Sequence[float]) -> dict[str, Any] | None:
    recipe = [other for other in findings.rows if other["recipe"] == point["recipe"]]
    both_sides = [other for other in recipe if other["baseline"] or other["series"] == point["series"]]
    for reach in reaches:
        cheaper = [other for other in both_sides if other["cost"] <= point["cost"] / reach]
        if sum(not other["baseline"] for other in cheaper) < 2:
            continue
        left = compared(cheaper, findings.options, Remarks())  # anew, so that none is read off a hidden run
        for found in forecasts(left, Target(point["total_params"], point["tokens"]), findings.units):
            if "multiplier" in found.trends and point[f"{found.kind}multiplier"] > 0:
                return _row(point, found)
    return None


def _row(point: PointRow, found: Forecast) -> dict[str, Any]:
    row = {"optimizer": point["series"], "recipe": point["recipe"], "params": point["total_params"]}
    row |= {"tokens": point["tokens"], "times_the_compute": point["cost"] / found.points[-1]["cost"]}
    for name, (value, low, high) in found.estimates.items():
        measured = point[f"{found.kind}multiplier" if name == "multiplier" else name]
        row |= {name: value, f"{name}_low": low, f"{name}_high": high, f"{name}_measured": measured}
        row[f"{name}_covered"] = bool(low <= measured <= high)
    return row
