"""A sweep file, and the points that it names."""

import dataclasses
import difflib
import itertools
import math
import re
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any, TypeVar

from lit_adana.credentials import secrets_in
from lit_adana.errors import InputError, as_switch, check_choice, check_count, check_range
from lit_adana.grouping import listed
from lit_adana.sweeps.names import BETAS, SHORT_NAMES, TOP_LEVEL, Settings, column_of, is_number, key_of
from lit_adana.text import find_config, read_config

Section = TypeVar("Section")

HOLDS_A_SECRET = (
    "holds a secret, which would be written to a file. Export it in the environment before you start the sweep, "
    "whose runs inherit it."
)
_LR_SEARCH_RUNS, _TUNING_RUNS, _SEARCH_SEED = 24, 40, 1000
_OUR_COLUMNS = ["val_loss", "status", "stage", "tuned", "tunable", "varied"]
_OUR_COLUMNS += ["run", "run_dir", "last_lines", "maximized", "made_with"]
_POINT_LIMIT = 100_000
_COUNTED = ["seed", "params", "total_params", "non_embedding_params", "vocab_size"]  # of a command's settings
_COUNTED += ["tokens", "tokens_per_param", "steps", "epochs"]


@dataclass(frozen=True)
class Search:
    start: float = 2e-3  # for the smallest size; each other starts from its neighbour's optimum
    max_runs: int | None = None  # for each size; by default 24, or with `tune` 40
    max_heads: int | None = None  # larger sizes take their rate from the law fitted on the smaller
    # With `tune`, for each size after the first; by default half of max_runs. The last of a list repeats.
    carried_runs: int | list[int] | None = None
    lr_alone: bool = True  # with `tune`, also measure each optimizer with nothing but its lr tuned
    known: dict[str, Settings] = field(default_factory=dict)  # {optimizer: its first lr and tuned settings}
    borrow: dict[str, str] = field(default_factory=dict)  # with `tune`, {optimizer: the one whose winners it takes}

    def __post_init__(self) -> None:
        check_range("search.start", self.start, "(0, inf)")
        if not isinstance(self.known, dict) or not all(isinstance(own, dict) for own in self.known.values()):
            raise InputError("search.known must give each optimizer its settings, as in `adana: {lr: 4e-3}`.")
        for optimizer, own in self.known.items():
            check_range(f"search.known.{optimizer}.lr", own.get("lr", 1), "(0, inf)")
        if not isinstance(self.borrow, dict) or any(
            not isinstance(name, str) or name in self.borrow for name in self.borrow.values()
        ):
            raise InputError(
                "search.borrow must give an optimizer another that is searched, as in `from-adamw: adamw`."
            )
        object.__setattr__(self, "lr_alone", as_switch("search.lr_alone", self.lr_alone))
        for name in ("max_runs", "max_heads"):
            check_count(f"search.{name}", getattr(self, name), optional=True)
        if self.carried_runs is not None:
            for count in listed(self.carried_runs) or [None]:
                check_count("search.carried_runs", count)


@dataclass(frozen=True)
class Range:
    """The values that `tune` may give a setting, evenly spaced or, with `log`, in equal ratios."""

    low: float
    high: float
    log: bool = False
    whole: bool | None = None  # by default, whether the setting is a count

    def __post_init__(self) -> None:
        object.__setattr__(self, "log", as_switch("a range's log", self.log))
        check_range("the low end of a range", self.low, "(0, inf)" if self.log else "(-inf, inf)")
        check_range("the high end of a range", self.high, f"({self.low}, inf)")
        if self.whole is not None:
            object.__setattr__(self, "whole", as_switch("a range's whole", self.whole))

    @property
    def middle(self) -> float:
        """Where a search starts that has no value of its own. It is whole if both ends are, and allow that."""
        middle = math.sqrt(self.low * self.high) if self.log else (self.low + self.high) / 2
        is_whole = self.whole or (self.low % 1 == self.high % 1 == 0 and self.high - self.low > 1)
        return round(middle) if is_whole else float(f"{middle:.4g}")


@dataclass(frozen=True)
class Precision:
    within: Any = 0.1  # the half-width of every 95% interval, as a share or as text such as "10%"
    max_seeds: int = 12  # at any one size and budget
    max_lengthening: float = 4.0  # the baseline's longest run may grow by this factor
    baseline: str = "adamw"

    def __post_init__(self) -> None:
        if percent := re.fullmatch(r"±?\s*(\d+(?:\.\d+)?)\s*%", str(self.within)):
            object.__setattr__(self, "within", float(percent[1]) / 100)
        check_range("precision.within", self.within, "(0, 1)")
        check_count("precision.max_seeds", self.max_seeds, least=2)
        check_range("precision.max_lengthening", self.max_lengthening, "[1, 1024]")


@dataclass(frozen=True)
class Sweep:
    out: str
    axes: Any  # {name: values}, or a list of these
    base: Any = field(default_factory=list)  # a config, or several to stack
    set: dict[str, Any] = field(default_factory=dict)
    lr: Any = "search"  # or auto, a number, a list of numbers, or the path of an lr_laws.json
    search: Search = field(default_factory=Search)
    tune: dict[str, Any] | str = field(default_factory=dict)  # {name: candidates or range}, or lr
    store: str = "runs/store"
    workers: int | None = None
    devices: dict[int, int] | int = field(default_factory=dict)  # on each node; or {heads: devices from that size on}
    slurm: dict[str, Any] | None = None  # submitit's parameters
    precision: Precision | None = None
    command: str | list[Any] | None = None  # a program to run in place of `fit`
    read: dict[str, str] = field(default_factory=dict)  # {name: the pattern of that number in the program's output}
    timeout: float | None = None  # the seconds after which the program is ended
    depends: Any = field(default_factory=list)  # further files whose edit must train the program's runs again
    maximize: str | None = None  # a score that the program reports, to be raised in place of lowering val_loss

    def __post_init__(self) -> None:
        check_count("workers", self.workers, optional=True)
        if not isinstance(self.set, dict) or not isinstance(self.slurm, dict | None):
            raise InputError("In a sweep, `set` and `slurm` must hold `key: value` settings.")
        if not isinstance(self.lr, str):
            for rate in listed(self.lr) or [None]:
                check_range("lr", rate, "(0, inf)")
        elif not self.lr.endswith(".json"):
            check_choice("lr", self.lr, ("search", "auto", "a list", "an lr_laws.json"))
        for name in self.set:
            self.column(name)
        for heads, count in self._devices_by_heads.items():
            check_count("each key of `devices`", heads)
            check_count(f"devices.{heads}", count)
        self._check_command()
        self._check_secrets()
        if self.tune:
            self._check_tune()
        elif self.search.borrow:
            raise InputError("search.borrow needs `tune`. For the learning rate alone, write `tune: lr`.")
        for optimizer in self.search.known:
            self._check_known(optimizer)

    def column(self, name: str) -> str:
        """The results column of a setting. A command's names are its own."""
        if name == "lr" or (name == "model.lr" and not self.command):
            raise InputError("The learning rate is not an axis or a setting here. Give it as the sweep's own `lr`.")
        if not self.command:
            is_option = str(name).isidentifier() and name not in (*SHORT_NAMES, *TOP_LEVEL) and self._has_option(name)
            return column_of(f"optimizer_args.{name}" if is_option else name)
        if name in _OUR_COLUMNS or not isinstance(name, str) or not re.fullmatch(r"[A-Za-z_][\w.-]*", name):
            raise InputError(f"{name!r} cannot name a setting. Use one word, other than {', '.join(_OUR_COLUMNS)}.")
        return name

    def _has_option(self, name: str) -> bool:
        """Whether one of the sweep's optimizers declares it, or takes any keyword and this is no slip for ours."""
        from lit_adana.optim.registry import default_options, takes_any_keyword  # which load torch

        sections = [section for section in (self.set, *listed(self.axes)) if isinstance(section, dict)]
        keys = ("optimizer", "model.optimizer")
        optimizers = [str(each) for section in sections for key in keys for each in listed(section.get(key, []))]
        is_slip = difflib.get_close_matches(name, SHORT_NAMES, cutoff=0.8)
        return any(name in default_options(each) or (takes_any_keyword(each) and not is_slip) for each in optimizers)

    def _check_secrets(self) -> None:
        """Elsewhere than in a command and its `set`, one would be written to the table or to a job's files."""
        exposed = {"axes": self.points(), "tune": self.tune, "slurm": self.slurm}
        for section, settings in exposed.items():
            if secrets_in(settings):
                raise InputError(f"`{section}` {HOLDS_A_SECRET}")

    def _check_command(self) -> None:
        if self.command is not None and not self.command:
            raise InputError("command: it is empty. Name a program, or remove the key to run `fit`.")
        if not self.command:
            if given := [name for name in ("read", "timeout", "depends", "maximize") if getattr(self, name)]:
                raise InputError(f"`{given[0]}` is for a sweep with a `command`.")
            return
        of_fit = {"base": self.base, "search.max_heads": self.search.max_heads}
        of_fit["devices by heads"] = isinstance(self.devices, dict) and self.devices
        of_fit[f"lr: {self.lr}"] = isinstance(self.lr, str) and self.lr != "search"
        if given := [name for name, value in of_fit.items() if value]:
            raise InputError(f"`{given[0]}` is for runs of `fit`, and this sweep has a `command`.")
        if self.maximize is not None and self.column(self.maximize) in {"seed", *self.set, *self.points()[0]}:
            raise InputError(f"maximize: {self.maximize} is a setting. Name a number that the program reports.")
        check_range("timeout, in seconds,", self.timeout, "(0, inf]", optional=True)
        if not isinstance(self.read, dict) or not all(isinstance(pattern, str) for pattern in self.read.values()):
            raise InputError("`read` must give each number its pattern, as in `{val_loss: 'val loss (\\S+)'}`.")
        for name, pattern in self.read.items():
            try:
                re.compile(pattern)
            except re.error as error:
                raise InputError(f"read: the pattern of {name} is no regular expression ({error}).") from None

    def _check_tune(self) -> None:
        if not isinstance(self.tune, dict) and self.tune != "lr":
            raise InputError(
                "`tune` must give each setting its candidates or its range, as in `omega: [1, 2, 4, 8]`, "
                "or be `lr` for the learning rate alone."
            )
        if isinstance(self.lr, str) and self.lr != "search":
            raise InputError(f"`tune` searches the learning rate too, so `lr` must be search or a list, not {self.lr}.")
        axes = {key_of(column) for point in self.points() for column in point}
        keys = [key_of(self.column(name)) for name in self._choices]
        for name, key in zip(self._choices, keys, strict=True):
            if key in axes or keys.count(key) > 1:
                raise InputError(f"tune: {name} is also an axis, or is given twice. Keep one.")
            if key in ("seed_everything", "model.optimizer") or key.startswith(("data.path", "data.val_tokens")):
                raise InputError(f"tune: {name} is not a setting of which the best can be taken. Make it an axis.")
        if not all(self.tuned.values()):
            raise InputError("`tune` must give each setting one or more candidates.")

    def _check_known(self, optimizer: str) -> None:
        for column, value in self.first_guess(optimizer).items():
            if column == "lr":
                continue
            if (choice := self.tuned.get(column)) is None:
                raise InputError(f"search.known.{optimizer}: {column} is not under `tune`. Add it there, or `set` it.")
            is_in_range = isinstance(choice, Range) and is_number(value) and choice.low <= value <= choice.high
            if not (is_in_range or (isinstance(choice, list) and value in choice)):
                raise InputError(f"search.known.{optimizer}: {column}={value} is not among its candidates in `tune`.")

    def first_guess(self, optimizer: str) -> Settings:
        """Where the optimizer's first search starts, as far as that is not its own settings."""
        known = self.search.known.get(optimizer, {})
        return {"lr": self.search.start} | {name if name == "lr" else self.column(name): known[name] for name in known}

    @property
    def _choices(self) -> dict[str, Any]:
        return self.tune if isinstance(self.tune, dict) else {}

    @property
    def searches_lr_alone_too(self) -> bool:
        return self.search.lr_alone and bool(self._choices)

    @property
    def tuned(self) -> dict[str, Range | list[Any]]:
        """`tune`, by the names of the results' columns."""
        tuned: dict[str, Range | list[Any]] = {}
        for name, choice in self._choices.items():
            tuned[self.column(name)] = _section(Range, choice) if isinstance(choice, dict) else listed(choice)
        return tuned

    @cached_property
    def search_seed(self) -> int:
        """With `tune`, the seeds of the axes are kept for the winners."""
        taken = {point.get("seed") for point in self.points()} | {self.set.get("seed"), self.set.get("seed_everything")}
        return next(seed for seed in itertools.count(_SEARCH_SEED) if seed not in taken)

    @property
    def lr_search_runs(self) -> int:
        return self.search.max_runs or _LR_SEARCH_RUNS

    def tuning_runs(self, earlier_searches: int) -> int:
        """The runs of a ladder's next search."""
        first = self.search.max_runs or _TUNING_RUNS
        counts = [first, *listed(self.search.carried_runs or max(first // 2, 1))]
        return counts[min(earlier_searches, len(counts) - 1)]

    @property
    def _devices_by_heads(self) -> dict[int, int]:
        return self.devices if isinstance(self.devices, dict) else {1: self.devices}

    def devices_at(self, heads: int | None) -> int | None:
        table = self._devices_by_heads
        return table[max((least for least in table if least <= (heads or 0)), default=min(table))] if table else None

    def is_searched(self, heads: int | None) -> bool:
        return not heads or heads <= (self.search.max_heads or heads)

    def points(self) -> list[Settings]:
        points: list[Settings] = []
        for axes in listed(self.axes):
            if not isinstance(axes, dict) or not all(map(listed, axes.values())):
                raise InputError("`axes` must give each setting one or more values, as in `heads: [4, 6]`.")
            columns = [self.column(name) for name in axes]
            for values in itertools.product(*map(listed, axes.values())):
                points.append(dict(zip(columns, values, strict=True)))
                if len(points) > _POINT_LIMIT:
                    raise InputError(f"The axes make more than the limit of {_POINT_LIMIT:,} points.")
        return points

    @property
    def fixed(self) -> dict[str, Any]:
        """`set`, by the keys of a run's config. The halves of `betas` have none."""
        return {key_of(self.column(name)): value for name, value in self.set.items() if self.column(name) not in BETAS}


def read_sweep(name: str, scale: str | None = None, **overrides: Any) -> Sweep:
    path = find_config(name)
    settings = _settings(path, scale, (), as_written=False)
    if settings.get("command"):
        written = _settings(path, scale, (), as_written=True)
        tuned = settings["tune"] if isinstance(settings.get("tune"), dict) else {}
        for key in settings.keys() & {"command", "set", "axes"}:
            settings[key] = _as_written(settings[key], written[key], {*_COUNTED, *tuned})
    return make_sweep({"out": f"runs/sweeps/{path.stem}"} | _merged(settings, overrides))


def _as_written(read: Any, written: Any, numbers: set[str]) -> Any:
    """A program's 3.10 may be a version, and its `no` a language. Only the settings named in `numbers` are ours."""
    if isinstance(read, dict):
        pairs = zip(read.items(), written.values(), strict=True)
        return {name: own if name in numbers else _as_written(own, text, numbers) for (name, own), text in pairs}
    if isinstance(read, list):
        return [_as_written(own, text, numbers) for own, text in zip(read, written, strict=True)]
    return written


def _settings(path: Path, scale: str | None, seen: tuple[Path, ...], *, as_written: bool) -> dict[str, Any]:
    """The file that it `extends`, then its own settings, then those under `scales` for this scale."""
    if path.resolve() in seen:
        raise InputError(f"{path} extends itself.")
    own, settings = read_config(path, as_written=as_written), {}
    if parent := own.pop("extends", None):
        settings = _settings(find_config(str(parent), path), scale, (*seen, path.resolve()), as_written=as_written)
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
    for key in ("set", "search", "tune", "slurm", "read", "precision"):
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
    if "precision" in settings:
        wanted = settings["precision"]
        settings["precision"] = _section(Precision, wanted if isinstance(wanted, dict) else {"within": wanted})
    return _section(Sweep, settings)


def _section(kind: type[Section], settings: Any) -> Section:
    section = kind.__name__.lower()
    if not isinstance(settings, dict):
        raise InputError(f"`{section}` must hold `key: value` settings, not {settings!r}.")
    for key in settings:
        check_choice(f"{section} setting", key, [f.name for f in dataclasses.fields(kind)])  # type: ignore[arg-type]
    try:
        return kind(**settings)
    except TypeError:
        raise InputError(f"The {section} {settings} is not complete. A range needs low and high.") from None
