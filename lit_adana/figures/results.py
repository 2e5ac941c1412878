"""What a figure is drawn from, and what it hands back."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd
from matplotlib.figure import Figure

from lit_adana.errors import InputError
from lit_adana.reports.findings import Findings
from lit_adana.storage import Records


class Drawing(NamedTuple):
    figure: Figure
    rows: list[dict[str, Any]]
    note: str = ""  # printed on the figure, after its scale and data


@dataclass
class Results:
    """An experiment's table, and the folder that holds its runs."""

    table: pd.DataFrame
    store: Path

    @cached_property
    def findings(self) -> Findings:
        optimizers = self.table["optimizer"].tolist()
        return Findings(self.table, "adamw" if "adamw" in optimizers else optimizers[0])

    def records(self, run: Any, topic: str) -> list[dict[str, Any]]:
        folder = self.store / str(run.get("run"))
        if not folder.is_dir():
            raise InputError(f"This figure needs the run's own logs, and there is no folder {folder}.")
        return Records(folder / "metrics" / f"{topic}.jsonl").read()
