"""How well each side was tuned, which decides whether a multiplier means anything."""

from typing import NamedTuple

from lit_adana.grouping import grouped
from lit_adana.reports.judging import doubts
from lit_adana.reports.judging.remarks import PointRow, Remarks


class Tuning(NamedTuple):
    series: str
    trials: tuple[int, int]  # the fewest and the most settings tried for one size and budget
    searched: list[str]
    edges: list[str]  # each with how often its best value was the lowest or the highest tried
    seeds: tuple[int, int]

    def __str__(self) -> str:
        names = ", ".join(self.searched)
        tried = f"{span(self.trials)} settings of {names}" if names else "untuned (1 setting)"
        seeds = f"{span(self.seeds)} {'seeds' if self.seeds[1] > 1 else 'seed'}"
        edges = f"; best at an edge: {', '.join(self.edges)}" if self.edges else ""
        return f"{self.series}: {tried} at each size, {seeds}{edges}"


def span(ends: tuple[int, int]) -> str:
    return " to ".join(map(str, dict.fromkeys(ends)))


def _by_series(points: list[PointRow]) -> dict[str, list[PointRow]]:
    return dict(sorted(grouped(points, lambda point: point["series"]).items()))


def describe_tuning(points: list[PointRow]) -> list[Tuning]:
    return [tuning_of(own) for own in _by_series(points).values()]


def tuning_of(points: list[PointRow]) -> Tuning:
    """For the points of one series."""
    trials, seeds = ([point[name] for point in points] for name in ("trials", "seeds"))
    searched = list(dict.fromkeys(name for point in points for name in point["searched"]))
    counts = {name: sum(name in point["edges"] for point in points) for name in searched}
    edges = [f"{short(name)} ({count} of {len(points)})" for name, count in counts.items() if count]
    names = list(map(short, searched))
    return Tuning(points[0]["series"], (min(trials), max(trials)), names, edges, (min(seeds), max(seeds)))


def short(column: str) -> str:
    return column.rpartition(".")[2]


def warn_of_tuning(points: list[PointRow], remarks: Remarks) -> None:
    """For points that have their `baseline` mark."""
    warnings = {
        "Rows with equal settings were averaged as seeds; if a column tells them apart, map it": "repeated",
        "An outlier, perhaps an unstable run, is left out of the answer and the laws": "outlier",
        "The best learning rate is at the edge of its grid, so may not be the best": "at_edge",
        "Some seeds failed, and the mean of those that finished may be too good": "failed",
    }
    for text, mark in warnings.items():
        remarks.warn_at(text, (point for point in points if point[mark]))
    others = [point | {"names": ", ".join(short(n) for n in point["edges"] if n != "lr")} for point in points]
    remarks.warn_at(
        "A tuned setting is best at the edge of those tried", [p for p in others if p["names"]], " ({names})"
    )
    holes = [point for point in points if point["hole"] > 0]
    remarks.warn_at("A learning rate next to the best one has no loss", holes, " (lr {hole:g})")

    if baseline := [point for point in points if point["baseline"]]:
        for series, own in _by_series([point for point in points if not point["baseline"]]).items():
            for doubt in doubts.of_tuning(own, baseline):
                text = "The two sides were not tuned equally, which favours the one with more trials"
                remarks.warn(text, f"for {series}, {doubt.lack}")
