"""The table of runs, and its reduction to one tuned loss for each series and size.

A table has `optimizer`, `val_loss` (NaN for a failed run), `non_embedding_params`, `total_params`
and `tokens`, and may have `lr`, `seed` and settings. A *series* is an optimizer with its options.
A *context* is the rest of the recipe: only runs of one context are compared. A *recipe* is a
context without its token budget.
"""

from collections.abc import Iterator
from operator import itemgetter
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import is_numeric_dtype
from scipy import stats

from lit_adana.analysis.budgets import SAME_TOKENS, clusters
from lit_adana.analysis.selection import best_of
from lit_adana.grouping import grouped

SIZE = ["non_embedding_params", "total_params", "tokens"]
_OPTIONS = ("kappa", "omega", "horizon_ratio", "clipsnr", "alpha_scale", "delta", "eps", "decay", "convention")
_CONTEXT = ("ladder", "head_dim", "vocab_size", "seq_len", "batch_size", "tokens_per_param", "schedule")
OPTIONS = (*_OPTIONS, "beta1", "beta2", "momentum")
CONTEXT = (*_CONTEXT, "warmup_fraction", "final_lr_fraction")
# Tables often record these for each size or optimizer. They tell runs apart only where one size has several values.
UNLABELLED_UNLESS_SWEPT = (*OPTIONS[len(_OPTIONS) :], *CONTEXT[len(_CONTEXT) :])

# A number among these, such as a width, may only follow the size. The second are the axes of a sweep's command.
NETWORK_ARGUMENT, SETTING = "model.network_args.", "setting."

_BUDGETS = ("tokens_per_param", "model.tokens_per_param", "trainer.max_steps")
_OUTLIER_RATIO, _OUTLIER_FLOOR = 3.0, 0.03


def option_columns(table: pd.DataFrame) -> list[str]:
    return [name for name in table if name in OPTIONS or name.startswith("optimizer_args.")]


def context_columns(table: pd.DataFrame) -> list[str]:
    return [name for name in table if name in CONTEXT or name.startswith(("model.", "data.", "trainer.", SETTING))]


def tuned_columns(table: pd.DataFrame) -> list[str]:
    """The settings of which the best is taken. The column `tuned` lists their names."""
    listed = {name for names in table.get("tuned", pd.Series()).dropna().unique() for name in names.split()}
    return [name for name in table if name in listed]


def with_labels(table: pd.DataFrame) -> pd.DataFrame:
    """Add `series`, `context` and `recipe`, which name only the settings that vary and are not tuned."""
    tuned = tuned_columns(table)

    def tells_apart(name: str) -> bool:
        if name in UNLABELLED_UNLESS_SWEPT and name not in tuned:
            return table.groupby(["optimizer", *SIZE])[name].nunique().max() > 1
        if name.startswith((NETWORK_ARGUMENT, SETTING)) and name not in tuned and is_numeric_dtype(table[name]):
            return table.groupby(SIZE if name.startswith(SETTING) else SIZE[:2])[name].nunique().max() > 1
        return name not in tuned

    def labels(rows: pd.DataFrame, columns: list[str]) -> pd.Series:
        varying = [name for name in columns if rows[name].nunique(dropna=False) > 1]
        records = rows[varying].to_dict("records") if varying else [{}] * len(rows)
        texts = [
            ", ".join(f"{name.removeprefix(SETTING)}={_shown(row[name])}" for name in row if pd.notna(row[name]))
            for row in records
        ]
        return pd.Series(texts, rows.index, dtype=str)

    own, shared = (list(filter(tells_apart, columns(table))) for columns in (option_columns, context_columns))
    options = pd.concat(labels(rows, own) for _, rows in table.groupby("optimizer"))
    series = table["optimizer"] + options.map(lambda text: text and f" ({text})").reindex(table.index)
    recipe = labels(table, [name for name in shared if name not in _BUDGETS])
    return table.assign(series=series, context=labels(table, shared), recipe=recipe)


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
    """One row for each series, size and budget of a labelled table, at its best learning rate and tuned settings.

    `val_loss` is the mean of `losses`, which has one entry for each finished seed. `selection.best_of`
    describes the other columns. `horizon` is the tokens, with differences from rounding taken out.
    """
    at_size = table.groupby(SIZE[:2])["tokens"]
    table = table.assign(horizon=at_size.transform(lambda tokens: clusters(tokens.to_numpy(float), SAME_TOKENS)))
    alike = grouped(table.to_dict("records"), itemgetter("context", "series", *SIZE[:2], "horizon"))
    tuned = tuned_columns(table)
    return pd.DataFrame([best_of(runs, tuned) for runs in alike.values()])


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
