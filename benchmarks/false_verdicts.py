"""How often a report's first sentence tells identical optimizers apart, in simulated tables that have a flaw."""

import math
import re
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from benchmarks.timing import Row
from lit_adana.reports import judge

GAIN = 1.5  # of an optimizer that is better, as a token multiplier

_TABLES = 400
_BEST_LR, _NOISE, _OF_A_SEED = 0.004, 0.002, 0.002
_AROUND, _TOO_LOW = (0.002, 0.004, 0.008), (0.00025, 0.0005, 0.001)


class Side(NamedTuple):
    budgets: tuple[float, ...] = (1e8, 2e8, 4e8, 8e8)
    rates: tuple[float, ...] = _AROUND
    seeds: int = 3
    diverging: int = 0  # of its seeds, those that would have had the highest loss
    overfits: bool = False


class Study(NamedTuple):
    baseline: Side = Side()
    rival: Side = Side(budgets=(1e8, 2e8, 4e8))
    rivals: int = 1


FLAWS = {
    "None": Study(),
    "One seed": Study(Side(seeds=1), Side((4e8,), seeds=1)),
    "The baseline's rates are all too low": Study(Side(rates=_TOO_LOW)),
    "The rival's rates are all too low": Study(rival=Side((4e8,), _TOO_LOW)),
    "The baseline has two tries, and the rival twelve": Study(
        Side(rates=(0.001, 0.016)), Side((4e8,), tuple(0.001 * 1.26**step for step in range(12)))
    ),
    "The baseline has a coarse grid, and the rival a fine one": Study(
        Side(rates=(0.0007, 0.0028, 0.0112)), Side((4e8,), tuple(0.001 * 1.26**step for step in range(12)))
    ),
    "The rival's worse seeds diverge": Study(Side(seeds=8), Side((4e8,), seeds=8, diverging=5)),
    "Both overfit": Study(
        Side((1e8, 2e8, 4e8, 8e8, 16e8), overfits=True), Side((1e8, 2e8, 4e8, 8e8, 16e8), overfits=True)
    ),
    "The baseline has two distant budgets": Study(Side((1e8, 16e8)), Side((4e8,))),
    "The baseline has three distant budgets": Study(Side((1e7, 1e8, 16e8)), Side((4e8,))),
    "The baseline's budgets are four times apart": Study(Side((0.5e8, 2e8, 8e8)), Side((4e8,))),
    "The rival's run is longer than the baseline's": Study(Side((1e8, 2e8)), Side((6e8,))),
    "The best of eight rivals is named": Study(rival=Side((4e8,)), rivals=8),
}


def table_of(study: Study, seed: int, gain: float) -> pd.DataFrame:
    """The rival reaches each loss with 1/`gain` of the baseline's tokens."""
    rng, rows = np.random.default_rng(seed), []
    of_seeds = rng.normal(0, _OF_A_SEED, 100)
    names = ["rival", *(f"rival {number}" for number in range(2, study.rivals + 1))]
    for name, side, speed in [("adamw", study.baseline, 1), *((name, study.rival, gain) for name in names)]:
        for tokens in side.budgets:
            overfit = 0.6 * max(math.log2(tokens / 4e8), 0) if side.overfits else 0
            for lr in side.rates:
                mean = 3.4 + 410 / (speed * tokens) ** 0.28 + overfit + 0.02 * math.log2(lr / _BEST_LR) ** 2
                losses = mean + of_seeds[: side.seeds] + rng.normal(0, _NOISE, side.seeds)
                losses[np.argsort(-losses)[: side.diverging]] = math.nan
                run = {"optimizer": name, "params": 1e7, "tokens": tokens, "lr": lr}
                rows += [run | {"seed": number, "val_loss": loss} for number, loss in enumerate(losses)]
    return pd.DataFrame(rows)


class Shares(NamedTuple):
    different: float
    better: float


def shares_of_verdicts(study: Study, gain: float, tables: int) -> Shares:
    answers = [judge(table_of(study, seed, gain)).answer or "" for seed in range(tables)]
    verdicts = [found[1] for answer in answers if (found := re.match(r"rival(?: \d)? is (better|worse)", answer))]
    return Shares(len(verdicts) / tables, verdicts.count("better") / tables)


def rates() -> Iterator[Row]:
    for flaw, study in FLAWS.items():
        false, found = shares_of_verdicts(study, 1, _TABLES).different, shares_of_verdicts(study, GAIN, _TABLES // 8)
        yield flaw, f"identical ones told apart in {false:.1%}; a gain of {GAIN} found in {found.better:.0%}"
