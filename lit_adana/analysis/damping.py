"""How the best α̃ of undamped momentum (κ = 0) scales: α̃ ∝ T^(−κ)·batch^η."""

import numpy as np
import pandas as pd

from lit_adana.analysis.fitting import least_squares
from lit_adana.analysis.lr_law import parabola
from lit_adana.analysis.runs import groups


def best_alpha_scales(points: pd.DataFrame) -> pd.DataFrame:
    """The best `alpha_scale` for each size, `steps` and `batch_size` of tuned points."""
    rows, keys = [], ["non_embedding_params", "steps", "batch_size"]
    for key, runs in groups(points, keys):
        losses = runs["val_loss"].fillna(np.inf).groupby(runs["alpha_scale"]).min()
        if len(losses) > 1 and np.isfinite(losses).any():
            best, vertex = losses.idxmin(), parabola(losses)[1]
            inside = losses.index.min() < vertex < losses.index.max()
            at_edge = best in (losses.index.min(), losses.index.max())
            rows.append(
                dict(zip(keys, key, strict=True)) | {"alpha_scale": vertex if inside else best, "at_edge": at_edge}
            )
    return pd.DataFrame(rows, columns=[*keys, "alpha_scale", "at_edge"])


def damping_exponents(best: pd.DataFrame) -> dict[str, tuple[float, float, float]]:
    """κ and η, each with its 95% interval, where the horizon or the batch varies on its own."""
    best = best[~best["at_edge"].astype(bool)]
    axes = {"kappa": -np.log(best["steps"].to_numpy(float)), "eta": np.log(best["batch_size"].to_numpy(float))}
    axes = {name: x for name, x in axes.items() if len(np.unique(x)) > 1}
    design = np.column_stack([np.ones(len(best)), *axes.values()])
    if not axes or np.linalg.matrix_rank(design) < design.shape[1]:
        return {}
    slopes, margins = least_squares(design, np.log(best["alpha_scale"].to_numpy(float)))
    return {name: (s, s - m, s + m) for name, s, m in zip(axes, slopes[1:].tolist(), margins[1:].tolist(), strict=True)}
