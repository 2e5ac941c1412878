"""The report folder: one self-contained page, with its numbers and figures beside it."""

import base64
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from lit_adana.analysis import runs
from lit_adana.reports import plots, style
from lit_adana.reports.findings import Findings
from lit_adana.storage import write_atomically, write_csv, write_json

_MEASURES = ["lr", "seeds", "pfh", "val_loss", "multiplier", "low", "high", "efficiency", "extrapolated", "outlier"]


def multiplier_rows(findings: Findings) -> list[dict[str, Any]]:
    table = findings.multipliers
    settings = [*runs.context_columns(table), "heads", "optimizer", *runs.option_columns(table)]
    return table[[name for name in (*settings, *runs.SIZE, *_MEASURES) if name in table]].to_dict("records")


def answers(findings: Findings) -> list[dict[str, Any]]:
    """Each series at its largest size that is not extrapolated, if it has one, best first."""
    table = findings.multipliers
    table = table[table["multiplier"].notna() & ~table["outlier"] & ~table["baseline"]]
    rows = []
    for _, points in runs.groups(table, ["context", "series"]):
        inside = points[~points["extrapolated"]]
        point = (inside if len(inside) else points).iloc[-1].to_dict()
        span = {"least": points["multiplier"].min(), "most": points["multiplier"].max(), "sizes": len(points)}
        rows.append(point | span | {"saved": 1 - 1 / point["multiplier"] if point["multiplier"] else float("nan")})
    return _by_recipe(findings, sorted(rows, key=lambda row: -row["multiplier"]))


def _by_recipe(findings: Findings, rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    contexts = findings.contexts
    return sorted(rows, key=lambda row: contexts.index(row["context"]))


def write_report(findings: Findings, notes: list[str], source: str, out: Path) -> None:
    (out / "figures").mkdir(parents=True, exist_ok=True)
    skipped = findings.skipped + notes
    write_csv(out / "multipliers.csv", multiplier_rows(findings))
    write_json(out / "fits.json", "fits", findings.fits() | {"skipped": skipped})
    write_json(out / "lr_laws.json", "law", {"laws": findings.saved_rate_laws()})
    templates = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True, trim_blocks=True)
    templates.filters["number"] = lambda value, spec: "–" if pd.isna(value) else format(value, spec)
    page = templates.get_template("page.html").render(
        findings=findings,
        fits=findings.fits(),
        answers=answers(findings),
        points=_by_recipe(findings, findings.multipliers.sort_values(["series", "pfh"]).to_dict("records")),
        figures=list(_figures(findings, out / "figures")),
        skipped=skipped,
        source=source,
    )
    write_atomically(out / "index.html", page)


def _figures(findings: Findings, folder: Path) -> Iterator[dict[str, str]]:
    contexts = findings.contexts
    for number, context in enumerate(contexts, 1):
        wanted: dict[str, tuple[Any, ...]] = {
            "loss": ("Tuned loss against compute. A cross is an outlier.", plots.losses)
        }
        if findings.multipliers[findings.multipliers["context"] == context]["multiplier"].notna().any():
            wanted["multipliers"] = ("Hollow markers are extrapolated; bars are 95% intervals.", plots.multipliers)
        for form in ("single", "broken"):
            if form in findings.loss_laws.get(context, {}):
                wanted[f"residuals-{form}"] = (f"Residuals of the {form} power law.", plots.residuals, form)
        if any(key[0] == context for key in findings.rate_laws):
            wanted["lr-laws"] = ("Learning-rate laws, with 95% bootstrap bands.", plots.rate_laws)
            wanted["curvature"] = ("How sharply the loss rises around the best rate.", plots.curvature)
        for name, (caption, draw, *options) in wanted.items():
            path = folder / f"{name}{f'-{number}' * (len(contexts) > 1)}.png"
            with style.styled():
                figure, (axes,) = style.panels()
                draw(axes, findings, context, *options)
                style.legend_above(figure)
                figure.savefig(path, dpi=170)
            yield {"caption": caption, "context": context, "png": base64.b64encode(path.read_bytes()).decode()}
