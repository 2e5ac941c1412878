"""One look for every plot, and one colour-blind-safe colour for each optimizer."""

import itertools
import zlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any

import matplotlib
from matplotlib import ticker
from matplotlib.figure import Figure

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
    **{"adanaw": "#E69F00", "muon-danaw": "#009E73"},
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
}


def colour(optimizer: str) -> str:
    return _COLOURS.get(optimizer) or PALETTE[zlib.crc32(optimizer.encode()) % len(PALETTE)]


def literal(text: str) -> str:
    """Users' text as matplotlib must get it: `$` starts a formula, and a leading `_` hides a legend entry."""
    return ("\u200a" if text.startswith("_") else "") + text.replace("$", r"\$")


def series_styles(series: Iterable[tuple[str, str]]) -> dict[str, dict[str, Any]]:
    """Line properties for (series, optimizer) pairs. Any two differ in their marker, or their colour and line."""
    pairs = sorted(set(series))
    optimizers = list(dict.fromkeys(optimizer for _, optimizer in pairs))
    taken = {_COLOURS[name] for name in optimizers if name in _COLOURS}
    free = itertools.cycle([each for each in _SPARE if each not in taken] or _SPARE)
    colours = {name: _COLOURS.get(name) or next(free) for name in optimizers}
    styles: dict[str, dict[str, Any]] = {}
    for index, (name, optimizer) in enumerate(pairs):
        twins = sum(style["color"] == colours[optimizer] for style in styles.values())
        shape = {"marker": _MARKERS[index % len(_MARKERS)], "linestyle": _LINES[twins % len(_LINES)]}
        styles[name] = {"color": colours[optimizer], "label": literal(name), **shape}
    return styles


@contextmanager
def styled() -> Iterator[None]:
    with matplotlib.rc_context(_RC):  # type: ignore[arg-type]
        yield


def panels(count: int = 1, columns: int = 3) -> tuple[Figure, list[Any]]:
    columns = min(count, columns)
    rows = -(-count // columns)
    figure = Figure(figsize=(4.6 * columns + 0.6, 3.6 * rows + 0.3), layout="constrained")
    grid = [figure.add_subplot(rows, columns, index + 1) for index in range(count)]
    for axes in grid:  # a log axis of under a decade labels its minor ticks, which touch at full size
        axes.tick_params(axis="x", which="minor", labelsize=7)
    return figure, grid


def legend_above(figure: Figure) -> None:
    """One legend for all panels, where it covers no data."""
    entries: dict[str, Any] = {}
    for axes in figure.axes:
        handles, labels = axes.get_legend_handles_labels()
        entries |= dict(zip(labels, handles, strict=True))
    if not entries:
        return
    columns = int(figure.get_figwidth() * 12) // (max(map(len, entries)) + 6)
    figure.legend(entries.values(), entries.keys(), loc="outside upper center", ncols=max(columns, 1))


def plain_numbers(axis: Any) -> None:
    """2.5 rather than 2.5×10⁰, on a log axis that spans little."""
    axis.set_major_locator(ticker.MaxNLocator(6))
    axis.set_major_formatter(ticker.FormatStrFormatter("%g"))
    axis.set_minor_locator(ticker.NullLocator())


def short_count(value: float) -> str:
    return ticker.EngFormatter(sep="")(value).replace("G", "B") if value >= 1 else f"{value:g}"


def abbreviate_ticks(axis: Any) -> None:
    """20k and 50k on a log axis, where the default labels would run into each other."""
    low, high = axis.get_data_interval()
    axis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5) if high < 300 * low else (1,)))
    axis.set_major_formatter(lambda value, _: short_count(value))
    axis.set_minor_formatter(ticker.NullFormatter())


def sparse_ticks(axes: Any) -> None:
    """Over a decade or more, a log axis needs no minor ticks, and they take most of the time of drawing."""
    for axis in (axes.xaxis, axes.yaxis):
        low, high = axis.get_view_interval()
        if axis.get_scale() == "log" and high > 20 * low:
            axis.set_minor_locator(ticker.NullLocator())
