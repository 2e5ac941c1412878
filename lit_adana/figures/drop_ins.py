"""Each drop-in beside the tuned optimizer whose settings it took."""

from typing import Any

import pandas as pd
from matplotlib import colormaps
from matplotlib.transforms import offset_copy

from lit_adana.analysis.runs import groups
from lit_adana.errors import InputError
from lit_adana.figures.results import Drawing, Results, loss_saved
from lit_adana.optim.catalog import RIVALS
from lit_adana.reports.drawing import plots
from lit_adana.reports.drawing.style import colour, panels
from lit_adana.reports.judging.findings import compared_points

_RIVALS = RIVALS | {"from-adamw": "adamw"}
_TOKEN_MULTIPLIER = ("token_multiplier", "token_low", "token_high", "token_extrapolated")


def gains(results: Results) -> list[dict[str, Any]]:
    """At each batch and length that both have: the loss saved on their shared seeds, and the token multiplier."""
    results.require("steps", "seed", "stage")
    measured, rows = results.table[results.table["stage"] == "final"], []
    for name, rival in _RIVALS.items():
        if not {name, rival} <= set(measured.dropna(subset="val_loss")["optimizer"]):
            continue
        points = compared_points(measured, rival)
        rivals = {(point["recipe"], point["steps"]): point for point in points if point["optimizer"] == rival}
        for ours in (point for point in points if point["optimizer"] == name):
            if not (theirs := rivals.get((ours["recipe"], ours["steps"]))):
                continue
            gain, low, high, seeds = loss_saved([ours], [theirs])
            row = {"optimizer": name, "rival": rival, "steps": ours["steps"], "tokens": ours["tokens"], "seeds": seeds}
            row |= {"batch_tokens": round(ours["tokens"] / ours["steps"])}
            row |= {"failed_seeds": ours["failed"] + theirs["failed"], "gain": gain, "gain_low": low, "gain_high": high}
            rows.append(row | {key: ours[key] for key in _TOKEN_MULTIPLIER})
    if not rows:
        raise InputError("This figure needs a drop-in and its rival, on the same fresh seed and at the same length.")
    return rows


def _doubts(results: Results) -> list[str]:
    """That the drop-ins had no search of their own is the point, and no flaw."""
    return [warning for warning in results.findings.warnings if "not tuned" not in warning]


def pilot(results: Results) -> Drawing:
    rows = gains(results)
    if len(results.table[["recipe", "total_params"]].drop_duplicates()) > 1:
        raise InputError("This figure shows one model and recipe, and the table has several. Keep the rows of one.")
    figure, (left, right) = panels(2)
    plots.losses_by_tokens(left, results.findings, results.findings.points["recipe"].iloc[0])
    for place, row in enumerate(rows):
        right.plot([row["gain_low"], row["gain_high"]], [place] * 2, color=colour(row["optimizer"]))
        right.plot(row["gain"], place, "o", color=colour(row["optimizer"]))
    right.axvline(0, color="black")
    right.set_yticks(range(len(rows)), [f"{row['optimizer']}, {row['steps']:,} steps" for row in rows])
    right.set(xlabel="loss below its rival's (nats)", ylim=(len(rows) - 0.5, -0.5))
    note = "Each drop-in has its rival's tuned settings. Bars are 95% intervals, and need two seeds."
    return Drawing(figure, rows, note, _doubts(results))


def batches(results: Results) -> Drawing:
    """The gain against the steps, with a panel for each drop-in and a line for each batch."""
    cells = pd.DataFrame(gains(results)).sort_values(["batch_tokens", "steps"])
    if results.table["total_params"].nunique() > 1 or cells.duplicated(["optimizer", "batch_tokens", "steps"]).any():
        raise InputError("This figure shows one model, with one recipe for each batch. Keep the rows of one.")
    sizes, names = list(cells["batch_tokens"].unique()), sorted(cells["optimizer"].unique())
    values = cells[["gain", "gain_low", "gain_high"]].assign(zero=0.0)
    low, high = values.min(axis=None), values.max(axis=None)
    figure, axes = panels(len(names), size=(3.4, 3.0))
    for name, panel in zip(names, axes, strict=True):
        for (size,), line in groups(cells[cells["optimizer"] == name], ["batch_tokens"]):
            place = sizes.index(size)
            shade, marker = colormaps["viridis"](0.8 * place / max(len(sizes) - 1, 1)), "os^Dv"[place % 5]
            # A little to one side, or the bars of equal lengths would merge.
            aside = offset_copy(panel.transData, figure, 4 * place - 2 * (len(sizes) - 1), units="points")
            look = {"color": shade, "transform": aside}
            panel.plot(line["steps"], line["gain"], marker=marker, label=f"{size:,} tokens a step", **look)
            panel.vlines(line["steps"], line["gain_low"], line["gain_high"], linewidth=1, **look)
        panel.axhline(0, color="black", linewidth=0.8)
        panel.set(xscale="log", xlim=(cells["steps"].min() / 1.5, cells["steps"].max() * 1.5))
        panel.set(ylim=(low - (high - low) / 20, high + (high - low) / 20))
        panel.set(xlabel="optimizer steps", title=f"{name} against {_RIVALS[name]}")
    axes[0].set_ylabel("loss below the rival's (nats)")
    note = "Each has its rival's tuned settings. Above zero it is better. Bars are 95% intervals, set slightly apart."
    return Drawing(figure, cells.to_dict("records"), note, _doubts(results))
