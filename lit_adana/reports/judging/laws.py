"""The laws that a table's points allow, with a remark for each that they do not."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from lit_adana.analysis import runs
from lit_adana.analysis.damping import best_alpha_scales, damping_exponents
from lit_adana.analysis.loss_law import LossLaw, fit_loss_law
from lit_adana.analysis.lr_law import RateLaw, compute_lost, fit_rate_law, parabola
from lit_adana.analysis.size_data_laws import RateSizeDataLaw, SizeDataLaw, fit_rate_size_data_law, fit_size_data_law
from lit_adana.reports.judging.remarks import Remarks, named

Key = tuple[str, str]  # a context or a recipe, and a series
LossLaws = dict[str, dict[str, LossLaw]]  # by context and form

_FORMS = {
    "single": {},
    "single, no floor": {"with_floor": False},
    "broken": {"broken": True},
    "broken, no floor": {"broken": True, "with_floor": False},
}
_MOST_BUDGETS = 12


def on_ladders(points: pd.DataFrame) -> pd.DataFrame:
    """Without the recipes whose sizes and tokens are scattered, where only the laws in both make sense."""
    return points[points.groupby("recipe")["context"].transform("nunique") <= _MOST_BUDGETS]


def loss_laws(points: pd.DataFrame, remarks: Remarks) -> LossLaws:
    """Loss against cost."""
    laws: LossLaws = {}
    if score := remarks.units.score:
        remarks.skipped.append(f"Laws of the loss: a power that falls to a floor does not describe {score}.")
        return laws
    too_short: dict[str, list[str]] = {"single": [], "broken": []}
    for (context,), ladder in runs.groups(on_ladders(points[~points["outlier"]]), ["context"]):
        curves = {s: (c["cost"].to_numpy(), c["val_loss"].to_numpy()) for (s,), c in runs.groups(ladder, ["series"])}
        fitted = {form: fit_loss_law(curves, **options) for form, options in _FORMS.items()}
        laws[context] = {form: law for form, law in fitted.items() if law}
        for form, least in (("single", 3), ("broken", 5)):
            too_short[form] += [series for series, (cost, _) in curves.items() if len(cost) < least]
        for form, law in laws[context].items():
            if law.unidentified:
                text = "The data cannot identify some parameters of a loss law, so use it only to interpolate"
                remarks.warn(text, f"{', '.join(law.unidentified)} of the {named(context, form)} law")
    for (form, series), least in zip(too_short.items(), (3, 5), strict=True):
        if series:
            names = ", ".join(dict.fromkeys(series))
            remarks.skipped.append(f"The {form} loss law of {names}: it needs {least} sizes at one budget.")
    return laws


def rate_laws(points: pd.DataFrame, losses: LossLaws, remarks: Remarks) -> tuple[dict[Key, RateLaw], pd.DataFrame]:
    """Each ladder's best learning rate against the size; and each size's curvature, with the cost of a wrong rate."""
    laws, rows = {}, []
    searched = on_ladders(points)
    searched = searched[(searched["rates"] > 2) & ~searched["hole_is_best"]]
    for (context, series), own in runs.groups(searched, ["context", "series"]):
        own = own.drop_duplicates("non_embedding_params", keep="last")
        sweeps = dict(zip(own["non_embedding_params"], map(pd.Series, own["by_rate"]), strict=True))
        if law := fit_rate_law(sweeps):
            laws[context, series] = law
            if not law.offset_identified:
                remarks.warn("The data cannot identify b of a learning-rate law", named(context, series))
        exponent, floor = np.nan, 0.0
        if (single := losses.get(context, {}).get("single")) and series in single.terms:
            exponent, floor = single.terms[series]["f"], single.floor
        for size, loss in zip(own["non_embedding_params"], own["val_loss"], strict=True):
            zeta, error = parabola(sweeps[size])[0], law.interval(size)[1] / law(size) - 1 if law else np.nan
            lost = compute_lost(zeta, error, exponent, loss, floor)
            row = {"context": context, "series": series, "non_embedding_params": size}
            rows.append(row | {"curvature": zeta, "lr_uncertainty": error, "compute_lost": lost})
    if not laws:
        needed = "two sizes at one budget with three learning rates each" if "lr" in points else "the column lr"
        remarks.skip(f"Learning-rate laws: they need {needed}.")
    return laws, pd.DataFrame(rows)


def _by_series(points: pd.DataFrame) -> Iterator[tuple[Key, np.ndarray, np.ndarray, pd.DataFrame]]:
    for key, own in runs.groups(points[~points["hole_is_best"]], ["recipe", "series"]):
        yield key, own["non_embedding_params"].to_numpy(float), own["tokens"].to_numpy(float), own


def size_data_laws(points: pd.DataFrame, remarks: Remarks) -> dict[Key, SizeDataLaw]:
    laws: dict[Key, SizeDataLaw] = {}
    if remarks.units.score:
        return laws
    for key, sizes, tokens, own in _by_series(points):
        if law := fit_size_data_law(sizes, tokens, own["val_loss"].to_numpy()):
            laws[key] = law
            text = "Some runs lie far above L(N, D), as unstable ones do, and are left out of it"
            unstable = own.iloc[list(law.unstable)].to_dict("records")
            remarks.warn_at(text, unstable, f" and {{tokens:,.12g}} {remarks.units.budget}")
            if loose := [name for name in ("E", "alpha", "beta") if law.intervals[name][0] < law.values[name] / 2]:
                text = "The data cannot identify some parameters of a loss law, so use it only to interpolate"
                remarks.warn(text, f"{', '.join(loose)} of L(N, D) for {named(*key)}")
    if not laws:
        remarks.skipped.append("L(N, D): it needs seven points, over three sizes and several budgets.")
    return laws


def rate_size_data_laws(points: pd.DataFrame, remarks: Remarks) -> dict[Key, RateSizeDataLaw]:
    """From the points whose best learning rate is bracketed: the bottom of its parabola, or else the best tried."""
    laws = {}
    for key, sizes, tokens, own in _by_series(points[(points["rates"] > 2) & ~points["at_edge"]]):
        vertices = np.array([parabola(pd.Series(by_rate))[1] for by_rate in own["by_rate"]])
        if law := fit_rate_size_data_law(sizes, tokens, np.where(np.isnan(vertices), own["lr"], vertices)):
            laws[key] = law
    if not laws and "lr" in points:
        remarks.skipped.append("lr(N, D): it needs four bracketed best learning rates, over several sizes and budgets.")
    return laws


class Damping(NamedTuple):
    best_alpha_scales: pd.DataFrame
    exponents: dict[str, dict[str, tuple[float, float, float]]]  # by optimizer


def damping(points: pd.DataFrame, remarks: Remarks) -> Damping:
    exponents, tables = {}, []
    lacking = [name for name in ("kappa", "alpha_scale", "steps", "batch_size") if name not in points]
    if not lacking:
        for (optimizer,), own in runs.groups(points[points["kappa"] == 0], ["optimizer"]):
            tables.append(best := best_alpha_scales(own).assign(optimizer=optimizer))
            if best["at_edge"].any():
                text = "The best alpha_scale is at the edge of its grid, and is left out of the damping fit"
                remarks.warn(text, f"{best['at_edge'].sum()} of {len(best)} settings of {optimizer}")
            if found := damping_exponents(best):
                exponents[optimizer] = found
    if not exponents and "alpha_scale" in points:
        needed = "a best alpha_scale at kappa 0 for several steps or batches"
        remarks.skip(f"Damping exponents: they need {f'the column {lacking[0]}' if lacking else needed}.")
    return Damping(pd.concat(tables) if tables else pd.DataFrame(), exponents)


def flattened(laws: dict[Key, Any]) -> list[dict[str, Any]]:
    """Laws in size and tokens, as fits.json lists them."""
    return [
        {"series": series, "context": recipe}
        | law.values
        | {f"{name}_interval": interval for name, interval in law.intervals.items()}
        | {name: value for name, value in vars(law).items() if name not in ("values", "intervals", "unstable")}
        for (recipe, series), law in laws.items()
    ]
