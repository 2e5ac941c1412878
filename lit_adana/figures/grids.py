"""Figures of one or two hyperparameters."""

from typing import Any

import numpy as np
import pandas as pd

from lit_adana.analysis.runs import groups
from lit_adana.figures.results import Drawing, Results
from lit_adana.reports import plots
from lit_adana.reports.style import PALETTE, colour, literal, panels, plain_numbers


def _rows(table: pd.DataFrame) -> list[dict[str, Any]]:
    return table.drop(columns=["series", "context"]).to_dict("records")


def instability(results: Results) -> Drawing:
    points = results.findings.points
    figure, (left, right) = panels(2)
    rows = []
    for run in points.to_dict("records"):
        records = results.records(run, "val")
        steps, losses = [record["step"] for record in records], [record["loss"] for record in records]
        left.plot(steps, losses, color=colour(run["optimizer"]), label=literal(f"{run['series']}, lr {run['lr']:.2g}"))
        shared = {"panel": "curves", "optimizer": run["optimizer"], "lr": run["lr"]}
        rows += [shared | {"step": step, "val_loss": loss} for step, loss in zip(steps, losses, strict=True)]
    for (optimizer,), runs in groups(results.table.sort_values("lr"), ["optimizer"]):
        right.plot(runs["lr"], runs["val_loss"], "o-", color=colour(optimizer))
        rows += runs[["optimizer", "lr", "val_loss"]].assign(panel="rates").to_dict("records")
    left.set(xlabel="optimizer step", ylabel=plots.LOSS, yscale="log", title="Each at its best rate")
    right.set(xlabel="peak learning rate", ylabel=f"final {plots.LOSS}", xscale="log", yscale="log")
    for panel in (left, right):
        plain_numbers(panel.yaxis)
    left.legend()
    return Drawing(figure, rows, "A missing point is a run whose loss was not finite.")


def _heat_map(panel: Any, runs: pd.DataFrame, across: str, up: str, title: str, scale: pd.Series) -> None:
    grid = runs.groupby([up, across])["val_loss"].min().unstack()
    shown = panel.imshow(
        grid, origin="lower", aspect="auto", cmap="cividis_r", vmin=scale.min(), vmax=scale.quantile(0.8)
    )
    for (row, column), loss in np.ndenumerate(grid.to_numpy()):
        dark = np.isfinite(loss) and shown.norm(loss) > 0.5
        text = f"{loss:.3f}" if np.isfinite(loss) else "diverged"
        panel.text(column, row, text, ha="center", va="center", fontsize=7, color="white" if dark else "black")
    panel.set_xticks(range(len(grid.columns)), [f"{value:.3g}" for value in grid.columns])
    panel.set_yticks(range(len(grid)), [f"{value:g}" for value in grid.index])
    panel.set(xlabel=across, ylabel=up, title=title)
    panel.grid(False)


def weight_decay(results: Results) -> Drawing:
    table = results.table
    kinds = list(groups(table.sort_values(["optimizer", "horizon_ratio"]), ["optimizer", "horizon_ratio"]))
    figure, axes = panels(len(kinds))
    for ((optimizer, ratio), runs), panel in zip(kinds, axes, strict=True):
        title = "adamw, constant decay" if optimizer == "adamw" else f"{optimizer}, log-time decay, Ω = {ratio:g}"
        _heat_map(panel, runs, "lr", "omega", title, table["val_loss"])
    return Drawing(figure, _rows(table), f"Cells: {plots.LOSS}.")


def clipsnr(results: Results) -> Drawing:
    figure, (panel,) = panels()
    _heat_map(panel, results.table, "kappa", "clipsnr", results.table["optimizer"].iloc[0], results.table["val_loss"])
    return Drawing(figure, _rows(results.table), f"Cells: {plots.LOSS}, at the best rate tried.")


def damping(results: Results) -> Drawing:
    findings = results.findings
    best = findings.best_alpha_scales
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
        if lines:
            panel.legend()
    exponents = next(iter(findings.damping.values()), {})
    fitted = "".join(f" {name} = {v:.2f} ({low:.2f} to {high:.2f})." for name, (v, low, high) in exponents.items())
    return Drawing(figure, best.to_dict("records"), f"Hollow: at the edge of the grid.{fitted}")
