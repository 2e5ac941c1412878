"""A point of a sweep as a user's command."""

import datetime
import glob
import hashlib
import itertools
import json
import math
import os
import re
import shlex
import shutil
import warnings
from collections import defaultdict
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import Any

from lit_adana import source_code
from lit_adana.analysis.compute import petaflop_hours
from lit_adana.credentials import hidden, secrets_in
from lit_adana.errors import InputError, unknown
from lit_adana.grouping import grouped, listed
from lit_adana.reports.reading.cells import MADE_WITH
from lit_adana.reports.reading.units import should_rise
from lit_adana.storage import to_json
from lit_adana.sweeps.names import Settings, is_number
from lit_adana.sweeps.spec import Range, Sweep
from lit_adana.sweeps.trials.inputs import Inputs
from lit_adana.sweeps.trials.program import OUTPUT, ProgramJob
from lit_adana.sweeps.trials.trial import Outcome, Size, Trial, Trials, distinct

_FIELD = re.compile(r"\{\{([A-Za-z_][\w.-]*)\}\}|\{([A-Za-z_][\w.-]*)\}")  # other braces, as of JSON, are text
_OF_A_SHELL = re.compile(r"&&?|\|\|?|;|<|[12]?>>?|2>&1")
_ANOTHER_SPELLING = re.compile(r"0\.\d*0|\d+\.0+")
_SECRET_NUMBERS = itertools.count()
_SIZES = ("params", "total_params", "non_embedding_params")
_BUDGETS = ("tokens", "steps", "tokens_per_param")
# A file of another kind among the arguments may well be one that the program writes.
_CODE_AND_CONFIGS = re.compile(
    r"\.(py|sh|bash|ya?ml|json|jsonnet|toml|gin|cfg|conf|ini|jl|r|js|ts|lua|rb|pl|ipynb)", re.I
)


@dataclass(frozen=True, kw_only=True)
class CommandTrial(Trial):
    template: tuple[str, ...]
    values: Settings  # all that it may be given, but the learning rate and its folder
    varied: tuple[str, ...]  # the axes by which `report` must tell runs apart
    read: dict[str, str]
    timeout: float | None
    secrets: dict[str, str]  # each with the environment variable that carries it to the program
    inputs: Inputs

    def arguments(self, run_dir: str) -> list[str]:
        return _filled(self.template, self.values | {"lr": self.lr, "run_dir": run_dir})

    def identity(self) -> tuple[str, dict[str, Any]]:
        values = {name: _as_number(value) for name, value in self.values.items()}
        arguments = _filled(self.template, values | {"lr": self.lr, "run_dir": "{run_dir}"})
        return re.sub(r"[^\w.-]", "-", f"command-{self.optimizer}"[:60]), {"arguments": arguments}

    @property
    def slurm_tasks(self) -> int:
        return 1  # a program starts its own ranks

    def job(self) -> ProgramJob:
        """It is written to files, so it names its secrets and does not hold them."""
        folder = self.folder.absolute()
        arguments = self.arguments(str(folder))
        for secret in sorted(self.secrets, key=len, reverse=True):
            arguments = [argument.replace(secret, f"${{{self.secrets[secret]}}}") for argument in arguments]
        variables = tuple(self.secrets.values())
        return ProgramJob(arguments, folder, self.timeout, self.read, self.measure, tuple(self.code), variables)

    def outcome(self) -> Outcome | None:
        found, read = self.job().outcome(), self.job().inputs()
        if not found or self.inputs.changed(read):
            return None
        return found | {MADE_WITH: to_json({"read": self._patterns(), "inputs": read}, indent=None)}

    def _patterns(self) -> str:
        return hashlib.sha256(to_json(sorted(self.read.items())).encode()).hexdigest()[:12]

    def made(self, row: Mapping[str, Any]) -> bool:
        try:
            made_with = json.loads(row.get(MADE_WITH) or "{}")
        except ValueError:
            return False
        is_read_alike = made_with.get("read", self._patterns()) == self._patterns()
        return is_read_alike and not self.inputs.changed(made_with.get("inputs", {}))

    def changed_inputs(self) -> list[Path]:
        return self.inputs.changed(self.job().inputs())

    def clear_if_stale(self) -> None:
        if self.changed_inputs():
            kept = (self.folder.with_name(f"{self.folder.name}.earlier-{number}") for number in itertools.count(1))
            self.folder.rename(next(folder for folder in kept if not folder.exists()))

    def may_go_on(self) -> bool:
        return self.folder.exists() and self.job().has_left_files()

    def log(self, of_the_job: Path) -> Path:
        return self.folder / OUTPUT if (self.folder / OUTPUT).exists() else of_the_job

    def failure(self, log: Path) -> Outcome:
        return super().failure(log) | (self.job().ending() or {})

    def row(self, outcome: Outcome) -> dict[str, Any]:
        row = {"optimizer": self.optimizer, "val_loss": outcome["val_loss"], "status": outcome["status"], "lr": self.lr}
        row |= {"seed": self.seed} | self.values | self.tuning_columns() | {"varied": " ".join(self.varied)}
        row |= {"run": self.folder.name} | ({"maximized": self.maximized} if self.maximized else {})
        # A setting keeps its column, and what the program reports under that name stands beside it.
        others = {name: value for name, value in outcome.items() if name not in row or value != row[name]}
        row |= {f"reported_{name}" if name in row else name: value for name, value in others.items()}
        return {
            name: hidden(value, self.secrets) if isinstance(value, str | dict) else value for name, value in row.items()
        }


class CommandTrials(Trials):
    def __init__(self, sweep: Sweep) -> None:
        super().__init__(sweep)
        self._template, self._points = _split(sweep.command), sweep.points()
        self._columns = list(dict.fromkeys(name for point in self._points for name in point))
        # Beside a budget in tokens, the epochs say how often the data is repeated.
        has_budget = bool({*_BUDGETS} & {*sweep.set, *self._columns})
        self.budget_axes = _BUDGETS if has_budget else ("epochs",)
        self._fields = {match[2] for part in self._template for match in _FIELD.finditer(part)} - {None}
        self._varied = tuple(name for name in self._columns if not self._follows_from_the_rest(name))
        self._secrets, self._inputs = _carried(self._template, sweep), Inputs()
        self._code_of, self._depends = cache(_code_among), _files_matching(listed(sweep.depends))
        if missing := [name for name in ("lr", *sweep.tuned) if name not in self._fields]:
            raise InputError(
                f"The command must pass on {{{missing[0]}}}, or every value of it would give the same run."
            )
        for name in self._fields - {"lr", "run_dir", "seed", *sweep.set, *self._columns, *sweep.tuned}:
            raise unknown("name in the command:", name, ["lr", "run_dir", "seed", *sweep.set, *self._columns])
        if (measure := sweep.maximize or "val_loss") not in sweep.read and "run_dir" not in self._fields:
            raise InputError(
                f"The sweep could not learn the {sweep.maximize or 'loss'}. Give a pattern, as in "
                f"`read: {{{measure}: '{measure} (\\S+)'}}`, or pass on {{run_dir}}, and let the program write "
                f"{measure} into a result.json there. For a score that should rise, set `maximize` to its name."
            )
        if not sweep.maximize and should_rise(sweep.read.get("val_loss", "")):
            raise InputError(
                "read: val_loss seems to be a score, and the search would lower it. Read it under its own name, and "
                "give that as `maximize`. If it should fall, put (?#loss) into its pattern."
            )
        if sweep.tune and "seed" not in self._fields:
            warnings.warn("the command has no {seed}, so a winner is judged by the run that chose it.", stacklevel=1)

    def all(self) -> list[Trial]:
        trials = list(map(self.trial, self._points))
        first: dict[Path, Trial] = {}
        for trial in trials:
            other = first.setdefault(trial.folder, trial)
            if differing := [name for name in self._columns if trial.point.get(name) != other.point.get(name)]:
                raise InputError(f"The command must pass on {{{differing[0]}}}, or its values would all give one run.")
        program = trials[0].arguments("")[0]
        if self.sweep.slurm is None and not shutil.which(program):
            raise InputError(f"command: there is no program {program}, or it is not executable.")
        return distinct(list(trials))

    def trial(self, chosen: Settings) -> CommandTrial:
        sweep = self.sweep
        middles = {name: c.middle if isinstance(c, Range) else c[len(c) // 2] for name, c in sweep.tuned.items()}
        values = {"seed": 0} | middles | sweep.set | chosen
        if lacking := self._fields - {"lr", "run_dir", *values}:
            raise InputError(f"The point {chosen} has no value for {{{min(lacking)}}}. Give it a default under `set`.")
        blocks, total = (_amount(values, names) for names in (_SIZES[::-1], ("total_params", *_SIZES)))
        tokens = _amount(values, ["tokens"]) or (total or 0) * _amount(values, ["tokens_per_param"])
        pfh = petaflop_hours(blocks, total, tokens) if total and tokens else None
        return CommandTrial(
            point={name: values[name] for name in self._columns if name in values},
            chosen=chosen,
            tunable={name: values[name] for name in sweep.tuned},
            optimizer=str(values.get("optimizer", "program")),
            seed=values["seed"],
            lr=1.0,
            size=Size(total or 1, blocks or 1, tokens or _amount(values, self.budget_axes) or 1, pfh),
            store=Path(sweep.store),
            vocab_size=int(_amount(values, ["vocab_size"])) or None,
            devices=sweep.devices_at(None) or 1,
            code=self._code_of(tuple(_filled(self._template, values | {"lr": 1.0, "run_dir": "\0"}))) | self._depends,
            template=self._template,
            values=values,
            varied=self._varied,
            read=sweep.read,
            timeout=sweep.timeout,
            secrets=self._secrets,
            inputs=self._inputs,
            maximized=sweep.maximize,
        )

    def size_axes(self, trials: list[Trial]) -> list[str]:
        return [name for name in self._columns if name not in (*self._varied, "optimizer", *self.budget_axes)]

    def scaled_budget(self, trial: Any, factor: float) -> Settings:
        scaled = {name: factor * trial.values[name] for name in self.budget_axes if name in trial.values}
        scaled |= {name: max(round(scaled[name]), 1) for name in scaled.keys() & {"tokens", "steps", "epochs"}}
        return scaled if self._fields & scaled.keys() else {}

    def cost_of(self, row: Mapping[str, Any]) -> float | None:
        given = {*self.sweep.set, *self._columns} & {*_SIZES, *self.budget_axes}
        if not all(row.get(name) for name in given):
            return None
        return self.trial(self._points[0] | {name: float(row[name]) for name in given}).size.cost

    def _follows_from_the_rest(self, name: str) -> bool:
        """As a width does from the parameters that are given beside it, or an optimizer's own config from its name."""
        places = grouped(self._points, lambda point: to_json(list(map(point.get, ("optimizer", *_SIZES, *_BUDGETS)))))
        return name == "seed" or all(len({to_json(point.get(name)) for point in own}) == 1 for own in places.values())


def _split(command: Any) -> tuple[str, ...]:
    try:
        parts = [_spelled(part) for part in command] if isinstance(command, list) else shlex.split(str(command))
    except ValueError as error:
        raise InputError(f"command: it cannot be split into arguments ({error}).") from None
    if not parts or not parts[0].strip():
        raise InputError("command: it is empty. Name a program, or remove the key to run `fit`.")
    if not isinstance(command, list):
        operators = [part for part in shlex.split(str(command), posix=False) if _OF_A_SHELL.fullmatch(part)]
        if operators or re.match(r"\w+=", parts[0]):
            raise InputError(
                f"command: no shell sees it, so {(operators or parts)[0].partition('=')[0]} means nothing there. "
                "Put such things into a script, or start with `env NAME=VALUE`."
            )
    return tuple(parts)


def _carried(template: tuple[str, ...], sweep: Sweep) -> dict[str, str]:
    """Puts each secret into this process's environment, which its workers and its SLURM jobs inherit."""
    given = _filled(template, defaultdict(str, sweep.set))
    secrets = sorted(secrets_in(given) | secrets_in(sweep.set))
    variables = {secret: f"LIT_ADANA_SECRET_{next(_SECRET_NUMBERS)}" for secret in secrets}
    os.environ.update({name: secret for secret, name in variables.items()})
    return variables


def _as_number(value: Any) -> Any:
    """0.10 and 1.0 reach the program as they were written, and name the same runs as 0.1 and 1."""
    return float(value) if isinstance(value, str) and _ANOTHER_SPELLING.fullmatch(value) else value


def _filled(template: tuple[str, ...], values: Settings) -> list[str]:
    def value_of(match: re.Match[str]) -> str:
        return f"{{{match[1]}}}" if match[1] else _spelled(values[match[2]])

    return [_FIELD.sub(value_of, part) for part in template]


def _spelled(value: Any) -> str:
    """A whole number is written as one, which a program can read as either kind."""
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() and abs(value) < 1e18 else repr(value)
    return str(value) if isinstance(value, str | datetime.date) else json.dumps(value, default=str)


def _amount(values: Settings, names: Any) -> float:
    """The first of these that is given, or 0."""
    for name in filter(values.__contains__, names):
        if not is_number(values[name]) or not 0 < values[name] < math.inf:
            raise InputError(f"{name} must be a positive number, such as 1.2e8, and not {values[name]!r}.")
        return values[name]
    return 0


def _code_among(arguments: tuple[str, ...]) -> source_code.Fingerprints:
    """The scripts and configs that the arguments name, and the user's modules that those import."""
    names = [shutil.which(arguments[0]) or "", *arguments[1:], *(part.partition("=")[2] for part in arguments)]
    files = [Path(name) for name in names if os.path.isfile(name)]  # noqa: PTH113  # it takes any text for a name
    is_own_program = os.sep in arguments[0] and not Path(arguments[0]).is_absolute() and "python" not in arguments[0]
    files = [f for f in files if _CODE_AND_CONFIGS.fullmatch(f.suffix) or _is_script(f)]
    if is_own_program:
        files.append(Path(arguments[0]))
    roots = [*(str(file.resolve().parent) for file in files), str(Path.cwd())]
    roots += filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
    found = source_code.of_files(files, roots)
    for flag, module in itertools.pairwise(arguments):
        found |= source_code.of_module(module, roots) if flag in ("-m", "--module") else {}
    return found


def _is_script(file: Path) -> bool:
    """One of the user's. A launcher such as torchrun lies on the path, and differs between machines."""
    if str(file.absolute().parent) in os.get_exec_path() or not os.access(file, os.R_OK):
        return False
    with file.open("rb") as stream:
        return stream.read(2) == b"#!"


def _files_matching(patterns: list[str]) -> source_code.Fingerprints:
    files: list[Path] = []
    for pattern in patterns:
        matches = [Path(name) for name in glob.glob(str(Path(pattern).expanduser()), recursive=True)]  # noqa: PTH207
        found = [file for match in matches for file in (match, *match.rglob("*")) if file.is_file()]
        if not found:
            raise InputError(f"depends: no file matches {pattern}.")
        files += [file for file in found if "__pycache__" not in file.parts]
    return {file.resolve(): source_code.fingerprint(file) for file in files}
