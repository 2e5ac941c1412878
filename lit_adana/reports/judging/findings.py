"""Every analysis that a table allows, as plain results."""

import re
from dataclasses import dataclass
from typing import Any

import pandas as pd

from lit_adana.analysis.lr_law import RateLaw
from lit_adana.analysis.selection import FINAL_LR_ALONE, SEARCH_LR_ALONE
from lit_adana.analysis.size_data_laws import RateSizeDataLaw, SizeDataLaw
from lit_adana.errors import unknown
from lit_adana.reports.judging import laws
from lit_adana.reports.judging.comparison import Options, compared
from lit_adana.reports.judging.points import measured_points
from lit_adana.reports.judging.remarks import PointRow, Remarks
from lit_adana.reports.judging.tuning import Tuning, describe_tuning, warn_of_tuning
from lit_adana.reports.reading.units import Units

_LR_ALONE = ("multiplier", "low", "high", "token_multiplier", "token_low", "token_high", "val_loss")


@dataclass(frozen=True)
class Findings:
    table: pd.DataFrame
    baseline: str | None  # None for a table of one optimizer, which has nothing to be compared with
    formula: str
    points: pd.DataFrame  # each optimizer at each size and budget, with its multipliers
    rows: list[PointRow]  # the same, cheapest first
    tuning: list[Tuning]
    loss_laws: laws.LossLaws
    rate_laws: dict[laws.Key, RateLaw]
    sensitivity: pd.DataFrame
    size_data_laws: dict[laws.Key, SizeDataLaw]
    rate_size_data_laws: dict[laws.Key, RateSizeDataLaw]
    damping: laws.Damping
    warnings: list[str]
    skipped: list[str]
    options: Options
    units: Units

    @property
    def contexts(self) -> list[str]:
        """In the order they are shown: a batch of 32 before one of 128."""
        return sorted(self.points["context"].unique(), key=by_numbers)


def by_numbers(text: str) -> list[str | float]:
    parts = re.split(r"([0-9]+(?:\.[0-9]+)?)", text)
    return [float(part) if index % 2 else part for index, part in enumerate(parts)]


def analyse(
    table: pd.DataFrame,
    baseline: str | None = None,
    formula: str | None = None,
    interpolation: str = "log",
    *,
    allow_untuned: bool = False,
) -> Findings:
    """A labelled table against `baseline`: an optimizer or one series of it, by default adamw.

    The cost is by default Chinchilla's formula or, for a user's own network, the FLOPs that were counted on it.
    """
    formula = formula or _usual_cost(table)
    remarks = Remarks(Units.of(table))
    options = Options(_find_baseline(table, baseline), interpolation, allow_untuned)
    rows = multipliers(table, options, formula, remarks)
    points = pd.DataFrame(rows)
    loss_laws = laws.loss_laws(points, remarks)
    rate_laws, sensitivity = laws.rate_laws(points, loss_laws, remarks)
    return Findings(
        table,
        None if points["baseline"].all() else options.baseline,
        formula,
        points,
        rows,
        describe_tuning(rows),
        loss_laws,
        rate_laws,
        sensitivity,
        laws.size_data_laws(points, remarks),
        laws.rate_size_data_laws(points, remarks),
        laws.damping(points, remarks),
        remarks.warnings,
        remarks.skipped,
        options,
        remarks.units,
    )


def compared_points(table: pd.DataFrame, baseline: str | None) -> list[PointRow]:
    """The points of `analyse`, without its laws."""
    return multipliers(table, Options(_find_baseline(table, baseline)), _usual_cost(table), Remarks(Units.of(table)))


def _usual_cost(table: pd.DataFrame) -> str:
    return "given" if "counted_flops" in table and table["counted_flops"].eq(True).any() else "chinchilla"


def multipliers(table: pd.DataFrame, options: Options, formula: str, remarks: Remarks) -> list[PointRow]:
    """The points of the fully tuned runs. Those of a sweep's search of the lr alone are added as `lr_alone_…`."""
    is_lr_alone = table.get("stage", pd.Series("", table.index)).isin([SEARCH_LR_ALONE, FINAL_LR_ALONE])
    main = table if is_lr_alone.all() else table[~is_lr_alone]
    rows = compared(measured_points(main, options.baseline, formula, remarks), options, remarks)
    warn_of_tuning(rows, remarks)
    if "lr" in main:
        has_rates = main.groupby(["context", "series", "total_params", "tokens"])["lr"].transform("count") > 0
        unrated = main[has_rates & main["lr"].isna()].to_dict("records")
        remarks.warn_at("A run without its lr was passed over for those that have one", unrated)
    if len(main) == len(table) or not (table["stage"].eq(FINAL_LR_ALONE) & table["val_loss"].notna()).any():
        return rows

    def key(point: PointRow) -> tuple[Any, ...]:
        return point["context"], point["series"], point["total_params"]

    unsaid = Remarks(remarks.units)
    alone = compared(measured_points(table[is_lr_alone], options.baseline, formula, unsaid), options, unsaid)
    beside = {key(point): {f"lr_alone_{name}": point[name] for name in _LR_ALONE} for point in alone}
    return [row | beside.get(key(row), {}) for row in rows]


def _find_baseline(table: pd.DataFrame, wanted: str | None) -> str:
    optimizers = table["optimizer"].unique()
    known = {name.casefold(): name for name in [*table["series"].unique(), *optimizers]}
    wanted = wanted or (optimizers[0] if len(optimizers) == 1 else "adamw")
    if wanted.casefold() not in known:
        raise unknown("baseline", wanted, optimizers)
    return known[wanted.casefold()]
