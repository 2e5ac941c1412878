"""A sweep file, and the points that it names."""

import dataclasses
import itertools
import json
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from lit_adana.analysis.runs import OPTIONS
from lit_adana.errors import InputError, check_choice, check_count, check_range
from lit_adana.sweeps.search import LEAST_RUNS
from lit_adana.text import find_config, read_config

Point = dict[str, Any]  # a value for each axis, under the name of its column
Section = TypeVar("Section")

_SHORT_NAMES = {
    **{name: f"model.{name}" for name in ("optimizer", "ladder", "heads", "head_dim", "tokens_per_param", "schedule")},
    **{name: f"data.{name}" for name in ("batch_size", "seq_len")},
    **{name: f"model.optimizer_args.{name}" for name in OPTIONS},
    "seed": "seed_everything",
}
_COLUMNS = {key: name for name, key in _SHORT_NAMES.items()}
_POINT_LIMIT = 100_000


@dataclass(frozen=True)
class Search:
    start: float = 2e-3  # for the smallest size; each other starts from its neighbour's optimum
    max_runs: int = 24
    max_heads: int | None = None  # larger sizes take their rate from the law fitted on the smaller

    def __post_init__(self) -> None:
        check_range("search.start", self.start, "(0, inf)")
        check_count("search.max_runs", self.max_runs)
        if self.max_heads is not None:
            check_count("search.max_heads", self.max_heads)


@dataclass(frozen=True)
class Sweep:
    out: str
    axes: Any  # {name: values}, or a list of these
    base: Any = field(default_factory=list)  # a config, or several to stack
    set: dict[str, Any] = field(default_factory=dict)
    lr: Any = "search"  # or auto, a number, a list of numbers, or the path of an lr_laws.json
    search: Search = field(default_factory=Search)
    store: str = "runs/store"
    workers: int | None = None
    slurm: dict[str, Any] | None = None  # submitit's parameters

    def __post_init__(self) -> None:
        if self.workers is not None:
            check_count("workers", self.workers)
        if not isinstance(self.set, dict) or not isinstance(self.slurm, dict | None):
            raise InputError("In a sweep, `set` and `slurm` must hold `key: value` settings.")
        if not isinstance(self.lr, str):
            for rate in listed(self.lr) or [None]:
                check_range("lr", rate, "(0, inf)")
        elif not self.lr.endswith(".json"):
            check_choice("lr", self.lr, ("search", "auto", "a list", "an lr_laws.json"))
        for name in self.set:
            column_of(name)

    def points(self) -> list[Point]:
        points: list[Point] = []
        for axes in listed(self.axes):
            if not isinstance(axes, dict) or not all(map(listed, axes.values())):
                raise InputError("`axes` must give each setting one or more values, as in `heads: [4, 6]`.")
            columns = [column_of(name) for name in axes]
            for values in itertools.product(*map(listed, axes.values())):
                points.append(dict(zip(columns, values, strict=True)))
                if len(points) > _POINT_LIMIT:
                    raise InputError(f"The axes make more than the limit of {_POINT_LIMIT:,} points.")
        return points

    def base_flags(self) -> list[str]:
        return [flag for name in listed(self.base) for flag in ("--config", str(name))] + as_flags(self.set)

    def runs_at_least(self) -> int:
        return min(LEAST_RUNS, self.search.max_runs)


def listed(value: Any) -> list[Any]:
    return value if isinstance(value, list) else [value]


def column_of(name: str) -> str:
    """The results column of an axis, which is given by its short name or its full config key."""
    if name in ("lr", "model.lr"):
        raise InputError("The learning rate is not an axis or a setting here. Give it as the sweep's own `lr`.")
    if "." not in str(name) and name != "seed_everything":
        check_choice("axis", name, [*_SHORT_NAMES, "a full key such as model.z_loss"])
    return _COLUMNS.get(name, name).replace("model.optimizer_args.", "optimizer_args.")


def key_of(column: str) -> str:
    return f"model.{column}" if column.startswith("optimizer_args.") else _SHORT_NAMES.get(column, column)


def as_flags(point: Point) -> list[str]:
    def spelled(value: Any) -> str:
        return value if isinstance(value, str) else json.dumps(value).replace("Infinity", ".inf")

    return [f"--{key_of(column_of(column))}={spelled(value)}" for column, value in point.items()]


def read_sweep(name: str, scale: str | None = None, **overrides: Any) -> Sweep:
    path = find_config(name)
    return make_sweep({"out": f"runs/sweeps/{path.stem}"} | _merged(_settings(path, scale, ()), overrides))


def _settings(path: Path, scale: str | None, seen: tuple[Path, ...]) -> dict[str, Any]:
    """The file that it `extends`, then its own settings, then those under `scales` for this scale."""
    if path.resolve() in seen:
        raise InputError(f"{path} extends itself.")
    own, settings = read_config(path), {}
    if parent := own.pop("extends", None):
        settings = _settings(find_config(str(parent), path), scale, (*seen, path.resolve()))
    scales = own.pop("scales", None) or {}
    if not isinstance(scales, dict) or not all(isinstance(layer, dict) for layer in scales.values()):
        raise InputError(f"{path}: `scales` must hold settings under the name of each scale.")
    if scales and not parent:
        check_choice("--scale", scale, scales)
    for layer in (own, scales.get(scale, {})):
        if layer.get("base"):
            layer["base"] = [str(find_config(str(base), path)) for base in listed(layer["base"])]
        settings = _merged(settings, layer)
    return settings


def _merged(old: dict[str, Any], new: dict[str, Any]) -> dict[str, Any]:
    merged = old | new
    for key in ("set", "search", "slurm"):
        if isinstance(old.get(key), dict) and isinstance(new.get(key), dict):
            merged[key] = old[key] | new[key]
    if "axes" in old and "axes" in new and all(isinstance(a, dict) for a in listed(old["axes"]) + listed(new["axes"])):
        merged["axes"] = [earlier | later for earlier in listed(old["axes"]) for later in listed(new["axes"])]
    return merged


def make_sweep(settings: dict[str, Any]) -> Sweep:
    settings = {key: value for key, value in settings.items() if value is not None}
    if "axes" not in settings:
        raise InputError("A sweep needs `axes`, as in `axes: {optimizer: [adamw, adana], heads: [4, 6]}`.")
    settings["search"] = _section(Search, settings.get("search", {}))
    return _section(Sweep, settings)


def _section(kind: type[Section], settings: Any) -> Section:
    if not isinstance(settings, dict):
        raise InputError(f"`{kind.__name__.lower()}` must hold `key: value` settings, not {settings!r}.")
    for key in settings:
        check_choice(f"{kind.__name__.lower()} setting", key, [f.name for f in dataclasses.fields(kind)])  # type: ignore[arg-type]
    return kind(**settings)
