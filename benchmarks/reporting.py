"""The `report` command on large tables, from the start of its process to its end."""

import itertools
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.timing import Row, seconds
from lit_adana.reports import judge
from lit_adana.reports.forecasting.back_test import back_test
from lit_adana.tables import Runs


def _study(optimizers: int, sizes: int, rates: int, seeds: int) -> list[dict[str, object]]:
    rng, rows = np.random.default_rng(0), []
    grid = range(optimizers), np.geomspace(2e7, 2e9, sizes).round(), (20, 40, 80, 160), range(rates), range(seeds)
    for optimizer, size, ratio, rate, seed in itertools.product(*grid):
        lr, tokens = 3e-3 * 2 ** (6 * rate / rates - 3), ratio * size
        loss = 1.7 + 400 / size**0.34 + 410 / (tokens * (1 + optimizer / 20)) ** 0.28
        loss += 0.02 * np.log(lr / (3e-3 * (size / 2e8) ** -0.2)) ** 2 + rng.normal(0, 0.003)
        name = f"rival-{optimizer}" if optimizer else "adamw"
        rows.append({"optimizer": name, "params": size, "tokens": tokens, "lr": lr, "seed": seed, "val_loss": loss})
    return rows


def _report_seconds(rows: list[dict[str, object]], *flags: str) -> float:
    with tempfile.TemporaryDirectory() as folder:
        Runs.of(rows).write(Path(folder, "results.csv"))
        command = [sys.executable, "-m", "lit_adana", "report", folder, "--out", folder, *flags]
        return seconds(lambda: subprocess.run(command, check=True, capture_output=True))


def large_tables() -> Iterator[Row]:
    small, large = _report_seconds(_study(10, 5, 5, 2)), _report_seconds(_study(10, 10, 25, 5))
    yield "`report` on 2,000 runs (10 optimizers, 5 sizes, 4 budgets)", f"{small:.1f} s"
    yield "On 50,000 runs (10 sizes), over that", f"{large / small:.1f}×"
    rows, ahead = _study(10, 10, 5, 5), ("--forecast", "params=20B", "tokens=2T")
    without, both = _report_seconds(rows), _report_seconds(rows, *ahead)
    findings = judge(pd.DataFrame(rows))._findings
    back_testing = seconds(lambda: back_test(findings))  # which every report does
    yield (
        "On 10,000 runs, with a forecast and the back-test over without both",
        f"{both / (without - back_testing):.2f}×",
    )
