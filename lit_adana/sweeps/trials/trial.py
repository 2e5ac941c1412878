"""All that a sweep knows of a run: its settings, cost, identity and job, and how to read its outcome."""

import hashlib
import json
import math
from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any, ClassVar, NamedTuple, Protocol, Self

from lit_adana import source_code
from lit_adana.analysis.divergence import is_hopeless
from lit_adana.errors import InputError, check_choice
from lit_adana.grouping import grouped
from lit_adana.storage import to_json
from lit_adana.sweeps.names import Settings
from lit_adana.sweeps.spec import Sweep

Outcome = dict[str, Any]  # status and val_loss; hours and hardware if known; and whatever else the run reported


class Size(NamedTuple):
    """What is known before the run. Only the ratios between trials matter, so what is not known is 1."""

    total_params: float
    non_embedding_params: float
    tokens: float
    pfh: float | None

    @property
    def cost(self) -> float:
        return self.total_params * self.tokens


class Job(Protocol):
    """A trial's work, which is pickled and carried out in another process."""

    def in_worker(self, gpu_share: float) -> None:
        """On this machine, with this share of each visible GPU's memory."""

    def in_slurm_task(self) -> int:
        """Returns the exit status."""


@dataclass(frozen=True, kw_only=True)
class Trial(ABC):
    point: Settings  # its value on each axis of the sweep
    chosen: Settings  # what the sweep sets for it, where `point` also has the defaults
    tunable: Settings  # its values of the settings in `tune`
    optimizer: str
    seed: Any
    lr: float
    size: Size
    store: Path
    heads: int | None = None  # of a ladder
    vocab_size: int | None = None
    devices: int = 1  # on each node
    nodes: int = 1
    code: source_code.Fingerprints = field(default_factory=dict)  # of the user's own
    stage: str | None = None
    maximized: str | None = None  # the score that the sweep raises, in place of lowering val_loss

    resumes: ClassVar[bool] = False  # whether a run that is stopped is known to go on from where it was

    @abstractmethod
    def identity(self) -> tuple[str, dict[str, Any]]:
        """A readable name, and all but the user's code that decides the outcome."""

    @abstractmethod
    def job(self) -> Job: ...

    @abstractmethod
    def outcome(self) -> Outcome | None:
        """Once the run has finished or diverged. Any other is made again."""

    @abstractmethod
    def row(self, outcome: Outcome) -> dict[str, Any]:
        """Its line in results.csv."""

    @property
    def slurm_tasks(self) -> int:
        """On each node."""
        return self.devices

    def made(self, row: Mapping[str, Any]) -> bool:
        """For an earlier table's row of its name: whether all else that made the row is unchanged."""
        return True

    def changed_inputs(self) -> list[Path]:
        """The files that its stored run has read, and that are others now."""
        return []

    def clear_if_stale(self) -> None:  # noqa: B027  # only a command has inputs beyond its name
        """Before it is made, so that it cannot go on from a run on other inputs."""

    def may_go_on(self) -> bool:
        """After it was stopped."""
        return self.resumes

    def log(self, of_the_job: Path) -> Path:
        """The file in which to look for the cause of a failure."""
        return of_the_job

    def failure(self, log: Path) -> Outcome:
        """Of a run that has ended without an outcome."""
        return {"status": "crashed", "val_loss": None, "last_lines": last_lines(log)}

    def at(self, lr: float, stage: str | None = None) -> Self:
        return replace(self, lr=lr, stage=stage)

    @property
    def measure(self) -> str:
        return self.maximized or "val_loss"

    def measured(self, outcome: Outcome) -> float | None:
        value = outcome.get(self.measure) if outcome["status"] == "finished" else None
        return None if value is None else float(value)

    def as_loss(self, value: float | None) -> float:
        """What a search minimises. It is infinite for a run that has no result."""
        if value is None:
            return math.inf
        return -value if self.maximized else value

    def judged(self, outcome: Outcome) -> Outcome:
        loss = None if self.maximized else outcome["val_loss"]
        hopeless = loss is not None and self.vocab_size and is_hopeless(loss, self.vocab_size)
        return outcome | {"status": "diverged", "val_loss": None} if hopeless else outcome

    @cached_property
    def folder(self) -> Path:
        name, settings = self.identity()
        settings = settings | ({"code": source_code.combined(self.code)} if self.code else {})
        canonical = json.loads(to_json(settings), parse_int=float)  # 4 and 4.0 are one setting
        return self.store / f"{name}-{hashlib.sha256(json.dumps(canonical, sort_keys=True).encode()).hexdigest()[:12]}"

    @property
    def label(self) -> str:
        shown = ({"heads": self.heads} if self.heads else {}) | self.point
        return " ".join([self.optimizer, *(f"{k}={v}" for k, v in shown.items() if k not in ("optimizer", "seed"))])

    def tuning_columns(self) -> dict[str, Any]:
        """The table fills in `tuned`, since that depends on the other runs."""
        columns = {"stage": self.stage, "tuned": "", "tunable": " ".join(self.tunable)}
        return self.tunable | columns if self.stage else {}


class Trials(ABC):
    """Checks a sweep's points and turns them into trials. Searched and listed learning rates are still to be set."""

    budget_axes: tuple[str, ...]

    def __init__(self, sweep: Sweep) -> None:
        self.sweep = sweep

    @abstractmethod
    def all(self) -> list[Trial]:
        """Each distinct point."""

    @abstractmethod
    def trial(self, chosen: Settings) -> Trial: ...

    @abstractmethod
    def size_axes(self, trials: list[Trial]) -> list[str]:
        """The axes that only follow the size, along which one search starts from the last."""

    @abstractmethod
    def scaled_budget(self, trial: Trial, factor: float) -> Settings:
        """The settings that make it `factor` times as long, or none if that cannot be done fairly."""

    @abstractmethod
    def cost_of(self, row: Mapping[str, Any]) -> float | None:
        """The `size.cost` of a run in an earlier table, if its row tells."""

    def keep_stored_defaults(self, points: list[Trial], rows: list[dict[str, Any]]) -> list[Trial]:
        """`points`, under the defaults with which their runs in the store, or among a table's `rows`, were begun."""
        return points

    def declared_type(self, trial: Trial, column: str) -> type | None:
        """int for a count and float for any number, if the setting's owner says which it is."""
        return None

    def stored_rows(self) -> list[dict[str, Any]]:
        """Some timed runs of other sweeps in the store, where their times say something about this one's."""
        return []

    def lent(self, winner: Trial, borrower: Trial) -> Settings:
        """What an optimizer takes from the winner of another's search, besides the tuned settings."""
        return {}

    def lengthened(self, trial: Trial, factor: float) -> Trial | None:
        """A further point of the sweep, with the sweep's own values of the tuned settings."""
        if not (changes := self.scaled_budget(trial, factor)):
            return None
        own = {name: value for name, value in trial.chosen.items() if name not in self.sweep.tuned}
        return replace(self.trial(own | changes), point=trial.point | changes)

    def check_precision(self, trials: list[Trial]) -> None:
        optimizers = dict.fromkeys(trial.optimizer for trial in trials)
        if self.sweep.precision:
            check_choice("precision.baseline", self.sweep.precision.baseline, optimizers)
            if self.varied(trials[0], {"seed": 1}).folder == self.varied(trials[0], {"seed": 0}).folder:
                raise InputError("`precision` adds seeds, so the command must pass on {seed}.")

    def varied(self, trial: Trial, changes: Settings) -> Trial:
        """The same point of the sweep, with other values of the tuned settings, of the seed or of the budget."""
        varied = self.trial(trial.chosen | changes)
        on_axes = {name: value for name, value in changes.items() if name in trial.point}
        return replace(varied, point=trial.point | on_axes | {"seed": varied.seed})


def distinct(trials: list[Trial]) -> list[Trial]:
    return [same[0] for same in grouped(trials, lambda trial: trial.folder).values()]


def last_lines(log: Path, count: int = 5) -> str:
    try:
        with log.open("rb") as file:
            file.seek(max(log.stat().st_size - 4096, 0))
            lines = file.read().decode(errors="replace").splitlines()
    except OSError:
        return ""
    printable = ["".join(filter(str.isprintable, line.expandtabs())).rstrip()[:400] for line in lines]
    return "\n".join([line for line in printable if line][-count:])
