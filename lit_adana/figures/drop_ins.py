"""Each drop-in beside the tuned optimizer whose settings it took."""

from typing import Any

from lit_adana.analysis.intervals import paired_contrast
from lit_adana.analysis.noise import Sample
from lit_adana.errors import InputError
from lit_adana.figures.results import Drawing, Results
from lit_adana.optim.catalog import RIVALS
from lit_adana.reports.drawing import plots
from lit_adana.reports.drawing.style import colour, legend_above, panels
from lit_adana.reports.judging.findings import compared_points


def gains(results: Results) -> list[dict[str, Any]]:
    """At each length that both have: the loss saved on their shared seeds, and the token multiplier."""
    results.require("steps", "seed", "stage")
    measured, rows = results.table[results.table["stage"] == "final"], []
    for name, rival in RIVALS.items():
        if not {name, rival} <= set(measured.dropna(subset="val_loss")["optimizer"]):
            continue
        points = {(point["optimizer"], point["steps"]): point for point in compared_points(measured, rival)}
        for ours in (point for point in points.values() if point["optimizer"] == name):
            if not (theirs := points.get((rival, ours["steps"]))):
                continue
            samples = [Sample(point["pfh"], point["losses"], point["seed_labels"]) for point in (theirs, ours)]
            gain, low, high, seeds = paired_contrast(samples, [theirs["noise"], ours["noise"]], [1, -1])
            row = {"optimizer": name, "rival": rival, "steps": ours["steps"], "tokens": ours["tokens"], "seeds": seeds}
            row |= {"failed_seeds": ours["failed"] + theirs["failed"], "gain": gain, "gain_low": low, "gain_high": high}
            rows.append(
                row | {f"token_{key}": ours[f"token_{key}"] for key in ("multiplier", "low", "high", "extrapolated")}
            )
    return rows


def pilot(results: Results) -> Drawing:
    if not (rows := gains(results)):
        raise InputError("This figure needs a drop-in and its rival, on the same fresh seed and at the same length.")
    results.require_one_model()
    figure, (left, right) = panels(2)
    plots.losses_by_tokens(left, results.findings, results.findings.points["recipe"].iloc[0])
    for place, row in enumerate(rows):
        right.plot([row["gain_low"], row["gain_high"]], [place] * 2, color=colour(row["optimizer"]))
        right.plot(row["gain"], place, "o", color=colour(row["optimizer"]))
    right.axvline(0, color="black")
    right.set_yticks(range(len(rows)), [f"{row['optimizer']}, {row['steps']:,} steps" for row in rows])
    right.set(xlabel="loss below its rival's (nats)", ylim=(len(rows) - 0.5, -0.5))
    legend_above(figure)
    note = "Each drop-in has its rival's tuned settings. Bars are 95% intervals, and need two seeds."
    # That the drop-ins had no search of their own is the point, and no flaw.
    warnings = [warning for warning in results.findings.warnings if "not tuned" not in warning]
    return Drawing(figure, rows, note, warnings)
