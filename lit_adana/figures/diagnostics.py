"""Figures of what the callbacks recorded in one run."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib import colormaps

from lit_adana.errors import InputError
from lit_adana.figures.results import Drawing, Results
from lit_adana.reports.drawing.style import panels

_ROLES = {"embedding": "#332288", "attention": "#44AA99", "mlp": "#CC6677", "head": "#999933"}


def _records(results: Results, topic: str) -> tuple[list[dict[str, Any]], str]:
    run = results.table.iloc[-1]
    if not (records := results.records(run, topic)):
        raise InputError(f"The run {run['run']} recorded no {topic} diagnostics.")
    return records, f"{run['optimizer']}, {run['total_params']:,} parameters."


def _stages(records: list[dict[str, Any]], count: int) -> list[tuple[dict[str, Any], Any]]:
    """A few records from first to last, coloured by time."""
    chosen = np.unique(np.linspace(0, len(records) - 1, count).round().astype(int))
    return [(records[i], colormaps["viridis"](0.85 * i / max(len(records) - 1, 1))) for i in chosen]


def tau(results: Results) -> Drawing:
    records, note = _records(results, "tau")
    figure, axes = panels(len(_ROLES), columns=2)
    rows = []
    for role, panel in zip(_ROLES, axes, strict=True):
        for record, colour in _stages(records[1:] or records, 5):
            edges, shares = record["edges"], record[f"cdf/{role}"]
            panel.plot(edges, shares, color=colour, label=f"step {record['step']:,}")
            shared = {"role": role, "step": record["step"]}
            rows += [shared | {"tau": x, "share_below": y} for x, y in zip(edges, shares, strict=True)]
        panel.set(xscale="log", xlim=(records[-1]["floor"] / 2, 1))
        panel.set(title=role, xlabel="τ̃", ylabel="share of parameters below")
    axes[0].legend()
    return Drawing(figure, rows, note)


def snr(results: Results) -> Drawing:
    records, note = _records(results, "snr")
    table = pd.DataFrame(records[1:] or records)
    labels = {"m_norm": "‖m‖", "mfac": "mean mfac", "alpha_fac": "mean α_fac", "amplification": "α_fac / mfac"}
    figure, axes = panels(len(labels), columns=2)
    for (name, label), panel in zip(labels.items(), axes, strict=True):
        for role, colour in _ROLES.items():
            panel.plot(table["step"], table[f"{name}/{role}"], color=colour, label=role)
        yscale = "linear" if name == "amplification" else "log"
        panel.set(xscale="log", yscale=yscale, xlabel="optimizer step", ylabel=label)
    axes[-1].plot(table["step"], table["schedule"], "k--", label="unclipped t^(1−κ)")
    axes[-1].legend()
    return Drawing(figure, records, note)


def spectra(results: Results) -> Drawing:
    records, note = _records(results, "spectrum")
    sites = [name.removeprefix("eigenvalues/") for name in records[0] if name.startswith("eigenvalues/")]
    figure, axes = panels(len(sites), columns=4)
    rows = []
    for site, panel in zip(sites, axes, strict=True):
        for record, colour in _stages(records, 2):
            values, two_rho = np.array(record[f"eigenvalues/{site}"]), record.get(f"two_rho/{site}")
            values = values[values > 1e-7 * values[0]]
            fit = f": p = {two_rho:.2f}, R² = {record[f'r_squared/{site}']:.2f}" if two_rho else ""
            panel.loglog(np.arange(1, len(values) + 1), values, color=colour, label=f"step {record['step']:,}{fit}")
            shared = {"site": site, "step": record["step"], "two_rho": two_rho}
            rows += [shared | {"rank": rank, "eigenvalue": value} for rank, value in enumerate(values.tolist(), 1)]
        if last := records[-1].get(f"fit_last/{site}"):
            panel.axvspan(records[-1][f"fit_first/{site}"], last, color="grey", alpha=0.1)
        panel.set(title=site, xlabel="rank", ylabel="eigenvalue of the covariance")
        panel.legend()
    return Drawing(figure, rows, f"{note} Shaded: the fitted ranks.")
