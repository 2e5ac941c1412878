"""How the result was reached, as rows for a paper's appendix: the tuning, each setting's effect, and the curves."""

import json
import math
from collections import defaultdict
from contextlib import suppress
from operator import itemgetter
from pathlib import Path
from typing import Any

import pandas as pd

from lit_adana.grouping import grouped
from lit_adana.reports.judging import summary
from lit_adana.reports.judging.findings import Findings, by_numbers
from lit_adana.reports.judging.remarks import PointRow, named
from lit_adana.reports.judging.tuning import short, span, tuning_of
from lit_adana.storage import Records

STORE_NOTE = "sweep.json"  # beside a sweep's table
_CURVES_SHOWN = 4  # sizes and budgets


def _shown(value: Any) -> str:
    return f"{value:.4g}" if isinstance(value, float) else str(value)  # a β₂ of 0.9999 is not 1


_DOUBT = "Not settled, since"


def methods(findings: Findings) -> list[dict[str, str]]:
    """A row for each optimizer in each recipe, the best first. The winner is that of the largest size and budget."""
    groups = grouped(findings.rows, lambda point: (point["recipe"], point["series"]))
    answers = [*summary.answers(findings), *summary.answers(findings, "token_")]
    ranked = [(row["recipe"], row["series"]) for row in answers]
    in_order = dict.fromkeys([*ranked, *sorted(groups, key=lambda key: by_numbers(named(*key)))])
    return [{"Optimizer": named(*key)} | _method(groups[key]) for key in in_order]


def _method(points: list[PointRow]) -> dict[str, str]:
    tried: dict[str, set[Any]] = defaultdict(set)
    for point in points:
        for name, losses in point["profiles"].items():
            tried[name] |= losses.keys()
    tuning, runs = tuning_of(points), [point["tuning_runs"] for point in points]
    at_each = f" ({span((min(runs), max(runs)))} at each point)" if len(runs) > 1 else ""
    winner = [f"{short(name)} {_shown(points[-1][name])}" for name in tried if pd.notna(points[-1].get(name))]
    return {
        "Tuning runs": f"{sum(runs)}{at_each}",
        "Searched": "; ".join(f"{short(name)} {_range(values)}" for name, values in tried.items()) or "nothing",
        "Winner at the largest point": "; ".join(winner),
        "Winner at an edge": "; ".join(tuning.edges) or "no",
        "Seeds": span(tuning.seeds),
    }


def _range(values: set[Any]) -> str:
    if all(isinstance(value, int | float) for value in values):
        return f"{_shown(min(values))} to {_shown(max(values))}"
    return ", ".join(sorted(map(_shown, values)))


def multiplier_table(findings: Findings) -> list[dict[str, str]]:
    """The answers of the page, with their losses. A star marks an extrapolated one."""
    rows, measure = [], findings.units.score or "Loss"
    place = itemgetter("context", "total_params", "horizon")
    baselines = {place(point): point["val_loss"] for point in findings.rows if point["baseline"]}

    def shown(loss: float | None) -> str:
        return "" if loss is None else f"{findings.units.measured(loss):#.4g}"

    for kind, what in (("", "time" if findings.formula == "time" else "compute"), ("token_", findings.units.budget)):
        for row in summary.answers(findings, kind):
            interval = "" if math.isnan(row["low"]) else f"{row['low']:.2f} to {row['high']:.2f}"
            cells = {"Optimizer": named(row["context"], row["series"]), "Parameters": f"{row['total_params']:,.0f}"}
            cells[findings.units.budget.capitalize()] = summary.amount(row["tokens"])
            cells |= {measure: shown(row["val_loss"]), "Baseline's": shown(baselines.get(place(row))), "By": what}
            cells["Multiplier"] = f"{row['multiplier']:.2f}{'*' if row['extrapolated'] else ''}"
            rows.append(cells | {"95% interval": interval, "Seeds": str(row["seeds"]), _DOUBT: row["doubt"]})
    if any(row[_DOUBT] for row in rows):
        return rows
    return [{heading: cell for heading, cell in row.items() if heading != _DOUBT} for row in rows]


def sensitivity(findings: Findings) -> list[dict[str, Any]]:
    """The loss along each setting, among runs that are otherwise alike. It is missing where every such run diverged."""
    place = ("recipe", "series", "total_params", "tokens")
    return [
        {name: point[name] for name in place}
        | {"setting": short(setting), "value": value, "val_loss": loss if math.isfinite(loss) else None}
        for point in findings.rows
        for setting, losses in point["sections"].items()
        for value, loss in losses.items()
    ]


def find_store(table: Path) -> Path | None:
    """The folder of the runs: where the sweep noted it, or where sweeps keep it by default."""
    folder = table if table.is_dir() else table.parent
    places = [folder.parent / "store", folder.parent.parent / "store", Path("runs/store")]
    with suppress(OSError, ValueError, KeyError, TypeError):
        places.insert(0, folder / json.loads((folder / STORE_NOTE).read_bytes())["store"])
    return next(filter(Path.is_dir, places), None)


def curves(findings: Findings, store: Path | None) -> list[dict[str, Any]]:
    """Of each winner's first seed, at the largest sizes and budgets whose folders are at hand."""
    places: dict[tuple[Any, ...], list[PointRow]] = defaultdict(list)
    for point in findings.rows if store else []:
        run = point.get("run")
        if store and isinstance(run, str) and run.replace("-", "").replace("_", "").replace(".", "").isalnum():
            with suppress(OSError):
                if (store / run / "metrics").is_dir():
                    places[point["recipe"], point["total_params"], point["horizon"]].append(point)
    compared = [points for points in places.values() if len(points) > 1] or list(places.values())
    rows = []
    for points in compared[-_CURVES_SHOWN:]:
        logs = [
            {t: Records(Path(store or "", p["run"], "metrics", f"{t}.jsonl")).read() for t in ("val", "train")}
            for p in points
        ]
        topic = "val" if all(len(log["val"]) > 2 for log in logs) else "train"
        for point, log in zip(points, logs, strict=True):
            place = {name: point[name] for name in ("recipe", "series", "total_params", "horizon")} | {"kind": topic}
            pace = point["tokens"] / max((record["step"] for record in log[topic]), default=1)
            rows += [place | {"tokens": pace * record["step"], "loss": record["loss"]} for record in log[topic]]
    return rows
