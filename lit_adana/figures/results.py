"""What a figure is drawn from, and what it hands back."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from lit_adana.analysis.intervals import paired_contrast
from lit_adana.analysis.noise import Sample
from lit_adana.analysis.runs import SIZE
from lit_adana.errors import InputError
from lit_adana.reports.judging.findings import Findings, analyse
from lit_adana.reports.judging.remarks import PointRow
from lit_adana.storage import Records


class Drawing(NamedTuple):
    figure: Figure
    rows: list[dict[str, Any]]
    note: str = ""  # printed on the figure, after its scale and data
    warnings: Sequence[str] = ()


@dataclass
class Results:
    """An experiment's table, and the folder that holds its runs."""

    table: pd.DataFrame
    store: Path

    @cached_property
    def findings(self) -> Findings:
        optimizers = self.table["optimizer"].tolist()
        return analyse(self.table, "adamw" if "adamw" in optimizers else optimizers[0])

    def require(self, *columns: str) -> None:
        if missing := [name for name in columns if name not in self.table]:
            raise InputError(f"This figure needs columns that the table lacks: {', '.join(missing)}.")

    def require_one_recipe(self) -> None:
        """For a figure that would otherwise join runs which cannot be compared."""
        if len(contexts := self.findings.contexts) > 1:
            raise InputError(f"This figure shows one recipe. Keep the rows of one of: {'; '.join(contexts)}.")

    def require_one_size(self) -> None:
        if self.table["context"].nunique() > 1:
            self.require_one_recipe()
        if (count := len(self.table[SIZE].drop_duplicates())) > 1:
            raise InputError(f"This figure shows one size and budget, and the table has {count}. Keep the rows of one.")

    def records(self, run: Any, topic: str) -> list[dict[str, Any]]:
        self.require("run")
        folder = self.store / str(run["run"])
        if not folder.is_dir():
            raise InputError(f"This figure needs the run's own logs, and there is no folder {folder}.")
        return Records(folder / "metrics" / f"{topic}.jsonl").read()


def loss_saved(better: list[PointRow], worse: list[PointRow]) -> tuple[float, float, float, int]:
    """The losses of `worse` less those of `better`, the ends of its 95% interval, and the count of shared seeds."""
    samples = [Sample(point["pfh"], point["losses"], point["seed_labels"]) for point in better + worse]
    return paired_contrast(samples, [point["noise"] for point in better + worse], [-1] * len(better) + [1] * len(worse))
