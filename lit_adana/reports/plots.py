"""The plots of a report, which the figures reuse. Each draws one context on the axes it is given."""

from typing import Any

import numpy as np
import pandas as pd

from lit_adana.analysis.runs import groups
from lit_adana.reports.findings import Findings
from lit_adana.reports.style import literal, plain_numbers, series_styles, short_counts

COMPUTE = "compute (petaflop-hours)"
LOSS = "validation loss (nats a token)"
SIZE = "non-embedding parameters"


def _series(table: pd.DataFrame, findings: Findings, context: str) -> list[tuple[str, pd.DataFrame, dict[str, Any]]]:
    styles = series_styles(zip(findings.points["series"], findings.points["optimizer"], strict=True))
    rows = table[table["context"] == context].sort_values("series", kind="stable")
    return [(name, points, styles[name]) for (name,), points in groups(rows, ["series"])]


def _mark_outliers(axes: Any, points: pd.DataFrame, column: str, style: dict[str, Any]) -> None:
    odd = points[points["outlier"]]
    axes.plot(odd["pfh"], odd[column], "x", color=style["color"], markersize=8)


def losses(axes: Any, findings: Findings, context: str, form: str | None = None) -> None:
    """The tuned losses, joined by lines or, with `form`, under that fitted law. A cross is an outlier."""
    law = findings.loss_laws.get(context, {}).get(form or "")
    for name, points, style in _series(findings.points, findings, context):
        sound = points[~points["outlier"]]
        axes.plot(sound["pfh"], sound["val_loss"], **style | ({"linestyle": ""} if law else {}))
        _mark_outliers(axes, points, "val_loss", style)
        if law and name in law.terms:
            compute = np.geomspace(sound["pfh"].min(), sound["pfh"].max())
            axes.plot(compute, law(name, compute), color=style["color"], linestyle=style["linestyle"], linewidth=1)
    axes.set(xscale="log", yscale="log", xlabel=COMPUTE, ylabel=LOSS)
    plain_numbers(axes.yaxis)


def intervals(axes: Any, points: pd.DataFrame, across: str, colour: str) -> None:
    """The multipliers' bars. Those of one size overlap, so each has its ends marked."""
    axes.vlines(points[across], points["low"], points["high"], color=colour, alpha=0.45, linewidth=1)
    axes.plot(points[across], points[["low", "high"]], "_", color=colour, markersize=7)


def multipliers(axes: Any, findings: Findings, context: str) -> None:
    """Hollow markers are extrapolated, and bars are 95% intervals over seeds. Outliers are not drawn."""
    for _, points, style in _series(findings.multipliers[~findings.multipliers["outlier"]], findings, context):
        axes.plot(points["pfh"], points["multiplier"], **style)
        beyond = points[points["extrapolated"]]
        axes.plot(beyond["pfh"], beyond["multiplier"], style["marker"], color=style["color"], mfc="white", ms=5)
    axes.set(xscale="log", xlabel=COMPUTE, ylabel=f"compute multiplier over {literal(findings.baseline)} (×)")
    low, high = axes.get_ylim()
    for _, points, style in _series(findings.multipliers[~findings.multipliers["outlier"]], findings, context):
        intervals(axes, points, "pfh", style["color"])
    shown = axes.get_ylim()  # one wide interval must not flatten the rest
    axes.set_ylim(max(shown[0], low - (high - low) / 2), min(shown[1], high + (high - low) / 2))


def residuals(axes: Any, findings: Findings, context: str, form: str) -> None:
    law = findings.loss_laws[context][form]
    for name, points, style in _series(findings.points[~findings.points["outlier"]], findings, context):
        if name in law.terms:
            axes.plot(points["pfh"], 100 * (points["val_loss"] / law(name, points["pfh"]) - 1), **style)
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.set(xscale="log", xlabel=COMPUTE, ylabel="measured loss above the fit (%)")


def rate_laws(axes: Any, findings: Findings, context: str) -> None:
    """The best rates, their law, and its 95% bootstrap band."""
    laws = [
        (findings.rate_laws.get((context, name)), style)
        for name, _, style in _series(findings.points, findings, context)
    ]
    bands = []
    for law, style in laws:
        if law:
            sizes = np.geomspace(law.sizes[0], law.sizes[-1], 40)
            axes.plot(law.sizes, law.optima, **style | {"linestyle": ""})
            axes.plot(sizes, law(sizes), color=style["color"], linestyle=style["linestyle"])
            bands.append((sizes, *np.array([law.interval(size) for size in sizes]).T, style["color"]))
    axes.set(xscale="log", yscale="log", xlabel=SIZE, ylabel="peak learning rate")
    short_counts(axes.xaxis)
    low, high = axes.get_ylim()
    for *band, colour in bands:
        axes.fill_between(*band, color=colour, alpha=0.1, linewidth=0)
    axes.set_ylim(low / 1.5, high * 1.5)


def curvature(axes: Any, findings: Findings, context: str) -> None:
    for _, points, style in _series(findings.sensitivity, findings, context):
        axes.plot(points["non_embedding_params"], points["curvature"], **style)
    axes.set(xscale="log", xlabel=SIZE, ylabel="curvature ζ (nats per ln² of the rate)")
    short_counts(axes.xaxis)
