"""The pilots, their trend, and its band out to the target."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from matplotlib.transforms import ScaledTranslation

from lit_adana.grouping import grouped
from lit_adana.reports.drawing import plots
from lit_adana.reports.drawing.style import Panel, series_styles
from lit_adana.reports.forecasting.forecast import Fitted, Forecast, multipliers_at
from lit_adana.reports.forecasting.outlook import Outlook
from lit_adana.reports.forecasting.target import RATIO, SIZE

_BAR_GAP = 0.04  # inches
CAPTION = (
    "The pilots, their trend at the target's other settings, and its 95% band. The star is the forecast. "
    "Faint pilots have another budget or batch than the target."
)


def panels(ahead: Outlook) -> Iterator[Panel]:
    for recipe, own in grouped(ahead.forecasts, lambda each: each.recipe).items():
        for quantity in ("multiplier", "val_loss"):
            if shown := [each for each in own if quantity in each.trends]:
                yield Panel(recipe, _draw, (ahead, shown, quantity))


def _draw(axes: Any, ahead: Outlook, forecasts: list[Forecast], quantity: str) -> None:
    styles = series_styles((row["series"], row["optimizer"]) for row in ahead.findings.rows)
    along = SIZE if any(SIZE in each.trends[quantity].frame.axes for each in forecasts) else RATIO
    column, end = ("total_params", ahead.target.params) if along == SIZE else ("tokens", ahead.target.tokens)
    for index, each in enumerate(forecasts):
        fitted, style = each.trends[quantity], styles[each.series]
        across, is_alike = np.array([point[column] for point in fitted.points], float), _like_the_target(fitted, along)
        axes.plot(across[is_alike], fitted.trend.values[is_alike], **style | {"linestyle": ""})
        faint = {"linestyle": "", "alpha": 0.3, "label": None}
        axes.plot(across[~is_alike], fitted.trend.values[~is_alike], **style | faint)
        if quantity == "multiplier" or each.points[0]["baseline"]:  # a rival's loss follows from those two
            line = np.geomspace(min(across.min(), end), max(across.max(), end), 24)
            places = fitted.frame.wanted + np.outer(np.log(line / end), np.equal(fitted.frame.axes, along))
            band = multipliers_at(fitted, places) if quantity == "multiplier" else fitted.trend(places)
            axes.plot(line, band.value, color=style["color"], linestyle=style["linestyle"], linewidth=1)
            axes.fill_between(line, band.low, band.high, color=style["color"], alpha=0.12, linewidth=0)
        value, low, high = each.estimates[quantity]
        beside = axes.transData + ScaledTranslation(_BAR_GAP * index, 0, axes.figure.dpi_scale_trans)
        axes.update_datalim([(end, low), (end, high)])
        axes.plot([end, end], [low, high], color=style["color"], linewidth=0.8, transform=beside)
        axes.plot(end, value, "*", color=style["color"], markersize=6, transform=beside)
    if quantity == "multiplier":
        axes.axhline(1, color="black", linewidth=0.8)
    names = " or ".join(dict.fromkeys(map(ahead.measure, forecasts)))
    axes.set(xscale="log", xlabel="parameters" if along == SIZE else ahead.findings.units.budget)
    axes.set(ylabel=f"{names} (×)" if quantity == "multiplier" else plots.LOSS)
    left, right = axes.get_xlim()
    axes.set_xlim(left, right * (right / left) ** (0.017 * len(forecasts)))  # room for the bars


def _like_the_target(fitted: Fitted, along: int) -> np.ndarray:
    """The pilots that lie nearest to it on every other axis."""
    offsets = np.abs(fitted.frame.places - fitted.frame.wanted) @ np.not_equal(fitted.frame.axes, along)
    return offsets <= offsets.min() + 0.1
