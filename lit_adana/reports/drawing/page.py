"""The report folder: one self-contained page, with its numbers and figures beside it."""

import base64
import io
import textwrap
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any

import jinja2
import pandas as pd

from lit_adana import release
from lit_adana.ownership import claim, is_stamped
from lit_adana.reports.drawing import forecast_plots, plots, style, tables
from lit_adana.reports.drawing.style import Panel
from lit_adana.reports.forecasting.outlook import Outlook
from lit_adana.reports.judging import appendix, summary
from lit_adana.reports.judging.findings import Findings, by_numbers
from lit_adana.reports.judging.laws import on_ladders
from lit_adana.storage import write_atomically, write_json
from lit_adana.tables import Runs

_MOST_PANELS = 12  # of one kind of plot
_MOST_ROWS = 2000
_TITLE_WIDTH = 48  # characters


def write_report(
    findings: Findings,
    notes: list[str],
    source: str,
    out: Path,
    store: Path | None = None,
    back_test: Sequence[dict[str, Any]] = (),
    ahead: Outlook | None = None,
) -> None:
    """`store` has the runs' folders, if they are at hand."""
    fits, methods = summary.fits(findings) | {"skipped": findings.skipped + notes}, appendix.methods(findings)
    losses, curves = pd.DataFrame(appendix.sensitivity(findings)), pd.DataFrame(appendix.curves(findings, store))
    csv_files = {
        "multipliers.csv": summary.multiplier_rows(findings),
        "sensitivity.csv": summary.in_the_tables_terms(losses, findings.units).to_dict("records"),
        "curves.csv": curves.to_dict("records"),
        "back-test.csv": summary.in_the_tables_terms(pd.DataFrame(back_test), findings.units).to_dict("records"),
        "forecast.csv": ahead.rows() if ahead else [],
    }
    printed = _printed_tables(findings, methods)
    figures = [*_figures(findings), *_work_shown(findings, losses, curves)]
    figures.append(("forecast", forecast_plots.CAPTION, list(forecast_plots.panels(ahead)) if ahead else []))
    pictures = {f"figures/{name}.{suffix}": panels for name, _, panels in figures for suffix in ("png", "pdf")}
    contents: dict[str, Any] = csv_files | printed | pictures
    names = ["index.html", "fits.json", "lr_laws.json", *(name for name in contents if contents[name])]
    claim(out, "report", names, lambda: is_stamped(out / "fits.json"), stale=contents.keys() - set(names))

    (out / "figures").mkdir(exist_ok=True)
    write_json(out / "fits.json", "fits", fits)
    write_json(out / "lr_laws.json", "law", {"laws": fits["lr_laws"]})
    for name, rows in csv_files.items():
        if rows:
            Runs.of(rows).write(out / name)
    for name, text in printed.items():
        if text:
            write_atomically(out / name, text)
    saved = {
        name: _saved(out / "figures", name, findings.units.reworded(text), panels) for name, text, panels in figures
    }
    templates = jinja2.Environment(loader=jinja2.PackageLoader(__package__, "."), autoescape=True, trim_blocks=True)
    templates.filters["number"] = lambda value, spec: "–" if pd.isna(value) else format(value, spec)
    templates.filters["reworded"] = findings.units.reworded
    templates.filters["settling"] = summary.what_would_settle
    points = summary.in_page_order(
        findings.points.sort_values(["total_params", "horizon", "val_loss"]).to_dict("records")
    )
    page = templates.get_template("page.html").render(
        findings=findings,
        made_by=release.described(),
        fits=fits,
        headline=summary.headline(findings),
        batch=summary.shared_batch(findings),
        methods=methods[:_MOST_ROWS],
        answers=summary.answers(findings),
        token_answers=summary.answers(findings, "token_"),
        points=points[:_MOST_ROWS],
        forecast_figure=saved.pop("forecast"),
        figures=list(filter(None, saved.values())),
        ahead=ahead,
        back_test=back_test,
        units=findings.units,
        notes=notes,
        source=source,
    )
    write_atomically(out / "index.html", page)


def _printed_tables(findings: Findings, methods: list[dict[str, str]]) -> dict[str, str]:
    """Each file's text, or none."""
    printed = {"tuning": ("How each optimizer was tuned. A point is one size at one budget.", methods)}
    if multipliers := appendix.multiplier_table(findings):
        printed["multipliers"] = _caption_of_the_multipliers(findings), multipliers
    return {
        "multipliers.tex": tables.as_latex({"multipliers": printed["multipliers"]}) if multipliers else "",
        "methods.md": tables.as_markdown(list(printed.values())),
        "methods.tex": tables.as_latex(printed),
    }


def _caption_of_the_multipliers(findings: Findings) -> str:
    batch = f", with {shared}" if (shared := summary.shared_batch(findings)) else ""
    return (
        f"Multipliers over {findings.baseline}{batch}: how many times as much it needs to reach the same "
        f"{findings.units.measure}. The intervals are over seeds, and a star marks an extrapolation."
    )


def _figures(findings: Findings) -> Iterator[tuple[str, str, list[Panel]]]:
    """Each figure's name and caption, with a panel for each ladder or recipe that has something to show."""
    points = findings.points
    ladders = on_ladders(points)
    ladders = ladders[ladders.groupby("context")["total_params"].transform("nunique") > 1]
    budgets = points[points.groupby("recipe")["context"].transform("nunique") > 1]

    def panels(draw: Callable[..., None], keys: Any, *options: Any) -> list[Panel]:
        return [Panel(key, draw, (findings, key, *options)) for key in sorted(set(keys), key=by_numbers)]

    rivals = points[~points["baseline"] & ~points["outlier"]]
    along, across = rivals[rivals["multiplier"].notna()], budgets[~budgets["baseline"] & ~budgets["outlier"]]
    yield "multipliers", f"The compute multiplier. {plots.marks(along)}", panels(plots.multipliers, along["context"])
    for kind, name, what in (("token_", "token-multipliers", "token"), ("", "multipliers-by-budget", "compute")):
        shown = across[across[f"{kind}multiplier"].notna()]
        caption = f"The {what} multiplier against the budget. Larger markers are larger models."
        yield name, f"{caption} {plots.marks(shown, kind)}", panels(plots.against_budget, shown["recipe"], kind)
    crosses = " A cross is an outlier." if ladders["outlier"].any() else ""
    alone = ladders if len(ladders) or len(budgets) else points
    yield "loss", f"The tuned loss against the cost.{crosses}", panels(plots.losses, alone["context"])
    caption = "The tuned loss against the tokens. A line joins the runs of one size."
    yield "loss-by-tokens", caption, panels(plots.losses_by_tokens, budgets["recipe"])
    recipes = (recipe for recipe, _ in findings.size_data_laws)
    yield "residuals-size-data", "Residuals of L(N, D).", panels(plots.size_data_residuals, recipes)
    for form in ("single", "broken"):
        fitted = [] if findings.size_data_laws else [key for key, laws in findings.loss_laws.items() if form in laws]
        yield f"residuals-{form}", f"Residuals of the {form} power law.", panels(plots.residuals, fitted, form)
    contexts = [context for context, _ in findings.rate_laws]
    yield "lr-laws", f"Learning-rate laws. {plots.bands(findings)}", panels(plots.rate_laws, contexts)
    curved = findings.sensitivity.dropna(subset="curvature")["context"] if contexts else []
    yield "curvature", "How sharply the loss rises around the best learning rate.", panels(plots.curvature, curved)


def _work_shown(
    findings: Findings, losses: pd.DataFrame, curves: pd.DataFrame
) -> Iterator[tuple[str, str, list[Panel]]]:
    def panel(draw: Callable[..., None], rows: pd.DataFrame, tokens: float) -> Panel:
        first = rows.iloc[0]
        place = f"{first['total_params']:,.0f} parameters, {summary.amount(tokens)} {findings.units.budget}"
        return Panel(", ".join(filter(None, [first["recipe"], place])), draw, (findings, rows))

    by_setting: dict[bool, list[Panel]] = {True: [], False: []}
    for (_, setting), rows in losses.dropna(subset="val_loss").groupby(["recipe", "setting"]) if len(losses) else []:
        counts = rows.groupby(["total_params", "tokens"]).size()
        size, tokens = counts[::-1].idxmax()  # where most values were tried, and of those the largest
        own = rows[(rows["total_params"] == size) & (rows["tokens"] == tokens)]
        by_setting[setting == "lr"].append(panel(plots.sensitivity, own, tokens))
    where = "A line joins runs that are otherwise alike, or the best over a full grid. A flat one is forgiving."
    yield "loss-by-lr", f"The loss at each learning rate. {where}", by_setting[True]
    yield "loss-by-setting", f"The loss at each value of the other tuned settings. {where}", by_setting[False]
    places = curves.groupby(["recipe", "total_params", "horizon"]) if len(curves) else []
    caption = "The training curves of the winning settings, on their first seed, smoothed over the faint raw ones."
    yield "curves", caption, [panel(plots.curves, rows, horizon) for (_, _, horizon), rows in places]


def _saved(folder: Path, name: str, caption: str, panels: list[Panel]) -> dict[str, Any] | None:
    if not panels:
        return None
    if len(panels) > _MOST_PANELS:
        caption += f" These are the first {_MOST_PANELS} of {len(panels)} panels; multipliers.csv has every number."
    panels = panels[:_MOST_PANELS]
    with style.styled(printed=True):
        figure, grid = style.panels(len(panels), columns=2, size=style.COLUMN)
        for (title, draw, arguments), axes in zip(panels, grid, strict=True):
            draw(axes, *arguments)
            axes.set_title(style.literal(textwrap.fill(title, _TITLE_WIDTH)))
        style.readable_ticks(figure)
        style.legend_above(figure)
        figure.savefig(folder / f"{name}.png", dpi=260 if len(panels) == 1 else 170)
        figure.set_layout_engine("none")  # laying it out is most of the time of drawing
        figure.savefig(folder / f"{name}.pdf", metadata={"CreationDate": None})
        # For the page, with its text as text: the browser can set any script, where matplotlib may lack the font.
        figure.savefig(drawn := io.BytesIO(), format="svg", metadata={"Date": None})
    return {"caption": caption.strip(), "svg": base64.b64encode(drawn.getvalue()).decode(), "wide": len(panels) > 1}
