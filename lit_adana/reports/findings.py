"""Every analysis that a table allows, with warnings, and a note for each that it does not."""

import re
from collections import defaultdict
from dataclasses import asdict
from typing import Any

import numpy as np
import pandas as pd

from lit_adana.analysis import runs
from lit_adana.analysis.compute import petaflop_hours
from lit_adana.analysis.damping import best_alpha_scales, damping_exponents
from lit_adana.analysis.loss_law import LossLaw, fit_loss_law
from lit_adana.analysis.lr_law import RateLaw, compute_lost, fit_rate_law, parabola
from lit_adana.analysis.multipliers import Multiplier, compute_multiplier, falling
from lit_adana.errors import InputError, unknown

LOSS_LAWS = {
    "single": {},
    "single, no floor": {"with_floor": False},
    "broken": {"broken": True},
    "broken, no floor": {"broken": True, "with_floor": False},
}


def compute_of(table: pd.DataFrame, formula: str) -> pd.Series:
    attention = None
    if formula == "deepseek":
        if not {"layers", "width"} <= set(table) or table[["layers", "width"]].isna().any(axis=None):
            raise InputError("The deepseek formula needs ladder and heads, or the columns layers and width.")
        seq_len = table["seq_len"].fillna(2048) if "seq_len" in table else 2048
        attention = table["layers"].astype(float) * table["width"] * seq_len
    sizes = table[runs.SIZE].astype(float)
    return petaflop_hours(sizes["non_embedding_params"], sizes["total_params"], sizes["tokens"], formula, attention)


def _size(point: Any) -> str:
    heads = point.get("heads", np.nan)
    return f"{point['total_params']:,.0f} parameters" if pd.isna(heads) else f"{heads:.0f} heads"


def _named(context: str, series: str) -> str:
    return f"{series} [{context}]" if context else series


def _with_numbers_by_value(text: str) -> list[str | float]:
    parts = re.split(r"([0-9]+(?:\.[0-9]+)?)", text)
    return [float(part) if index % 2 else part for index, part in enumerate(parts)]


class Findings:
    """The analysis of a labelled table against `baseline`, an optimizer or one series of it."""

    def __init__(
        self, table: pd.DataFrame, baseline: str, formula: str = "chinchilla", interpolation: str = "log"
    ) -> None:
        known = {name.casefold(): name for name in [*table["series"], *table["optimizer"]]}
        if baseline.casefold() not in known:
            raise unknown("baseline", baseline, table["optimizer"].unique())
        self.table, self.baseline = table, known[baseline.casefold()]
        self.formula, self.interpolation = formula, interpolation
        self.skipped: list[str] = []
        self._warnings: dict[str, list[str]] = defaultdict(list)
        self.points = self._tuned_points()
        self.multipliers = self._multipliers()
        self.loss_laws = self._loss_laws()
        self.rate_laws: dict[tuple[str, str], RateLaw] = {}
        self.sensitivity = self._fit_rates()
        self.best_alpha_scales, self.damping = self._damping()

    @property
    def contexts(self) -> list[str]:
        """The recipes in the order they are shown: a batch of 32 before one of 128."""
        return sorted(self.points["context"].unique(), key=_with_numbers_by_value)

    @property
    def warnings(self) -> list[str]:
        return [f"{text}: {'; '.join(places)}." for text, places in self._warnings.items()]

    def _warn(self, text: str, points: pd.DataFrame) -> None:
        for (context, series), rows in runs.groups(points, ["context", "series"]):
            sizes = ", ".join(_size(point) for point in rows.to_dict("records"))
            self._warnings[text].append(f"{_named(context, series)} at {sizes}")

    def _tuned_points(self) -> pd.DataFrame:
        identity = [name for name in ("context", "series", *runs.SIZE, "lr", "seed") if name in self.table]
        repeats = self.table[self.table.duplicated(identity)].drop_duplicates(["context", "series", *runs.SIZE])
        self._warn("Rows with equal settings were averaged as seeds; if a column tells them apart, map it", repeats)
        if "lr" in self.table:
            with_rates = self.table.groupby(["context", "series", *runs.SIZE])["lr"].transform("count") > 0
            unrated = self.table[with_rates & self.table["lr"].isna()]
            self._warn("A run without its lr was passed over for those that have one", unrated)
        points = runs.tuned_points(self.table)
        points = points.assign(pfh=compute_of(points, self.formula)).sort_values(["pfh", "series"], kind="stable")
        self._warn("Every run failed, so there is no result", points[points["seeds"] == 0])
        points = points[points["seeds"] > 0].assign(outlier=False)
        for _, curve in runs.groups(points, ["context", "series"]):
            points.loc[curve.index, "outlier"] = runs.outliers(curve["pfh"].to_numpy(), curve["val_loss"].to_numpy())
        self._warn(
            "An outlier, perhaps an unstable run, is left out of the answer and the laws", points[points["outlier"]]
        )
        self._warn(
            "The best learning rate is at the edge of its grid, so may not be the best", points[points["at_edge"]]
        )
        self._warn("Some seeds failed, and the mean of the others flatters", points[points["failed"] > 0])
        return points

    def _multipliers(self) -> pd.DataFrame:
        rows, blank = [], Multiplier(np.nan, np.nan, np.nan, False)
        for (context,), points in runs.groups(self.points, ["context"]):
            own = (points["series"] == self.baseline) | (points["optimizer"] == self.baseline)
            base = points[own].sort_values(["pfh", "val_loss"]).drop_duplicates("pfh")
            if points[own]["series"].nunique() > 1:
                self._warn("The baseline has several settings, and its best at each size is used", base)
            rising = ~falling(base["val_loss"].to_numpy())[: len(base)]
            self._warn("The baseline's curve is not monotone, and is drawn past this point", base[rising])
            base = base[~rising & ~base["outlier"]]
            if len(base) < 2:
                self.skipped.append(
                    f"Multipliers against {_named(context, self.baseline)}: it needs two improving sizes."
                )
            for index, point in points.iterrows():
                curve = base["pfh"].to_numpy(), base["losses"].tolist()
                found = (
                    compute_multiplier(point["pfh"], point["losses"], *curve, self.interpolation)
                    if len(base) > 1
                    else blank
                )
                if index in base.index and len(base) > 1:
                    found = blank._replace(multiplier=1.0)
                rows.append(point.to_dict() | found._asdict() | {"baseline": index in base.index})
        table = pd.DataFrame(rows)
        self._warn("The multiplier is extrapolated beyond the baseline's losses", table[table["extrapolated"]])
        if table["low"].isna().all():
            self.skipped.append("Intervals on the multipliers: they need two or more seeds at the best learning rate.")
        return table.assign(efficiency=table["multiplier"] - 1)

    def _loss_laws(self) -> dict[str, dict[str, LossLaw]]:
        laws: dict[str, dict[str, LossLaw]] = {}
        for (context,), points in runs.groups(self.points[~self.points["outlier"]], ["context"]):
            curves = {s: (c["pfh"].to_numpy(), c["val_loss"].to_numpy()) for (s,), c in runs.groups(points, ["series"])}
            fitted = {name: fit_loss_law(curves, **options) for name, options in LOSS_LAWS.items()}
            laws[context] = {name: law for name, law in fitted.items() if law}
            for name, least in (("single", 3), ("broken", 5)):
                if short := [series for series, (compute, _) in curves.items() if len(compute) < least]:
                    self.skipped.append(
                        f"The {_named(context, name)} loss law of {', '.join(short)}: it needs {least} sizes."
                    )
            for name, law in laws[context].items():
                if law.unidentified:
                    text = "The data cannot identify some parameters of a loss law, so use it only to interpolate"
                    self._warnings[text].append(f"{', '.join(law.unidentified)} of the {_named(context, name)} law")
        return laws

    def _fit_rates(self) -> pd.DataFrame:
        """Fits the learning-rate laws. Returns each size's curvature, and what the law's uncertainty costs."""
        rows = []
        tuned = self.points[self.points["rates"] > 2]
        for (context, series), points in runs.groups(tuned, ["context", "series"]):
            own = self.table[(self.table["context"] == context) & (self.table["series"] == series)]
            points = points.drop_duplicates("non_embedding_params", keep="last")
            sweeps = {
                point["non_embedding_params"]: runs.losses_by_rate(
                    own[(own[runs.SIZE] == point[runs.SIZE]).all(axis=1)]
                )
                for _, point in points.iterrows()
            }
            if law := fit_rate_law(sweeps):
                self.rate_laws[context, series] = law
                if not law.offset_identified:
                    self._warnings["The data cannot identify b of a learning-rate law"].append(_named(context, series))
            single = self.loss_laws.get(context, {}).get("single")
            for size, loss in zip(points["non_embedding_params"], points["val_loss"], strict=True):
                zeta, error, lost = (
                    parabola(sweeps[size])[0],
                    law.interval(size)[1] / law(size) - 1 if law else np.nan,
                    np.nan,
                )
                if single and series in single.terms:
                    lost = compute_lost(zeta, error, single.terms[series]["f"], loss, single.floor)
                row = {"context": context, "series": series, "non_embedding_params": size}
                rows.append(row | {"curvature": zeta, "lr_uncertainty": error, "compute_lost": lost})
        if not self.rate_laws:
            self.skipped.append("Learning-rate laws: they need two sizes with three learning rates each.")
        return pd.DataFrame(rows)

    def _damping(self) -> tuple[pd.DataFrame, dict[str, dict[str, tuple[float, float, float]]]]:
        exponents, tables = {}, []
        if {"kappa", "alpha_scale", "steps", "batch_size"} <= set(self.points):
            for (optimizer,), points in runs.groups(self.points[self.points["kappa"] == 0], ["optimizer"]):
                tables.append(best := best_alpha_scales(points).assign(optimizer=optimizer))
                if best["at_edge"].any():
                    text = "The best alpha_scale is at the edge of its grid, and is left out of the damping fit"
                    self._warnings[text].append(f"{best['at_edge'].sum()} of {len(best)} settings of {optimizer}")
                if found := damping_exponents(best):
                    exponents[optimizer] = found
        if not exponents:
            self.skipped.append(
                "Damping exponents: they need a best alpha_scale at kappa 0 for several steps or batches."
            )
        return pd.concat(tables) if tables else pd.DataFrame(), exponents

    def saved_rate_laws(self) -> list[dict[str, Any]]:
        """In the form that `lr: auto` loads."""
        entries = []
        for (context, series), law in self.rate_laws.items():
            point = self.points[(self.points["context"] == context) & (self.points["series"] == series)].iloc[0]
            columns = ["optimizer", *runs.option_columns(self.table), *runs.context_columns(self.table)]
            where = {name.rpartition(".")[2]: point[name] for name in columns if pd.notna(point[name])}
            entry = {
                "where": where,
                "a": law.a,
                "b": law.b,
                "d": law.d,
                "smallest": law.sizes[0],
                "largest": law.sizes[-1],
            }
            entries.append(entry | {"series": _named(context, series), "held_out_error": law.held_out_error})
        return entries

    def fits(self) -> dict[str, Any]:
        return {
            "baseline": self.baseline,
            "compute": self.formula,
            "interpolation": self.interpolation,
            "loss_laws": [
                {"context": context, "form": form} | asdict(law)
                for context, laws in self.loss_laws.items()
                for form, law in laws.items()
            ],
            "lr_laws": self.saved_rate_laws(),
            "lr_sensitivity": self.sensitivity.to_dict("records"),
            "damping": self.damping,
            "warnings": self.warnings,
            "skipped": self.skipped,
        }
