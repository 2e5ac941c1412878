"""One look for every plot, and one colour-blind-safe colour for each optimizer."""

import itertools
import math
import zlib
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import Any, NamedTuple

import matplotlib
from matplotlib import ticker
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, fontManager
from matplotlib.textpath import text_to_path

# Okabe and Ito's palette, then Paul Tol's muted one. Relatives that never matter together share a colour.
_COLOURS = {
    **{"adamw": "#000000", "adamw-dw": "#999999", "adana": "#D55E00", "dana-mk4": "#E69F00"},
    **{"dana-star": "#882255", "dana-star-mk4": "#CC79A7", "muon": "#0072B2", "muon-dw": "#332288"},
    **{"muon-dana": "#56B4E9", "ademamix": "#009E73", "ademamix-dw": "#117733", "log-adamw": "#44AA99"},
    **{"log-nadamw": "#AA4499", "adana-no-gradient": "#999933", "adana-2": "#332288", "adana-3": "#88CCEE"},
    **{"adana-4": "#44AA99", "adana-5": "#DDCC77", "adana-6": "#CC6677", "adana-7": "#AA4499"},
    **{"soap": "#882255", "soap-dw": "#AA4499", "soap-dana": "#E69F00", "soap-muon": "#999933"},
    **{"sgd": "#000000", "sgd-momentum": "#999999", "nesterov": "#AA4499"},
    **{"dana-decaying": "#D55E00", "dana-constant": "#009E73", "from-adamw": "#D55E00"},
    **{"adanaw": "#E69F00", "muon-danaw": "#CC79A7"},
}
PALETTE = ("#332288", "#88CCEE", "#44AA99", "#117733", "#999933", "#DDCC77", "#CC6677", "#882255", "#AA4499")
_SPARE = ("#D55E00", "#0072B2", "#009E73", "#E69F00", "#CC79A7", *PALETTE, "#999999")
_MARKERS, _LINES = "osD^vP<X>*hpd", ("-", "--", ":", "-.")
_RC = {
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "grid.alpha": 0.25,
    "font.size": 9,
    "axes.titlesize": 10,
    "legend.fontsize": 8,
    "legend.frameon": False,
    "lines.markersize": 4,
    "lines.linewidth": 1.4,
    "pdf.fonttype": 42,
    "svg.hashsalt": "lit_adana",
    "svg.fonttype": "none",
}
# For names in other scripts. Each character is taken from the first of these that is installed and has it.
_FONTS = ("DejaVu Sans", "Noto Sans", "Noto Sans CJK JP", "Noto Sans CJK SC", "Arial Unicode MS", "Microsoft YaHei")


# For a report, whose panels go into papers as they are.
_PRINTED = {"font.size": 8, "axes.titlesize": 8, "legend.fontsize": 7, "xtick.labelsize": 7, "ytick.labelsize": 7}
_PRINTED |= {"lines.markersize": 3}
_AXES_SHARE, _LABEL_GAP = 0.78, 2.0  # of a panel's width, and in points
COLUMN = (3.25, 2.5)  # in inches: a panel that fills a column of a two-column paper


class Panel(NamedTuple):
    title: str
    draw: Callable[..., None]
    arguments: tuple[Any, ...]  # after the axes


def colour(optimizer: str) -> str:
    """By the name alone, so that it is the same in every figure."""
    return _COLOURS.get(optimizer) or PALETTE[zlib.crc32(optimizer.encode()) % len(PALETTE)]


def literal(text: str) -> str:
    """Users' text as matplotlib must get it: `$` starts a formula, and a leading `_` hides a legend entry."""
    return ("\u200a" if text.startswith("_") else "") + text.replace("$", r"\$")


def series_styles(series: Iterable[tuple[str, str]]) -> dict[str, dict[str, Any]]:
    """Line properties for (series, optimizer) pairs. Any two differ in their marker, or their colour and line."""
    pairs = sorted(set(series))
    optimizers = list(dict.fromkeys(optimizer for _, optimizer in pairs))
    colours = {name: colour(name) for name in optimizers}
    free = itertools.cycle([each for each in _SPARE if each not in colours.values()] or _SPARE)
    others = [name for name in optimizers if name not in _COLOURS]
    for index, name in enumerate(others):
        if colours[name] in map(colour, others[:index]):  # two of the user's names lead to one colour
            colours[name] = next(free)
    styles: dict[str, dict[str, Any]] = {}
    for index, (name, optimizer) in enumerate(pairs):
        twins = sum(style["color"] == colours[optimizer] for style in styles.values())
        shape = {"marker": _MARKERS[index % len(_MARKERS)], "linestyle": _LINES[twins % len(_LINES)]}
        styles[name] = {"color": colours[optimizer], "label": literal(name), **shape}
    return styles


@contextmanager
def styled(*, printed: bool = False) -> Iterator[None]:
    installed = {font.name for font in fontManager.ttflist}
    settings = _RC | {"font.family": [*(name for name in _FONTS if name in installed), "sans-serif"]}
    with matplotlib.rc_context(settings | _PRINTED if printed else settings):  # type: ignore[arg-type]
        yield


def panels(count: int = 1, columns: int = 3, size: tuple[float, float] = (4.8, 3.6)) -> tuple[Figure, list[Any]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure(figsize=(size[0] * columns, size[1] * rows + 0.3), layout="constrained")
    return figure, [figure.add_subplot(rows, columns, index + 1) for index in range(count)]


def legend_above(figure: Figure) -> None:
    """One legend for all panels, where it covers no data."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if not entries:
        return
    points = FontProperties(size=matplotlib.rcParams["legend.fontsize"]).get_size_in_points()
    columns = max(int(figure.get_figwidth() * 115 / points) // (max(map(len, entries)) + 7), 1)
    figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=columns)
    further_rows = (len(entries) - 1) // columns
    figure.set_figheight(figure.get_figheight() + further_rows * 1.5 * points / 72)  # so that the panels keep theirs


def short_count(value: float) -> str:
    return ticker.EngFormatter(sep="")(value).replace("G", "B") if value >= 1 else f"{value:g}"


def readable_ticks(figure: Figure) -> None:
    """Three to six round numbers on each log axis, such as 20k or 0.003, whether it spans a tenth or ten decades."""
    for axis in (axis for axes in figure.axes for axis in (axes.xaxis, axes.yaxis) if axis.get_scale() == "log"):
        low, high = sorted(axis.get_view_interval())
        if high < 1.0001 * low:  # one value, which rounding has made two
            low, high = low / 2, high * 2
            axis.axes.set(**{"xlim" if axis is axis.axes.xaxis else "ylim": (low, high)})
        ticks = _round_numbers(low, high)
        is_plain = ticks[0] >= 1e-4 and ticks[-1] < 1e15
        label = short_count if is_plain else _power
        if axis is axis.axes.xaxis:
            ticks = _with_room(axis.axes, ticks, label, math.log(high / low))
        axis.set_major_locator(ticker.FixedLocator(ticks))
        axis.set_major_formatter(ticker.FixedFormatter(list(map(label, ticks))))
        axis.set_minor_locator(ticker.NullLocator())


def _with_room(axes: Any, ticks: list[float], label: Callable[[float], str], span: float) -> list[float]:
    """Every second tick, or the two ends, if labels would touch. `span` is the logarithm of the axis's range."""
    columns = axes.get_subplotspec().get_gridspec().ncols if axes.get_subplotspec() else 1
    width = _AXES_SHARE * 72 * axes.figure.get_figwidth() / columns  # in points
    font = FontProperties(size=matplotlib.rcParams["xtick.labelsize"])

    def reach(tick: float) -> float:
        return text_to_path.get_text_width_height_descent(label(tick), font, "$" in label(tick))[0] / 2

    for kept in (ticks, ticks[::2]):
        room = [math.log(b / a) / span * width - reach(a) - reach(b) for a, b in itertools.pairwise(kept)]
        if min(room, default=width) > _LABEL_GAP:
            return kept
    return [ticks[0], ticks[-1]]


def _round_numbers(low: float, high: float) -> list[float]:
    decades = range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1)
    for digits in ((1,), (1, 3), (1, 2, 5), (1, 1.5, 2, 3, 5, 7)):
        ticks = [tick for decade in decades for digit in digits if low <= (tick := float(f"{digit}e{decade}")) <= high]
        if len(ticks) >= 4 or (len(ticks) == 3 and len(digits) > 1):
            return ticks[:: math.ceil(len(ticks) / 6)]
    evenly = ticker.MaxNLocator(5, steps=[1, 2, 5, 10], min_n_ticks=3).tick_values(low, high)
    return [float(f"{tick:.12g}") for tick in evenly if low <= tick <= high]


def _power(value: float) -> str:
    digits, exponent = f"{value:.6e}".split("e")
    return rf"${'' if float(digits) == 1 else f'{float(digits):g}{{×}}'}10^{{{int(exponent)}}}$"
