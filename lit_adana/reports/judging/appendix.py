"""How the result was reached, as rows for a paper's appendix: the tuning, each setting's effect, and the curves."""

import json
import math
from collections import defaultdict
from contextlib import suppress
from pathlib import Path
from typing import Any

from lit_adana.reports.judging import summary
from lit_adana.reports.judging.findings import Findings, by_numbers
from lit_adana.reports.judging.remarks import PointRow, named
from lit_adana.reports.judging.tuning import short, span
from lit_adana.storage import Records

STORE_NOTE = "sweep.json"  # beside a sweep's table
_CURVES_SHOWN = 4  # sizes and budgets


def _shown(value: Any) -> str:
    return f"{value:.3g}" if isinstance(value, float) else str(value)


def methods(findings: Findings) -> list[dict[str, str]]:
    """A row for each optimizer in each recipe. The winner is that of the largest size and budget."""
    groups: dict[tuple[str, str], list[PointRow]] = defaultdict(list)
    for point in findings.rows:
        groups[point["recipe"], point["series"]].append(point)
    rows = []
    for (recipe, series), points in sorted(groups.items(), key=lambda item: by_numbers(named(*item[0]))):
        last = points[-1]
        tried: dict[str, set[Any]] = defaultdict(set)
        for point in points:
            for name, losses in point["profiles"].items():
                tried[name] |= losses.keys()
        edges = {name: sum(name in point["edges"] for point in points) for name in tried}
        each, seeds = ([point[name] for point in points] for name in ("tuning_runs", "seeds"))
        rows.append(
            {
                "Optimizer": named(recipe, series),
                "Tuning runs": f"{sum(each)} ({span((min(each), max(each)))} at each point)"
                if len(each) > 1
                else f"{sum(each)}",
                "Searched": "; ".join(f"{short(name)} {_range(values)}" for name, values in tried.items()) or "nothing",
                "Winner at the largest point": "; ".join(
                    f"{short(name)} {_shown(last[name])}"
                    for name in tried
                    if last.get(name) == last.get(name, math.nan)
                ),
                "Winner at an edge": "; ".join(f"{short(n)} ({k} of {len(points)})" for n, k in edges.items() if k)
                or "no",
                "Seeds": span((min(seeds), max(seeds))),
            }
        )
    return rows


def _range(values: set[Any]) -> str:
    if all(isinstance(value, int | float) for value in values):
        return f"{_shown(min(values))} to {_shown(max(values))}"
    return ", ".join(sorted(map(_shown, values)))


def multiplier_table(findings: Findings) -> list[dict[str, str]]:
    """The answers of the page. A star marks an extrapolated one."""
    rows = []
    for kind, what in (("", "time" if findings.formula == "time" else "compute"), ("token_", findings.units.budget)):
        for row in summary.answers(findings, kind):
            interval = "" if math.isnan(row["low"]) else f"{row['low']:.2f} to {row['high']:.2f}"
            cells = {"Optimizer": named(row["context"], row["series"]), "Parameters": f"{row['total_params']:,.0f}"}
            cells |= {findings.units.budget.capitalize(): summary.amount(row["tokens"]), "By": what}
            cells["Multiplier"] = f"{row['multiplier']:.2f}{'*' if row['extrapolated'] else ''}"
            rows.append(cells | {"95% interval": interval, "Seeds": str(row["seeds"])})
    return rows


def sensitivity(findings: Findings) -> list[dict[str, Any]]:
    """The lowest loss at each tried value of each setting. It is missing where every such run diverged."""
    place = ("recipe", "series", "total_params", "tokens")
    return [
        {name: point[name] for name in place}
        | {"setting": short(setting), "value": value, "val_loss": loss if math.isfinite(loss) else None}
        for point in findings.rows
        for setting, losses in point["profiles"].items()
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
