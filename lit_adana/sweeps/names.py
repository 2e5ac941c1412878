"""The names by which a sweep file and its results table know the settings of `fit`."""

from typing import Any

from lit_adana.analysis.runs import OPTIONS, UNLABELLED_UNLESS_SWEPT
from lit_adana.errors import check_choice

Settings = dict[str, Any]  # values, by the names of their columns

OPTION = "model.optimizer_args."
BETAS = ("beta1", "beta2")  # the halves of an optimizer's `betas`
SHORT_NAMES = {
    **{name: f"model.{name}" for name in ("optimizer", "ladder", "heads", "head_dim", "tokens_per_param", "schedule")},
    **{name: f"data.{name}" for name in ("batch_size", "seq_len")},
    **{name: f"model.optimizer_args.{name}" for name in OPTIONS},
    **{name: f"model.{name}" for name in ("warmup_fraction", "final_lr_fraction")},
    "seed": "seed_everything",
}
# Short names that came later are left out, so that their full keys go on naming their columns.
_COLUMNS = {key: name for name, key in SHORT_NAMES.items() if name not in UNLABELLED_UNLESS_SWEPT}
SHORT_NAMES["betas"] = "model.optimizer_args.betas"
_ALIASES = {"betas": "optimizer_args.betas"}
TOP_LEVEL = ("seed_everything", "branch_from")


def is_number(value: Any) -> bool:
    return isinstance(value, int | float) and not isinstance(value, bool)


def column_of(name: str) -> str:
    """The results column of an axis, which is given by its short name or its full config key."""
    if str(name).startswith("lr_scales."):
        return f"optimizer_args.{name}"
    if "." not in str(name) and name not in TOP_LEVEL:
        check_choice("axis", name, [*SHORT_NAMES, "a full key such as model.z_loss"])
    return (_COLUMNS | _ALIASES).get(name, name).replace(OPTION, "optimizer_args.")


def key_of(column: str) -> str:
    return f"model.{column}" if column.startswith("optimizer_args.") else SHORT_NAMES.get(column, column)
