"""The table of runs, and its reduction to one tuned loss for each series and size.

A table has `optimizer`, `val_loss` (NaN for a failed run), `non_embedding_params`, `total_params`
and `tokens`, and may have `lr`, `seed` and settings. A *series* is an optimizer with its options.
A *context* is the rest of the recipe: only runs of one context are compared.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

SIZE = ["non_embedding_params", "total_params", "tokens"]
OPTIONS: tuple[str, ...] = (
    "kappa",
    "omega",
    "horizon_ratio",
    "clipsnr",
    "alpha_scale",
    "delta",
    "eps",
    "decay",
    "convention",
)
OPTIONS += ("beta1", "beta2", "momentum")
CONTEXT: tuple[str, ...] = ("ladder", "head_dim", "vocab_size", "seq_len", "batch_size", "tokens_per_param", "schedule")
CONTEXT += ("warmup_fraction", "final_lr_fraction")

# The `stage` of a run in a sweep with `tune`: part of a search, or its winner on a fresh seed.
SEARCH, FINAL, SEARCH_LR_ALONE, FINAL_LR_ALONE = "search", "final", "search-lr-alone", "final-lr-alone"

_OUTLIER_RATIO, _OUTLIER_FLOOR = 3.0, 0.03


def option_columns(table: pd.DataFrame) -> list[str]:
    return [name for name in table if name in OPTIONS or name.startswith("optimizer_args.")]


def context_columns(table: pd.DataFrame) -> list[str]:
    return [name for name in table if name in CONTEXT or name.startswith(("model.", "data.", "trainer."))]


def with_labels(table: pd.DataFrame) -> pd.DataFrame:
    """Add `series` and `context`, which name only the settings that vary."""

    def labels(rows: pd.DataFrame, columns: list[str]) -> pd.Series:
        varying = [name for name in columns if rows[name].nunique(dropna=False) > 1]
        texts = [
            ", ".join(f"{name}={_shown(row[name])}" for name in varying if pd.notna(row[name]))
            for row in rows.to_dict("records")
        ]
        return pd.Series(texts, rows.index, dtype=str)

    options = pd.concat(labels(rows, option_columns(table)) for _, rows in table.groupby("optimizer"))
    series = table["optimizer"] + options.map(lambda text: text and f" ({text})").reindex(table.index)
    return table.assign(series=series, context=labels(table, context_columns(table)))


def _shown(value: Any) -> str:
    return f"{value:.12g}" if isinstance(value, float) else str(value)


def groups(table: pd.DataFrame, columns: list[str]) -> Iterator[tuple[Any, pd.DataFrame]]:
    """In order of appearance, with missing values as a group of their own."""
    return iter(table.groupby(columns, sort=False, dropna=False))


def losses_by_rate(runs: pd.DataFrame) -> pd.Series:
    """The mean loss at each learning rate of one series and size; infinite where it failed.

    Only seeds that every rate was run with count, so that repeats at one rate do not move the choice.
    """
    if "seed" in runs:
        rates_of_seed = runs.groupby("seed")["lr"].transform("nunique")
        shared = rates_of_seed == runs["lr"].nunique()
        runs = runs[shared] if shared.any() else runs
    return runs["val_loss"].fillna(np.inf).groupby(runs["lr"]).agg(lambda losses: losses.to_numpy().mean())


def tuned_points(table: pd.DataFrame) -> pd.DataFrame:
    """One row for each series and size of a labelled table, at its best learning rate.

    `val_loss` is the mean of `losses`, which has one entry for each finished seed.
    """
    points = []
    for _, runs in groups(table, ["context", "series", *SIZE]):
        by_rate = losses_by_rate(runs) if "lr" in runs else pd.Series(dtype=float)
        if np.isfinite(by_rate).any():
            runs = runs[runs["lr"] == by_rate.idxmin()]
        runs = runs.sort_values("seed", kind="stable") if "seed" in runs else runs
        losses = runs["val_loss"].dropna().to_numpy()
        point = runs.iloc[0].to_dict() | {"losses": losses, "seeds": len(losses), "failed": len(runs) - len(losses)}
        point["val_loss"] = losses.mean() if len(losses) else np.nan
        point["rates"] = len(by_rate)
        point["at_edge"] = len(by_rate) > 1 and point["lr"] in (by_rate.index.min(), by_rate.index.max())
        points.append(point)
    return pd.DataFrame(points).drop(columns="seed", errors="ignore")


def outliers(compute: np.ndarray, losses: np.ndarray) -> np.ndarray:
    """Which points of one series lie far off its robust line in log-log."""
    x, y = np.log(compute), np.log(losses)
    if len(np.unique(x)) < 4:  # too few for a line: suspect only a loss that rises with compute
        return np.array([(y[x < at] < level - _OUTLIER_FLOOR).any() for at, level in zip(x, y, strict=True)])
    line = stats.siegelslopes(y, x)
    off = np.abs(y - line.intercept - line.slope * x)
    # Scaling curves bend, so the scale is that of the worst of the other points.
    others = np.sort(off)[-2 if len(x) < 8 else -3]
    odd = off > max(_OUTLIER_RATIO * others, _OUTLIER_FLOOR)
    # An end lies off the line by that bend alone, if the curve flattens there by less than half.
    order = np.argsort(x)
    for end, three in ((order[0], order[:3]), (order[-1], order[-3:])):
        if np.diff(x[three]).all():
            earlier, later = -np.diff(y[three]) / np.diff(x[three])
            odd[end] &= not 0 < later <= earlier <= 2 * later
    return odd
