"""Tables that measure a score in place of a loss, or count their budget in epochs or steps.

The analysis knows only losses and tokens. So such a table is put into those terms as it is read, and three constant
columns say how to word the results.
"""

import math
import re
from collections.abc import Mapping
from contextlib import suppress
from typing import Any, NamedTuple

import pandas as pd

from lit_adana.analysis.runs import SIZE
from lit_adana.errors import InputError
from lit_adana.reports.reading.cells import parse_value, plain
from lit_adana.reports.reading.logged import Row

MAXIMIZED = "maximized"  # the score's name. A sweep writes this column too

_EPOCHS = ("epochs", "num_epochs", "n_epochs", "max_epochs", "num_train_epochs")
_TOKEN_BUDGETS = {"tokens", "tokens_per_param", "flops", "pfh"}
_OTHER_UNITS = re.compile(r"epoch|step|iteration|update|episode|example|sample|image")
_SHOULD_RISE = re.compile(
    r"(^|[\W_])(acc|accuracy|reward|return|score|f1|bleu|rouge\w?|auc|auroc|map|m?iou|psnr|ssim|recall|top_?[15])($|[\W_])",
    re.IGNORECASE,
)


class Units(NamedTuple):
    budget: str = "tokens"
    score: str | None = None  # its name, or None for a loss
    ceiling: float = 0.0  # the analysis takes this less the score for its loss

    @classmethod
    def of(cls, table: pd.DataFrame) -> "Units":
        first = table.iloc[0]
        return cls(first.get("budget_unit", "tokens"), first.get(MAXIMIZED), first.get("score_ceiling", 0.0))

    @property
    def measure(self) -> str:
        return self.score or "loss"

    def measured(self, loss: Any) -> Any:
        """What the table had where the analysis has this loss."""
        return self.ceiling - loss if self.score else loss

    def reworded(self, text: str) -> str:
        """One of our own sentences, which are written for a loss and tokens."""
        text = text.replace("tokens", self.budget).replace("token multiplier", self.multiplier_name)
        return text.replace("losses", "scores").replace("loss", "score") if self.score else text

    @property
    def multiplier_name(self) -> str:
        return f"{self.budget.removesuffix('s')} multiplier"


def should_rise(name: str) -> bool:
    """Whether a measure's name, or a pattern that finds it, is that of a score."""
    return bool(_SHOULD_RISE.search(name)) and not re.search("loss|err", name, re.IGNORECASE)


def adopt_budget(rows: list[Row], columns: Mapping[str, str]) -> str:
    """If no run has a budget in tokens, its epochs or steps stand for them. Returns the unit."""
    if "tokens" in columns:
        name = plain(columns["tokens"])
        return f"{unit[0]}s" if (unit := _OTHER_UNITS.search(name)) and "tok" not in name else "tokens"
    if any(map(_implies_tokens, rows)):
        for row in rows:  # beside a budget in tokens, the epochs say how often the data was repeated
            if epochs := next((row.unused[name] for name in _EPOCHS if name in row.unused), None):
                with suppress(InputError):
                    row.values.setdefault("passes", parse_value("passes", epochs))
        return "tokens"
    if epochs := next((name for name in _EPOCHS if any(name in row.unused for row in rows)), None):
        for row in rows:
            row.values["tokens"] = parse_value("tokens", row.unused.pop(epochs, ""))
        return "epochs"
    steps = next((name for name in ("steps", "step") if any(name in row.values for row in rows)), None)
    if steps is None:
        return "tokens"
    for given, lacking in (("batch_size", "seq_len"), ("seq_len", "batch_size")):
        if len({row.values[given] for row in rows if given in row.values}) > 1:
            raise InputError(
                f"{given} varies, so the runs' steps differ in size, and there is no column {lacking} to count their "
                f"tokens. Add it, or pass --assume {lacking}=N."
            )
    for row in rows:
        row.values["tokens"] = row.values.get(steps, math.nan)
    return "steps"


def is_budget(column: str, unit: str) -> bool:
    return unit == "epochs" and column in _EPOCHS


def _implies_tokens(row: Row) -> bool:
    given = {name for name, value in row.values.items() if value == value}
    has_step_size = given >= {"batch_size", "seq_len"} and bool(given & {"steps", "step"})
    return bool(given & _TOKEN_BUDGETS) or given >= {"ladder", "heads"} or has_step_size


def set_scores_aside(rows: list[Row]) -> None:
    """A score may be zero or negative. Until all are known, a loss of 1 says that a run has one."""
    for row in rows:
        if math.isfinite(row.values.get("val_loss", math.nan)):
            row.values["score"], row.values["val_loss"] = row.values["val_loss"], 1.0


def with_scores_as_losses(table: pd.DataFrame, name: str) -> pd.DataFrame:
    """The loss is the distance to a ceiling, which lies as far above the best point as the worst lies below it.

    So no result depends on the score's unit or zero, and a badly tuned run moves none.
    """
    scores = table["score"].where(table["val_loss"].notna())
    best = scores.groupby([table[column] for column in ("optimizer", *SIZE)]).max()
    ceiling = best.max() + (best.max() - best.min() or abs(best.max()) or 1.0)
    return table.drop(columns="score").assign(val_loss=ceiling - scores, score_ceiling=ceiling, **{MAXIMIZED: name})
