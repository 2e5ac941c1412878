"""What a sweep knows of one optimizer at one size and budget, once its runs are judged."""

import math
from collections.abc import Mapping
from typing import NamedTuple

from lit_adana.reports.judging.findings import compared_points
from lit_adana.reports.judging.remarks import PointRow
from lit_adana.reports.reading.table import read_table
from lit_adana.sweeps.running.table import Table
from lit_adana.sweeps.trials.trial import Trial
from lit_adana.tables import Runs


class Reading(NamedTuple):
    """One of a point's multipliers."""

    exists: bool
    is_extrapolated: bool
    half_width: float  # of its interval, in the logarithm; NaN without one
    shares: Mapping[str, float]  # of its variance, by the `run` of each point that it rests on


class Point(NamedTuple):
    run: str  # the folder of one run of its best setting
    trial: Trial  # that run
    is_baseline: bool
    model: tuple[str, float]  # its recipe and size
    tokens: float
    compute: float
    loss: float
    seeds: int  # that finished
    failed: int
    along_sizes: Reading  # the compute multiplier
    along_budgets: Reading  # the token multiplier

    @property
    def readings(self) -> tuple[Reading, Reading]:
        return self.along_sizes, self.along_budgets


def judged_points(table: Table, baseline: str) -> list[Point]:
    runs, _ = read_table(Runs.of(table.in_order()))
    return [_point(row, table) for row in compared_points(runs, baseline)]


def _point(row: PointRow, table: Table) -> Point:
    stage = row.get("stage")
    return Point(
        run=row["run"],
        trial=table.trials[row["run"], stage if isinstance(stage, str) else ""],
        is_baseline=row["baseline"],
        model=(row["recipe"], row["total_params"]),
        tokens=row["tokens"],
        compute=row["pfh"],
        loss=row["val_loss"],
        seeds=row["seeds"],
        failed=row["failed"],
        along_sizes=_reading(row, ""),
        along_budgets=_reading(row, "token_"),
    )


def _reading(row: PointRow, kind: str) -> Reading:
    low, high = row[f"{kind}low"], row[f"{kind}high"]
    half_width = math.log(high / low) / 2 if low else math.inf
    return Reading(row[f"{kind}multiplier"] > 0, row[f"{kind}extrapolated"], half_width, row[f"{kind}shares"])
