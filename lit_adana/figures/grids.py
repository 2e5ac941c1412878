"""Figures of one or two hyperparameters."""

from typing import Any

import numpy as np
import pandas as pd

from lit_adana.analysis.runs import groups, losses_by_rate, tuned_points
from lit_adana.errors import InputError
from lit_adana.figures.results import Drawing, Results
from lit_adana.optim.catalog import BUILT_IN
from lit_adana.optim.registry import default_options
from lit_adana.reports.drawing import plots
from lit_adana.reports.drawing.style import PALETTE, literal, panels, series_styles

_NOT_FOR_A_TABLE = ["series", "context", "recipe", "losses", "seed_labels", "searched", "by_rate", "edges"]
_NOT_FOR_A_TABLE += ["hours_margin", "timed_on"]  # only runs with hours have these


def instability(results: Results) -> Drawing:
    results.require("lr")
    results.require_one_size()
    table = results.table
    styles = series_styles(zip(table["series"], table["optimizer"], strict=True))
    figure, (left, right) = panels(2)
    rows = []
    for run in results.findings.points.to_dict("records"):
        records = results.records(run, "val")
        steps, losses = [record["step"] for record in records], [record["loss"] for record in records]
        left.plot(steps, losses, **styles[run["series"]] | {"marker": ""})
        shared = {"panel": "curves", "optimizer": run["series"], "lr": run["lr"]}
        rows += [shared | {"step": step, "val_loss": loss} for step, loss in zip(steps, losses, strict=True)]
    for (series,), runs in groups(table, ["series"]):
        by_rate = losses_by_rate(runs).replace(np.inf, np.nan)
        right.plot(by_rate.index, by_rate, **styles[series])
        rows += [{"panel": "rates", "optimizer": series, "lr": lr, "val_loss": loss} for lr, loss in by_rate.items()]
    left.set(xlabel="optimizer step", ylabel=plots.LOSS, yscale="log", title="Each at its best learning rate")
    right.set(xlabel="peak learning rate", ylabel=f"final {plots.LOSS}", xscale="log", yscale="log")
    note = f"{table['total_params'].iloc[0]:,} parameters. A missing point is a run whose loss was not finite."
    return Drawing(figure, rows, note)


def _cell_rows(cells: pd.DataFrame) -> list[dict[str, Any]]:
    return cells.drop(columns=_NOT_FOR_A_TABLE, errors="ignore").to_dict("records")


def _heat_map(panel: Any, cells: pd.DataFrame, across: str, up: str, title: str, scale: pd.Series) -> None:
    """`cells` are tuned points. Where the grid has none, it stays blank."""
    cells = cells.dropna(subset=[across, up])
    if cells.duplicated([across, up]).any():
        raise InputError(f"Several runs share their {across} and {up}, and differ in a setting that this figure hides.")
    grid = cells.pivot(index=up, columns=across, values="val_loss")
    low, high = scale.min(), scale.quantile(0.8)
    shown = panel.imshow(grid, origin="lower", aspect="auto", cmap="cividis_r", vmin=low, vmax=high)
    for cell in cells.to_dict("records"):
        loss, place = cell["val_loss"], (grid.columns.get_loc(cell[across]), grid.index.get_loc(cell[up]))
        dark = np.isfinite(loss) and shown.norm(loss) > 0.5
        text = f"{loss:.3f}{'*' if cell['at_edge'] else ''}" if np.isfinite(loss) else "diverged"
        panel.text(*place, text, ha="center", va="center", fontsize=7, color="white" if dark else "black")
    panel.set_xticks(range(len(grid.columns)), [f"{value:.3g}" for value in grid.columns])
    panel.set_yticks(range(len(grid)), [f"{value:g}" for value in grid.index])
    panel.set(xlabel=across, ylabel=up, title=literal(title))
    panel.grid(False)


def _decay_title(cell: dict[Any, Any]) -> str:
    title, decay = str(cell["optimizer"]), cell.get("decay")
    if pd.isna(decay) and title in BUILT_IN:
        decay = default_options(title).get("decay")
    if pd.notna(decay):
        title += f", {decay} decay"
    if decay != "constant" and pd.notna(cell.get("horizon_ratio")):
        title += f", Ω = {cell['horizon_ratio']:g}"
    return title


def _decay_cells(table: pd.DataFrame) -> pd.DataFrame:
    cells = pd.concat(tuned_points(runs) for _, runs in groups(table, ["lr"])).dropna(subset=["omega", "lr"])
    order = ("total_params", "optimizer", "horizon_ratio", "omega", "lr")
    return cells.sort_values([name for name in order if name in cells])


def _by_decay(cells: pd.DataFrame) -> list[tuple[Any, pd.DataFrame]]:
    return list(groups(cells.assign(title=list(map(_decay_title, cells.to_dict("records")))), ["title"]))


def weight_decay(results: Results) -> Drawing:
    results.require("omega", "lr")
    results.require_one_size()
    cells = _decay_cells(results.table)
    figure, axes = panels(len(kinds := _by_decay(cells)))
    for ((title,), own), panel in zip(kinds, axes, strict=True):
        _heat_map(panel, own, "lr", "omega", title, cells["val_loss"])
    return Drawing(figure, _cell_rows(cells), f"{cells['total_params'].iloc[0]:,} parameters. Cells: {plots.LOSS}.")


def weight_decay_by_size(results: Results) -> Drawing:
    results.require("omega", "lr")
    results.require_one_recipe()
    cells = _decay_cells(results.table)
    maps = [
        (f"{title}; {size:,} parameters", own, of_size["val_loss"])
        for (size,), of_size in groups(cells, ["total_params"])
        for (title,), own in _by_decay(of_size)
    ]
    figure, axes = panels(len(maps), columns=2)
    for (title, own, scale), panel in zip(maps, axes, strict=True):
        _heat_map(panel, own, "lr", "omega", title, scale)
    return Drawing(figure, _cell_rows(cells), f"Cells: {plots.LOSS}. Each size has its own scale of colours.")


def clipsnr(results: Results) -> Drawing:
    results.require("kappa", "clipsnr")
    results.require_one_size()
    cells = tuned_points(results.table).dropna(subset=["kappa", "clipsnr"])
    kinds = list(groups(cells, ["optimizer"]))
    figure, axes = panels(len(kinds))
    for ((optimizer,), own), panel in zip(kinds, axes, strict=True):
        _heat_map(panel, own, "kappa", "clipsnr", optimizer, cells["val_loss"])
    note = f"Cells: {plots.LOSS} at the best learning rate tried. A star: that rate is at the edge of its grid."
    return Drawing(figure, _cell_rows(cells), f"{cells['total_params'].iloc[0]:,} parameters. {note}")


def damping(results: Results) -> Drawing:
    findings = results.findings
    best = findings.damping.best_alpha_scales
    if best.empty:
        raise InputError("This figure needs runs at kappa 0 with several alpha_scale, and their steps and batch_size.")
    if best["optimizer"].nunique() > 1:
        raise InputError("This figure shows one optimizer at kappa 0. Keep the rows of one.")
    labels = {"steps": "horizon T (steps)", "batch_size": "batch (sequences)", "non_embedding_params": plots.SIZE}
    figure, axes = panels(3)
    for (across, label), panel in zip(labels.items(), axes, strict=True):
        others = [name for name in labels if name != across]
        lines = [(key, line) for key, line in groups(best.sort_values(across), others) if len(line) > 1]
        for index, (key, line) in enumerate(lines):
            name = ", ".join(f"{other} {value:,}" for other, value in zip(others, key, strict=True))
            panel.plot(line[across], line["alpha_scale"], "o-", color=PALETTE[index % len(PALETTE)], label=name)
            edge = line[line["at_edge"]]
            panel.plot(edge[across], edge["alpha_scale"], "o", color=PALETTE[index % len(PALETTE)], mfc="white")
        panel.set(xscale="log", yscale="log", xlabel=label, ylabel="best α̃ at κ = 0")
        # One range for all panels, or a slight dependence would look as steep as a strong one.
        panel.set_ylim(best["alpha_scale"].min() / 2, best["alpha_scale"].max() * 2)
        if lines:
            panel.legend()
    exponents = next(iter(findings.damping.exponents.values()), {})
    fitted = "".join(f" {name} = {v:.2f} ({low:.2f} to {high:.2f})." for name, (v, low, high) in exponents.items())
    hollow = "Hollow markers are at the edge of the grid." if best["at_edge"].any() else ""
    return Drawing(figure, best.to_dict("records"), f"{hollow}{fitted}".strip())
