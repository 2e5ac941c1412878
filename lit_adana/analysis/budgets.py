"""Sorting runs into ladders by their token budget. Loss against compute is one curve only within a ladder."""

import numpy as np
import pandas as pd

SAME_TOKENS = 1.03  # rounding to whole batches moves a budget this much
_SAME_LADDER = 1.1
_SMOOTH_LADDER = 1.35


def clusters(values: np.ndarray, span: float) -> np.ndarray:
    """Each value's cluster, named by its median. The values of a cluster lie within the factor `span`."""
    distinct = np.unique(values)
    named = np.empty(len(distinct))
    parts = [slice(0, len(distinct))] if len(distinct) else []
    while parts:
        part = parts.pop()
        members = distinct[part]
        if members[-1] <= span * members[0]:
            named[part] = np.median(members)
        else:  # at the widest gap, so that neighbours stay together
            cut = part.start + 1 + int(np.argmax(members[1:] / members[:-1]))
            parts += [slice(part.start, cut), slice(cut, part.stop)]
    return named[np.searchsorted(distinct, values)]


def ladder_budgets(points: pd.DataFrame, is_reference: pd.Series) -> pd.Series:
    """The tokens a parameter that name each point's ladder.

    A ladder usually keeps that ratio fixed. But if the reference points have one budget at each size
    and it follows a power of the size, as when all sizes get the same tokens, those form one ladder.
    """
    tokens, sizes = points["tokens"].to_numpy(float), points["total_params"].to_numpy(float)
    by_total = clusters(tokens / sizes, _SAME_LADDER**2)
    by_blocks = clusters(tokens / points["non_embedding_params"].to_numpy(float), _SAME_LADDER**2)
    budgets = by_blocks if len(set(by_blocks)) < len(set(by_total)) else by_total
    reference = is_reference.to_numpy()
    if len(set(budgets[reference])) > 1 and (on_path := _on_one_path(sizes, tokens, reference)).any():
        budgets[on_path] = np.median((tokens / sizes)[reference])
    return pd.Series(budgets, points.index)


def _on_one_path(sizes: np.ndarray, tokens: np.ndarray, reference: np.ndarray) -> np.ndarray:
    x, y = np.log(sizes), np.log(tokens)
    at_size = pd.Series(y[reference]).groupby(x[reference])
    path = at_size.mean()
    if len(path) < 2 or (at_size.max() - at_size.min()).max() > np.log(SAME_TOKENS):
        return np.zeros(len(x), bool)
    line = np.polyfit(path.index, path, 1)
    off_line = path.to_numpy() - np.polyval(line, path.index)
    if np.abs(off_line).max() > np.log(_SMOOTH_LADDER):
        return np.zeros(len(x), bool)
    return np.abs(y - np.polyval(line, x) - np.interp(x, path.index, off_line)) <= np.log(_SAME_LADDER)
