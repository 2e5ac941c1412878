"""The findings as rows and sentences, for the terminal, the page and the files beside it."""

import math
from collections.abc import Iterator
from dataclasses import asdict
from typing import Any

import pandas as pd

from lit_adana.analysis import runs
from lit_adana.errors import counted
from lit_adana.reports.judging import doubts, laws
from lit_adana.reports.judging.findings import Findings, by_numbers
from lit_adana.reports.judging.remarks import PointRow, named
from lit_adana.reports.reading.units import Units

_MEASURES = ["lr", "seeds", "pfh", "val_loss", "multiplier", "low", "high", "efficiency", "extrapolated", "outlier"]
_MEASURES += ["token_multiplier", "token_low", "token_high", "token_extrapolated", "trials"]
_LATER = ["smooth_multiplier", "token_smooth_multiplier", "more_seeds", "token_more_seeds", "typical_hours"]
_HOPELESS_SEEDS = 100
_TIMED = ["hours", "time_multiplier", "time_low", "time_high"]


def multiplier_rows(findings: Findings) -> list[PointRow]:
    table = findings.points
    names = [*runs.context_columns(table), "heads", "optimizer", *runs.option_columns(table), *runs.SIZE, *_MEASURES]
    names += _TIMED if "hours" in table else []
    names += [name for name in table if name.startswith("lr_alone_")] + _LATER + ["doubts", "token_doubts"]
    for kind in ("", "token_"):
        standing = [doubts.against(*(row[kind + name] for name in ("doubts", "low", "high"))) for row in findings.rows]
        table = table.assign(**{f"{kind}doubts": [findings.units.reworded(doubts.described(own)) for own in standing]})
    return in_the_tables_terms(table[[name for name in names if name in table]], findings.units).to_dict("records")


def in_the_tables_terms(rows: pd.DataFrame, units: Units) -> pd.DataFrame:
    """For a file that a user reads: a score under its own name, and no epochs or steps under that of tokens."""
    for name in [name for name in rows if units.score and name.endswith("val_loss")]:
        renamed = name.replace("val_loss", units.measure)
        rows = rows.assign(**{name: units.measured(rows[name])}).rename(columns={name: renamed})
    if units.budget == "tokens":
        return rows
    return rows.drop(columns=["pfh", units.budget], errors="ignore").rename(columns={"tokens": units.budget})


def amount(budget: float) -> str:
    """A few epochs may be fractional."""
    return f"{budget:,.0f}" if budget >= 100 else f"{budget:.3g}"


def in_page_order(rows: list[PointRow]) -> list[PointRow]:
    return sorted(rows, key=lambda row: by_numbers(row["context"]))


def answers(findings: Findings, kind: str = "") -> list[PointRow]:
    """Each series of each context at its largest size that has a multiplier: the largest runs first, and then the best.

    With `kind` "token_", the rows' `multiplier`, `low` and so on are those of the token multiplier.
    """
    table = findings.points
    names = ("multiplier", "low", "high", "extrapolated", "smooth_multiplier", "more_seeds")
    table = table.assign(**{name: table[kind + name] for name in (*names, "doubts", "most_passes")})
    table = table.assign(**{f"alone_{name}": table.get(f"lr_alone_{kind}{name}", float("nan")) for name in names})
    table = table[table["multiplier"].notna() & ~table["outlier"] & ~table["baseline"]]
    rows = []
    for _, points in runs.groups(table, ["context", "series"]):
        point = points.sort_values(["total_params", "tokens"], kind="stable").iloc[-1].to_dict()
        span = {"least": points["multiplier"].min(), "most": points["multiplier"].max(), "sizes": len(points)}
        standing = findings.units.reworded(
            doubts.described(doubts.against(point["doubts"], point["low"], point["high"]))
        )
        rows.append(point | span | {"saved": 1 - 1 / point["multiplier"], "doubt": standing})
    rows = in_page_order(sorted(rows, key=lambda row: -row["multiplier"]))
    largest = max(rows, key=_scale, default={}).get("context")
    return sorted(rows, key=lambda row: row["context"] != largest)


def _scale(row: PointRow) -> tuple[float, float]:
    return row["total_params"], row["tokens"]


def shared_batch(findings: Findings) -> str:
    batches = set(map(batch_of, findings.rows))
    return batches.pop() if len(batches) == 1 else ""


def batch_of(row: PointRow) -> str:
    """In words, if the table tells."""
    rows, length = row.get("batch_size", math.nan), row.get("seq_len", math.nan)
    if pd.isna(rows) or isinstance(rows, str):
        return ""
    return f"a batch of {rows:,.0f}" if pd.isna(length) else f"a batch of {rows * length:,.0f} tokens"


def what_would_settle(row: PointRow) -> str:
    """For a row of `answers`. Nothing if its interval excludes 1, and no doubt stands against that."""
    if row["doubt"]:
        return f"not settled, since {row['doubt']}"
    if pd.isna(row["low"]):
        return "2 more seeds would give an interval"
    if (more := row["more_seeds"]) > _HOPELESS_SEEDS:
        return f"too close to 1 for {_HOPELESS_SEEDS} more seeds to settle"
    return f"about {counted(more, 'more seed')} on each side would settle it" if more > 0 else ""


def headline(findings: Findings) -> str | None:
    """One sentence, on the best rival at the largest size and budget that has a multiplier. None if there is none."""
    what = "training time" if findings.formula == "time" else "compute"
    rows: list[PointRow] = [row | {"what": f"as much {what}"} for row in answers(findings)]
    rows = rows or [row | {"what": f"as many {findings.units.budget}"} for row in answers(findings, "token_")]
    if not rows:
        return None
    last = max(rows, key=_scale)
    there = [row for row in rows if (row["context"], row["total_params"]) == (last["context"], last["total_params"])]
    best = max(there, key=lambda row: row["multiplier"])
    interval = "one seed, so no interval"
    if pd.notna(best["low"]):
        interval = f"95% interval {best['low']:.2f} to {best['high']:.2f}"
    interval += "; extrapolated" if best["extrapolated"] else ""
    by_chance = findings.units.reworded(doubts.described(list(doubts.of_choosing_the_best(best, len(there)))))
    verdict = f"These runs do not settle whether {best['series']} is better than {findings.baseline}"
    if doubt := best["doubt"] or by_chance:
        return f"{verdict}{_repeats(best)}, since {doubt}."  # without the number, which would be quoted alone
    if best["low"] > 1 or best["high"] < 1:
        verdict = f"{best['series']} is {'better' if best['low'] > 1 else 'worse'} than {findings.baseline}"
    batch = f" with {batch_of(best)}" if batch_of(best) else ""
    return (
        f"{verdict}{_repeats(best)}: at {best['total_params']:,.0f} parameters and {amount(best['tokens'])} "
        f"{findings.units.budget}{batch}, {findings.baseline} needs {best['multiplier']:.2f} times {best['what']} "
        f"to reach the same {findings.units.measure} ({interval})."
    )


def _repeats(row: PointRow) -> str:
    return f" on data that was repeated, in up to {row['most_passes']:.3g} passes" if row["most_passes"] else ""


def terminal_lines(findings: Findings) -> Iterator[str]:
    for kind, unit in (("", ""), ("token_", f" in {findings.units.budget}")):
        for row in answers(findings, kind):
            size = f"{row['total_params']:,.0f} parameters{', extrapolated' if row['extrapolated'] else ''}"
            line = f"{named(row['context'], row['series'])}: {_with_interval(row, '', unit)} at {size}{_repeats(row)}"
            if kind and row["time_multiplier"] > 0:
                line += f"; by the clock {_with_interval(row, 'time_')}"
            if row["alone_multiplier"] > 0:
                line += f"; with lr alone tuned {_with_interval(row, 'alone_')}"
            yield "; ".join(filter(None, [line, what_would_settle(row)]))
    if findings.baseline and not answers(findings) and not answers(findings, "token_"):
        yield f"This table allows no fair multiplier over {findings.baseline}. The warnings say what is missing."
    for (recipe, series), law in findings.size_data_laws.items():
        formula = "L = {E:.3f} + {A:.3g}/N^{alpha:.3f} + {B:.3g}/D^{beta:.3f}".format_map(law.values)
        yield f"{named(recipe, series)}: {formula} (held-out error {law.held_out_error:.2%})"
    for tuning in findings.tuning:
        yield f"Tuning of {tuning}"


def _with_interval(row: PointRow, prefix: str, unit: str = "") -> str:
    value, low, high = (row[prefix + name] for name in ("multiplier", "low", "high"))
    return f"{value:.3f}×{unit}" + ("" if pd.isna(low) else f" (95%: {low:.2f} to {high:.2f})")


def saved_rate_laws(findings: Findings) -> list[dict[str, Any]]:
    """In the form that `lr: auto` loads."""
    points, entries = findings.points, []
    columns = ["optimizer", *runs.option_columns(findings.table), *runs.context_columns(findings.table)]
    for (context, series), law in findings.rate_laws.items():
        own = points[(points["context"] == context) & (points["series"] == series)]
        point = own.iloc[-1]
        where = {name.rpartition(".")[2]: point[name] for name in columns if pd.notna(point[name])}
        if points[points["recipe"] == point["recipe"]]["context"].nunique() > 1:
            where.setdefault("tokens_per_param", float(f"{point['tokens'] / point['total_params']:.3g}"))
        entry = {"where": where, "a": law.a, "b": law.b, "d": law.d, "smallest": law.sizes[0], "largest": law.sizes[-1]}
        entries.append(entry | {"series": named(context, series), "held_out_error": law.held_out_error})
    return entries


def fits(findings: Findings) -> dict[str, Any]:
    return {
        "baseline": findings.baseline or findings.points["optimizer"].iloc[0],
        "compute": findings.formula,
        "interpolation": findings.options.interpolation,
        "loss_laws": [
            {"context": context, "form": form} | asdict(law)
            for context, by_form in findings.loss_laws.items()
            for form, law in by_form.items()
        ],
        "lr_laws": saved_rate_laws(findings),
        "lr_sensitivity": findings.sensitivity.to_dict("records"),
        "size_data_laws": laws.flattened(findings.size_data_laws),
        "lr_size_data_laws": laws.flattened(findings.rate_size_data_laws),
        "damping": findings.damping.exponents,
        "tuning": [tuning._asdict() for tuning in findings.tuning],
        "warnings": findings.warnings,
        "skipped": findings.skipped,
    }
