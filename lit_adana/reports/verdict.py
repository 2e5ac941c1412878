"""From a table to its verdict, for the `report` command and for notebooks."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import pandas as pd

from lit_adana.errors import InputError
from lit_adana.reports.forecasting.back_test import back_test
from lit_adana.reports.forecasting.outlook import Outlook, outlook
from lit_adana.reports.judging import summary
from lit_adana.reports.judging.appendix import find_store
from lit_adana.reports.judging.findings import Findings, analyse
from lit_adana.reports.reading.table import read_table
from lit_adana.reports.reading.units import should_rise


@dataclass(frozen=True, repr=False)
class Verdict:
    """What `report` finds. Printing it gives the lines that the command prints."""

    _findings: Findings
    notes: list[str]  # on what was left out in reading
    _source: str
    _store: Path | None

    @property
    def answer(self) -> str | None:
        """The page's first sentence, or None if the table allows no multiplier."""
        return summary.headline(self._findings)

    @property
    def multipliers(self) -> pd.DataFrame:
        """The rows of multipliers.csv: each optimizer at each size and budget."""
        return pd.DataFrame(summary.multiplier_rows(self._findings))

    @property
    def fits(self) -> dict[str, Any]:
        """The content of fits.json."""
        return summary.fits(self._findings)

    @property
    def warnings(self) -> list[str]:
        return self._findings.warnings

    def forecast(self, **target: float | str) -> pd.DataFrame:
        """The rows of forecast.csv: what each optimizer should give in a run of `params=` and `tokens=`.

        The target may also have its `batch_size` and `seq_len`. A number that the table cannot support is NaN, and
        the row's `remark` then says which runs to add.
        """
        return pd.DataFrame(self._outlook(target).rows())

    def write(self, out: str | Path, forecast: Mapping[str, float | str] | None = None) -> Path:
        """Write the page and its files into the folder `out`, with any target's forecast. Returns the page."""
        return self._write(out, self._outlook(forecast) if forecast else None)

    def _write(self, out: str | Path, ahead: Outlook | None) -> Path:
        from lit_adana.reports.drawing.page import write_report  # which loads matplotlib

        write_report(self._findings, self.notes, self._source, Path(out), self._store, self._back_test, ahead)
        return Path(out) / "index.html"

    def _outlook(self, target: Mapping[str, float | str]) -> Outlook:
        return outlook(self._findings, target, self._back_test)

    @cached_property
    def _back_test(self) -> list[dict[str, Any]]:
        return back_test(self._findings)

    def __str__(self) -> str:
        return "\n".join(summary.terminal_lines(self._findings))

    def __repr__(self) -> str:
        warnings = [f"Warning: {warning}" for warning in self.warnings]
        return "\n".join([*filter(None, [self.answer]), str(self), *warnings])


def judge(
    results: str | Path | pd.DataFrame,
    baseline: str | None = None,
    *,
    compute: str | None = None,
    interpolation: str = "log",
    columns: Mapping[str, str] | None = None,
    assume: Mapping[str, Any] | None = None,
    tune: Sequence[str] | str = (),
    run_names: str | None = None,
    allow_untuned: bool = False,
    encoding: str | None = None,
    store: str | Path | None = None,
    maximize: str | None = None,
) -> Verdict:
    """The verdict on a CSV, a sweep's folder or a DataFrame. The keywords are the flags of `report`."""
    columns, assume = columns or {}, {name: str(value) for name, value in (assume or {}).items()}
    if both := columns.keys() & assume.keys():
        raise InputError(f"{min(both)} is given twice, by --columns and by --assume. Keep one.")
    if not maximize and should_rise(name := columns.get("val_loss", "")):
        raise InputError(
            f"{name} is named like a score, and as val_loss its lowest value would win. Pass it as --maximize or, "
            "if it should fall, put loss or error into its column's name."
        )
    tuned = [tune] if isinstance(tune, str) else tune
    source = results if isinstance(results, pd.DataFrame) else Path(results).expanduser()
    table, notes = read_table(
        source, columns, encoding, assume=assume, tune=tuned, run_names=run_names, maximize=maximize
    )
    findings = analyse(table, baseline, compute, interpolation, allow_untuned=allow_untuned)
    if isinstance(source, Path):
        return Verdict(findings, notes, source.name, Path(store) if store else find_store(source))
    return Verdict(findings, notes, "DataFrame", Path(store) if store else None)
