"""Figures of tuned ladders."""

from typing import Any

import pandas as pd

from lit_adana.analysis.compute import FORMULAS
from lit_adana.analysis.loss_law import fit_loss_law
from lit_adana.analysis.runs import groups
from lit_adana.errors import InputError
from lit_adana.figures.results import Drawing, Results
from lit_adana.reports.drawing import plots
from lit_adana.reports.drawing.style import colour, literal, panels, series_styles, short_count
from lit_adana.reports.judging.findings import Findings, analyse
from lit_adana.reports.judging.laws import on_ladders
from lit_adana.reports.judging.summary import multiplier_rows

_MOST_SIZES = 8  # more labels would run into each other
_FLOOR_LIMITS = (0.0, 0.05, 0.1, 0.2, 0.4, 0.6, 0.8, 0.95)  # as shares of the lowest loss


def scaling(results: Results) -> Drawing:
    findings = results.findings
    contexts = findings.contexts
    figure, axes = panels(2 * len(contexts), columns=2)
    for context, left, right in zip(contexts, axes[::2], axes[1::2], strict=True):
        plots.losses(left, findings, context, "single")
        _mark_sizes(left, findings, context)
        plots.multipliers(right, findings, context)
        left.set_title(literal(context))
    note = plots.marks(findings.points) + (" A cross is an outlier." if findings.points["outlier"].any() else "")
    if any("single" in laws for laws in findings.loss_laws.values()):
        note += " The curves of the loss are fitted: a + e·C^(−f), for the compute C."
    return Drawing(figure, multiplier_rows(findings), note, findings.warnings)


def _mark_sizes(axes: Any, findings: Findings, context: str) -> None:
    points = findings.points[findings.points["context"] == context]
    costs = points.groupby("total_params")["cost"].median()
    costs = costs.iloc[:: -(-len(costs) // _MOST_SIZES)]
    above = axes.secondary_xaxis("top")
    above.set_xticks(costs.to_numpy(), [short_count(float(f"{size:.2g}")) for size in costs.index])
    above.minorticks_off()
    above.tick_params(labelsize=7)
    above.set_xlabel("parameters", fontsize=8)


def _rivals_with_a_token_multiplier(findings: Findings) -> pd.DataFrame:
    points = findings.points
    rivals = points[points["token_multiplier"].notna() & ~points["baseline"]]
    if points["recipe"].nunique() > 1 or rivals.empty:
        raise InputError("This figure needs one recipe, with the baseline and a rival at several budgets of one size.")
    return rivals


def saving(results: Results) -> Drawing:
    """Loss against tokens, with an arrow from the first rival's longest run to where the baseline has its loss."""
    findings = results.findings
    shown = _rivals_with_a_token_multiplier(findings).sort_values(["tokens", "series"], ascending=[False, True]).iloc[0]
    figure, (axes,) = panels(size=(6.4, 3.6))
    plots.losses_by_tokens(axes, findings, shown["recipe"])
    start = (shown["tokens"], shown["val_loss"])
    end = (shown["tokens"] * shown["token_multiplier"], shown["val_loss"])
    axes.update_datalim([end])
    axes.autoscale_view()
    axes.annotate("", end, start, arrowprops={"arrowstyle": "-|>", "color": "black", "shrinkA": 3, "shrinkB": 0})
    times = f"{shown['token_multiplier']:.2f}×"
    axes.annotate(times, end, (5, 3), textcoords="offset points", fontweight="bold")
    axes.set_title(literal(f"{findings.baseline} needs {times} the tokens to reach the loss of {shown['series']}"))
    note = "Each point is a mean of final losses."
    note += " The arrow is extrapolated." if shown["token_extrapolated"] else ""
    return Drawing(figure, multiplier_rows(findings), note, findings.warnings)


def horizon(results: Results) -> Drawing:
    findings = results.findings
    points = findings.points
    recipe = _rivals_with_a_token_multiplier(findings)["recipe"].iloc[0]
    timed = points["time_multiplier"].notna().any()
    figure, axes = panels(2 + timed)
    plots.losses_by_tokens(axes[0], findings, recipe)
    for kind, panel in zip(("token_", "time_"), axes[1:], strict=False):
        plots.against_budget(panel, findings, recipe, kind)
    return Drawing(figure, multiplier_rows(findings), plots.marks(points, "token_"), findings.warnings)


def kappa(results: Results) -> Drawing:
    results.require("kappa")
    results.require_one_recipe()
    findings = results.findings
    table = findings.points.dropna(subset="kappa").sort_values("kappa")
    sizes = list(groups(table.sort_values("total_params", kind="stable"), ["total_params"]))
    figure, axes = panels(len(sizes))
    for ((size,), points), panel in zip(sizes, axes, strict=True):
        for (optimizer,), line in groups(points, ["optimizer"]):
            panel.plot(line["kappa"], line["multiplier"], "o-", color=colour(optimizer), label=literal(optimizer))
            beyond = line[line["extrapolated"]]
            panel.plot(beyond["kappa"], beyond["multiplier"], "o", color=colour(optimizer), mfc="white", ms=5)
            plots.intervals(panel, line, "kappa", colour(optimizer))
        panel.axhline(1, color="black", label=literal(findings.baseline or "baseline"))
        panel.set(title=f"{size:,} parameters", xlabel="κ", ylabel="compute multiplier (×)")
    note = f"Each is at its best learning rate. {plots.marks(table)}"
    return Drawing(figure, multiplier_rows(findings), note, findings.warnings)


def best_kappa(results: Results) -> Drawing:
    results.require("kappa")
    results.require_one_recipe()
    findings = results.findings
    tried = findings.points.dropna(subset=["kappa", "val_loss"])
    rows = []
    for (optimizer, size), own in groups(tried.sort_values("total_params"), ["optimizer", "total_params"]):
        best = own.loc[own["val_loss"].idxmin()]
        at_edge = best["kappa"] in (own["kappa"].min(), own["kappa"].max())
        rows.append({"optimizer": optimizer, "total_params": size, "kappa": best["kappa"], "at_edge": at_edge})
    if not rows:
        raise InputError("This figure needs finished runs that have a kappa.")
    figure, (left, right) = panels(2)
    plots.multipliers(left, findings, findings.contexts[0])
    for (optimizer,), line in groups(pd.DataFrame(rows), ["optimizer"]):
        right.plot(line["total_params"], line["kappa"], "o-", color=colour(optimizer))
        edge = line[line["at_edge"]]
        right.plot(edge["total_params"], edge["kappa"], "o", color=colour(optimizer), mfc="white")
    right.set(xscale="log", xlabel="parameters", ylabel="κ of the lowest loss")
    note = f"On the right, a hollow marker is the highest or lowest κ tried. {plots.marks(tried)}"
    return Drawing(figure, rows, note, findings.warnings)


def loss_curves(results: Results) -> Drawing:
    results.require("steps")
    results.require_one_recipe()
    points = results.findings.points
    styles = series_styles(zip(points["series"], points["optimizer"], strict=True))
    sizes = list(groups(points, ["total_params"]))
    figure, axes = panels(len(sizes), columns=2)
    rows = []
    for ((size,), runs), panel in zip(sizes, axes, strict=True):
        for run in runs.to_dict("records"):
            records = results.records(run, "val")
            tokens = [run["tokens"] * record["step"] / run["steps"] for record in records]
            losses = [record["loss"] for record in records]
            panel.plot(tokens, losses, **styles[run["series"]] | {"marker": ""})
            shared = {"series": run["series"], "total_params": size}
            rows += [shared | {"tokens": x, "val_loss": y} for x, y in zip(tokens, losses, strict=True)]
        panel.set(title=f"{size:,} parameters", xlabel="tokens", ylabel=plots.LOSS, yscale="log")
        panel.xaxis.set_major_formatter(lambda value, _: short_count(value))
    return Drawing(figure, rows, "The first seed, at its tuned learning rate.")


def fits(results: Results) -> Drawing:
    results.require_one_recipe()
    figure, axes = panels(6)
    rows = []
    views: list[tuple[Findings, str, Any]] = [
        (results.findings, form, plots.losses) for form in ("single", "single, no floor", "broken")
    ]
    views += [(analyse(results.table, results.findings.baseline, name), "single", plots.residuals) for name in FORMULAS]
    for (findings, form, draw), panel in zip(views, axes, strict=True):
        law = findings.loss_laws.get("", {}).get(form)
        if law is None:
            panel.text(0.5, 0.5, f"Too few sizes for the {form} law", ha="center")
            panel.set_axis_off()
            continue
        draw(panel, findings, "", form)
        panel.set_title(f"{form}; {findings.formula} compute; held-out error {law.held_out_error:.1%}")
        shared = {"form": form, "compute": findings.formula, "a": law.floor, "residual": law.residual}
        shared |= {"held_out_error": law.held_out_error, "unidentified": " ".join(law.unidentified)}
        rows += [shared | {"series": series} | terms for series, terms in law.terms.items()]
    return Drawing(figure, rows, warnings=results.findings.warnings)


def floors(results: Results) -> Drawing:
    """How the fitted exponent depends on the floor that the fit is allowed."""
    results.require_one_recipe()
    points = results.findings.points
    points = on_ladders(points[~points["outlier"]])
    curves = {s: (own["cost"].to_numpy(), own["val_loss"].to_numpy()) for (s,), own in groups(points, ["series"])}
    rows = []
    for limit in _FLOOR_LIMITS:
        if not (law := fit_loss_law(curves, floor_limit=limit)):
            raise InputError("This figure needs an optimizer with runs at three or more sizes.")
        shared = {"floor_limit": limit, "a": law.floor, "residual": law.residual}
        rows += [shared | {"series": series} | terms for series, terms in law.terms.items()]
    figure, (panel,) = panels(size=(6.4, 3.6))
    styles = series_styles(zip(points["series"], points["optimizer"], strict=True))
    for (series,), line in groups(pd.DataFrame(rows), ["series"]):
        panel.plot(line["floor_limit"], line["f"], **styles[series])
    panel.set(xlabel="highest floor allowed, as a share of the lowest loss", ylabel="fitted exponent f")
    return Drawing(figure, rows, "The loss is fitted as a + e·C^(−f), for the compute C, with one floor a for all.")


def lr_laws(results: Results) -> Drawing:
    results.require_one_recipe()
    findings = results.findings
    if findings.sensitivity.empty:
        raise InputError("This figure needs runs at three or more learning rates for one size.")
    figure, (left, right) = panels(2)
    plots.rate_laws(left, findings, "")
    plots.curvature(right, findings, "")
    laws = {series: {"a": law.a, "b": law.b, "d": law.d} for (_, series), law in findings.rate_laws.items()}
    rows = [row | laws.get(row["series"], {}) for row in findings.sensitivity.to_dict("records")]
    return Drawing(figure, rows, plots.bands(findings), findings.warnings)
