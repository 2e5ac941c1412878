"""The plots of a report, which the figures reuse. Each draws one context on the axes it is given."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.colors import to_hex
from matplotlib.ticker import EngFormatter
from matplotlib.transforms import ScaledTranslation
from scipy import signal

from lit_adana.analysis.runs import groups
from lit_adana.reports.drawing.style import literal, series_styles
from lit_adana.reports.judging.findings import Findings

LOSS = "validation loss (nats a token)"
SIZE = "non-embedding parameters"
_BAR_GAP, _BARS_WIDTH = 4.0, 24.0  # in points: between the bars of two series, and at most for all of them


def cost_label(findings: Findings) -> str:
    if findings.formula == "time":
        return "training time (hours)"
    return "compute (petaflop-hours)" if findings.units.budget == "tokens" else f"parameters × {findings.units.budget}"


def _measure_axis(findings: Findings) -> dict[str, str]:
    """A score may be zero or negative."""
    score = findings.units.score
    return {"yscale": "linear", "ylabel": literal(score)} if score else {"yscale": "log", "ylabel": LOSS}


def _measured(findings: Findings) -> pd.DataFrame:
    return findings.points.assign(val_loss=findings.units.measured(findings.points["val_loss"]))


def marks(points: pd.DataFrame, kind: str = "") -> str:
    """For a caption: what the marks mean, of those that these points have."""
    hollow = "Hollow markers are extrapolated." if points[f"{kind}extrapolated"].any() else ""
    bars = "Bars are 95% intervals over seeds." if points[f"{kind}low"].notna().any() else ""
    return f"{hollow} {bars}".strip()


def bands(findings: Findings) -> str:
    drawn = any(len(law.draws) for law in findings.rate_laws.values())
    return "Bands are 95% intervals, from a bootstrap over the sizes." if drawn else ""


def _series(table: pd.DataFrame, findings: Findings, **where: str) -> list[tuple[str, pd.DataFrame, dict[str, Any]]]:
    """Each series' name, its rows that have these values, and its style."""
    styles = series_styles(zip(findings.points["series"], findings.points["optimizer"], strict=True))
    rows = table[table[list(where)].eq(list(where.values())).all(axis=1)].sort_values("series", kind="stable")
    return [(name, points, styles[name]) for (name,), points in groups(rows, ["series"])]


def _mark_outliers(axes: Any, points: pd.DataFrame, column: str, style: dict[str, Any]) -> None:
    odd = points[points["outlier"]]
    axes.plot(odd["cost"], odd[column], "x", color=style["color"], markersize=8)


def losses(axes: Any, findings: Findings, context: str, form: str | None = None) -> None:
    """The tuned losses, joined by lines or, with `form`, under that fitted law. A cross is an outlier."""
    law = findings.loss_laws.get(context, {}).get(form or "")
    for name, points, style in _series(_measured(findings), findings, context=context):
        sound = points[~points["outlier"]]
        axes.plot(sound["cost"], sound["val_loss"], **style | ({"linestyle": ""} if law else {}))
        _mark_outliers(axes, points, "val_loss", style)
        if law and name in law.terms:
            compute = np.geomspace(sound["cost"].min(), sound["cost"].max())
            axes.plot(compute, law(name, compute), color=style["color"], linestyle=style["linestyle"], linewidth=1)
    axes.set(xscale="log", xlabel=cost_label(findings), **_measure_axis(findings))


def intervals(axes: Any, points: pd.DataFrame, across: str, colour: str, kind: str = "") -> None:
    """The multipliers' bars. One that leaves the axes lacks the mark at that end."""
    ends = points[[f"{kind}low", f"{kind}high"]]
    if ends.notna().any(axis=None):
        axes.vlines(points[across], *ends.to_numpy().T, color=colour, alpha=0.45, linewidth=1)
        axes.plot(points[across], ends, "_", color=colour, markersize=4)


def multipliers(axes: Any, findings: Findings, context: str) -> None:
    """Against the cost. Outliers are not drawn."""
    lines = [(points, style) for _, points, style in _series(_rivals(findings), findings, context=context)]
    _multiplier_lines(axes, findings, lines, "cost", "")
    axes.set(xlabel=cost_label(findings))


def against_budget(axes: Any, findings: Findings, recipe: str, kind: str = "token_") -> None:
    """The token, time or compute ("") multiplier against the tokens a parameter, with a line for each size."""
    rivals = _rivals(findings)
    unit = findings.units.budget
    rivals = rivals.assign(ratio=rivals["tokens"] / (rivals["total_params"] if unit == "tokens" else 1))
    rivals = rivals.sort_values("ratio")
    sizes = sorted(rivals["total_params"].unique())
    lines = []
    for _, points, style in _series(rivals, findings, recipe=recipe):
        for (size,), line in groups(points, ["total_params"]):
            share = (sizes.index(size) + 1) / len(sizes)
            lines.append((line, style | {"markersize": 2 + 3.5 * share, "linewidth": 0.4 + share}))
    _multiplier_lines(axes, findings, lines, "ratio", kind)
    axes.set(xlabel="tokens a parameter" if unit == "tokens" else unit)


def _rivals(findings: Findings) -> pd.DataFrame:
    return findings.points[~findings.points["outlier"] & ~findings.points["baseline"]]


def _multiplier_lines(
    axes: Any, findings: Findings, lines: list[tuple[pd.DataFrame, dict[str, Any]]], across: str, kind: str
) -> None:
    """Hollow markers are extrapolated, and bars are 95% intervals over seeds."""
    if not any(points[f"{kind}multiplier"].notna().any() for points, _ in lines):
        axes.text(0.5, 0.5, "No multiplier can be given here", ha="center", transform=axes.transAxes)
        axes.set_axis_off()
        return
    for points, style in lines:
        axes.plot(points[across], points[f"{kind}multiplier"], **style)
        if len(beyond := points[points[f"{kind}extrapolated"]]):
            hollow = {"linestyle": "", "label": None, "mfc": "white", "markersize": style.get("markersize", 4) + 1}
            axes.plot(beyond[across], beyond[f"{kind}multiplier"], **style | hollow)
    axes.axhline(1, color="black", linewidth=0.8)
    what = {"token_": findings.units.budget.removesuffix("s"), "time_": "time"}.get(kind)
    what = what or ("time" if findings.formula == "time" else "compute")
    axes.set(xscale="log", ylabel=f"{what} multiplier over {literal(findings.baseline or 'the baseline')} (×)")
    low, high = axes.get_ylim()
    for points, style in lines:
        intervals(axes, points, across, style["color"], kind)
    shown = axes.get_ylim()  # one wide interval must not flatten the rest
    axes.set_ylim(max(shown[0], low - 1.5 * (high - low)), min(shown[1], high + 1.5 * (high - low)))
    if axes.collections:
        _set_side_by_side(axes, list(dict.fromkeys(style["color"] for _, style in lines)))


def _set_side_by_side(axes: Any, colours: list[str]) -> None:
    """Shifts what is drawn in each colour by a few points, so that bars at one cost do not hide each other."""
    axes.set_xmargin(0.12)
    gap = min(_BAR_GAP, _BARS_WIDTH / len(colours))
    places = {to_hex(colour): (index - (len(colours) - 1) / 2) * gap for index, colour in enumerate(colours)}
    for artist in (*axes.lines, *axes.collections):
        if artist.get_transform() == axes.transData:  # the line at 1 stays
            inches = places[to_hex(artist.get_color())] / 72
            artist.set_transform(axes.transData + ScaledTranslation(inches, 0, axes.figure.dpi_scale_trans))


def losses_by_tokens(axes: Any, findings: Findings, recipe: str) -> None:
    for _, points, style in _series(_measured(findings), findings, recipe=recipe):
        # One line with a gap after each size, since thousands of lines would be slow to draw.
        lines = [line.sort_values("tokens")[["tokens", "val_loss"]] for _, line in groups(points, ["total_params"])]
        axes.plot(*np.vstack([part for line in lines for part in (line, [[np.nan] * 2])]).T, **style)
    axes.set(xscale="log", xlabel=findings.units.budget, **_measure_axis(findings))


def size_data_residuals(axes: Any, findings: Findings, recipe: str) -> None:
    for name, points, style in _series(findings.points, findings, recipe=recipe):
        if law := findings.size_data_laws.get((recipe, name)):
            fitted = law(points["non_embedding_params"].astype(float), points["tokens"].astype(float))
            axes.plot(points["cost"], 100 * (points["val_loss"] / fitted - 1), **style | {"linestyle": ""})
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.set(xscale="log", xlabel=cost_label(findings), ylabel="measured loss above the fit (%)")


def residuals(axes: Any, findings: Findings, context: str, form: str) -> None:
    law = findings.loss_laws[context][form]
    for name, points, style in _series(findings.points[~findings.points["outlier"]], findings, context=context):
        if name in law.terms:
            axes.plot(points["cost"], 100 * (points["val_loss"] / law(name, points["cost"]) - 1), **style)
    axes.axhline(0, color="grey", linewidth=0.8)
    axes.set(xscale="log", xlabel=cost_label(findings), ylabel="measured loss above the fit (%)")


def rate_laws(axes: Any, findings: Findings, context: str) -> None:
    """The best learning rates, their law, and its 95% bootstrap band."""
    bands = []
    for name, _, style in _series(findings.points, findings, context=context):
        if law := findings.rate_laws.get((context, name)):
            sizes = np.geomspace(law.sizes[0], law.sizes[-1], 40)
            axes.plot(law.sizes, law.optima, **style | {"linestyle": ""})
            axes.plot(sizes, law(sizes), color=style["color"], linestyle=style["linestyle"])
            bands.append((sizes, *np.array([law.interval(size) for size in sizes]).T, style["color"]))
    axes.set(xscale="log", yscale="log", xlabel=SIZE, ylabel="peak learning rate")
    low, high = axes.get_ylim()
    for *band, colour in bands:
        axes.fill_between(*band, color=colour, alpha=0.1, linewidth=0)
    axes.set_ylim(low / 1.5, high * 1.5)


def curvature(axes: Any, findings: Findings, context: str) -> None:
    for _, points, style in _series(findings.sensitivity, findings, context=context):
        axes.plot(points["non_embedding_params"], points["curvature"], **style)
        axes.update_datalim([(size, 0) for size in points["non_embedding_params"]])  # a size may have no parabola
    axes.set(xscale="log", xlabel=SIZE, ylabel=f"curvature ζ ({literal(findings.units.score or 'nats')} per ln² lr)")


def _leave_out_the_worst(axes: Any, losses: pd.Series, measured: Callable[[Any], Any]) -> None:
    """Values far worse than the others leave the axes, so that the differences stay visible."""
    low, middle, high = losses.astype(float).quantile([0, 0.7, 1])
    if high > (top := low + 2.5 * (middle - low)) > low:
        axes.set_ylim(sorted([measured(low - 0.05 * (top - low)), measured(top)]))


def sensitivity(axes: Any, findings: Findings, rows: pd.DataFrame) -> None:
    values, setting = rows["value"].tolist(), rows["setting"].iloc[0]
    is_number = all(isinstance(value, int | float) for value in values)
    rows = rows.assign(x=rows["value"].astype(float) if is_number else rows["value"].map(str).map(literal))
    for _, own, style in _series(rows.sort_values("x"), findings):
        axes.plot(own["x"], findings.units.measured(own["val_loss"].astype(float)), **style)
    _leave_out_the_worst(axes, rows["val_loss"], findings.units.measured)
    if is_number and 0 < 4 * min(values) <= max(values):
        axes.set_xscale("log")
    label = "peak learning rate" if setting == "lr" else literal(setting)
    axes.set(xlabel=label, ylabel=_measure_axis(findings)["ylabel"])


def smoothed(losses: pd.Series) -> pd.Series:
    """A line through the nearest twelfth of the curve, which unlike a running mean neither lags nor leads."""
    window = 2 * (len(losses) // 24) + 1
    return pd.Series(signal.savgol_filter(losses, window, 1), losses.index) if window > 1 else losses


def curves(axes: Any, findings: Findings, rows: pd.DataFrame) -> None:
    for _, own, style in _series(rows.dropna(subset="loss").sort_values("tokens"), findings):
        axes.plot(own["tokens"], own["loss"], color=style["color"], alpha=0.2, linewidth=0.6)
        axes.plot(own["tokens"], smoothed(own["loss"]), **style | ({"marker": ""} if len(own) > 23 else {}))
    _leave_out_the_worst(axes, rows["loss"], lambda loss: loss)
    axes.set(xlabel="tokens", ylabel=LOSS if rows["kind"].iloc[0] == "val" else "training loss (nats a token)")
    axes.xaxis.set_major_formatter(EngFormatter(sep=""))
