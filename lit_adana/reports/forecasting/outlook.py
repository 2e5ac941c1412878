"""A table's forecasts for one target, as rows and sentences."""

import math
from collections.abc import Iterator, Mapping
from typing import Any, NamedTuple

from lit_adana.reports.forecasting.forecast import QUANTITIES, Forecast, forecasts
from lit_adana.reports.forecasting.target import Target, read_target
from lit_adana.reports.judging.findings import Findings
from lit_adana.reports.judging.remarks import named


class Outlook(NamedTuple):
    findings: Findings
    target: Target
    forecasts: list[Forecast]

    @property
    def heading(self) -> str:
        largest, units = self.findings.rows[-1], self.findings.units
        return (
            f"Forecast for {self.target.described(units)}, which is {_times(self.target, largest)} times the "
            "compute of the table's largest run"
        )

    def rows(self) -> list[dict[str, Any]]:
        """Those of forecast.csv."""
        rows = []
        for found in self.forecasts:
            row: dict[str, Any] = {"optimizer": found.series}
            for name in QUANTITIES:
                three = found.estimates.get(name, (math.nan,) * 3)
                row |= dict(zip((name, f"{name}_low", f"{name}_high"), three, strict=True))
            row |= {"remark": " ".join(found.remarks), "measure": self.measure(found), "recipe": found.recipe}
            rows.append(row)
        return rows

    def lines(self) -> Iterator[str]:
        yield f"{self.heading}:"
        for found in self.forecasts:
            forms = {"multiplier": (self.measure(found), ".2f"), "val_loss": ("loss", ".3f"), "lr": ("lr", ".2g")}
            numbers = [
                f"{label} {with_interval(found.estimates[name], form)}"
                for name, (label, form) in forms.items()
                if name in found.trends
            ]
            said = [f"{', '.join(numbers)}.", *found.remarks] if numbers else found.remarks
            yield f"  {named(found.recipe, found.series)}: {' '.join(said)}"

    def measure(self, found: Forecast) -> str:
        """Which multiplier it is."""
        if "multiplier" not in found.trends:
            return ""
        along_sizes = "time multiplier" if self.findings.formula == "time" else "compute multiplier"
        return self.findings.units.multiplier_name if found.kind else along_sizes


def outlook(findings: Findings, target: Mapping[str, Any], back_test: list[dict[str, Any]]) -> Outlook:
    wanted = read_target(target, findings.rows, findings.units)
    found = forecasts(findings.rows, wanted, findings.units, findings.table)
    for each in found:
        tests = [row for row in back_test if (row["optimizer"], row["recipe"]) == (each.series, each.recipe)]
        if "multiplier" in each.trends and not all(row["multiplier_covered"] for row in tests):
            each.remarks.append("Its largest run fell outside the forecast from its smaller ones, so trust this less.")
        if "multiplier" in each.trends and not wanted.batch_size:
            each.remarks.append("This holds at the pilots' batch size.")
    return Outlook(findings, wanted, found)


def with_interval(three: tuple[float, ...], form: str) -> str:
    value, low, high = (format(each, form) for each in three)
    return f"{value} ({low} to {high})"


def _times(target: Target, point: Mapping[str, Any]) -> str:
    times = target.params * target.tokens / (point["total_params"] * point["tokens"])
    return f"{float(f'{times:.2g}'):,.12g}"
