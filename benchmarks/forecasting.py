"""How often a forecast's interval holds a run of at least ten times the compute, which was hidden from it."""

import functools
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.timing import Row
from lit_adana.reports import judge
from lit_adana.reports.forecasting.back_test import held_out

ROOT = Path(__file__).parents[1]
_REACH = 10.0
# The priors were set on the first table of each pair, and on simulated ladders with other seeds.
TABLES = {
    "The paper's Enoki, used to set the method": ["lit_adana/figures/enoki_published_losses.csv"],
    "The paper's Qwen3": ["tests/samples/qwen3_published_losses.csv"],
    "Our short ladder, used to set the method": ["docs/results/cpu-python-stdlib.csv"],
    "Our other tables": [f"docs/results/{name}.csv" for name in ("tuned-scaling", "ablation", "horizon")],
}
# The logarithm of the multiplier, against that of the size over the smallest. The pilots end at 2.8.
GAINS: dict[str, Callable[[float], float]] = {
    "steady": lambda x: 0.3,
    "fading": lambda x: 0.6 * math.exp(-0.35 * x),
    "growing": lambda x: 0.1 + 0.08 * x,
    "bending": lambda x: 0.4 - 0.04 * (x - 1.5) ** 2,
}


def simulated_ladder(gain: Callable[[float], float], seed: int) -> pd.DataFrame:
    """Five pilot sizes and a hidden one, with one to three seeds, and noise from 0.03% to 0.3% of the loss."""
    rng, rows = np.random.default_rng(seed), []
    noise, seeds, exponent = 10 ** rng.uniform(-3.5, -2.5), rng.integers(1, 4), rng.uniform(0.1, 0.17)
    for name in ("adamw", "rival"):
        for size in [1, 2, 4, 8, 16, 51, *([100] if name == "adamw" else [])]:
            compute = size**2 * math.exp(gain(math.log(size)) if name == "rival" else 0)
            loss = (1.8 + 2.2 * compute**-exponent) * rng.lognormal(0, noise / 2)  # each size is tuned a little off
            point = {"optimizer": name, "params": 1e7 * size, "tokens": 2e8 * size}
            rows += [point | {"seed": each, "val_loss": loss * rng.lognormal(0, noise)} for each in range(seeds)]
    return pd.DataFrame(rows)


def back_tests(table: Path | pd.DataFrame, *, largest_only: bool = False) -> list[dict[str, Any]]:
    findings = judge(table)._findings
    hidden = [point for point in findings.rows if not point["baseline"] and not point["outlier"]]
    return held_out(findings, hidden[-1:] if largest_only else hidden, [_REACH])


def cells(tests: list[dict[str, Any]]) -> str:
    """How many intervals held, and their median half-width."""
    rows, parts = pd.DataFrame(tests), []
    for name, label in (("multiplier", "multiplier"), ("val_loss", "loss"), ("lr", "lr")):
        if name in rows:
            own = rows.dropna(subset=name)
            width = (own[f"{name}_high"] / own[f"{name}_low"]).median() ** 0.5 - 1
            parts.append(f"{label} {own[f'{name}_covered'].sum()} of {len(own)}, ±{width:.{1 if width < 0.1 else 0}%}")
    return "; ".join(parts)


def on_tables() -> Iterator[Row]:
    for label, paths in TABLES.items():
        yield label, cells([test for path in paths for test in back_tests(ROOT / path)])


def on_simulations(seeds: range = range(1000, 1050)) -> Iterator[Row]:
    for name, gain in GAINS.items():
        ladders = map(functools.partial(simulated_ladder, gain), seeds)
        yield f"Simulated, {name}", cells([test for each in ladders for test in back_tests(each, largest_only=True)])


def coverage() -> Iterator[Row]:
    yield from on_tables()
    yield from on_simulations()
