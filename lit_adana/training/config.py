"""All the settings of a run, as one checked record. Flags, config files and a sweep's points each become one."""

import re
import threading
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Any, Self

import yaml
from jsonargparse import Namespace

from lit_adana.credentials import hidden, secrets_in
from lit_adana.data.datamodule import TokenData
from lit_adana.errors import InputError
from lit_adana.grouping import listed
from lit_adana.planning.recipe import Recipe
from lit_adana.text import find_config, read_config
from lit_adana.training.resuming import CheckpointPolicy
from lit_adana.training.schema import SECTIONS, parser_of

MAPPINGS = ("model.optimizer_args", "model.network_args")  # whose keys are the user's own

# Trainer options that would silently change the recipe, and what takes their place.
_REPLACED = {
    "accumulate_grad_batches": "data.batch_size and data.micro_batch_size",
    "gradient_clip_val": "model.grad_clip",
    "gradient_clip_algorithm": "model.grad_clip",
    "default_root_dir": "run_dir",
    "use_distributed_sampler": "nothing: the data module shares out each batch",
    "limit_val_batches": "data.val_tokens",
    "check_val_every_n_epoch": "trainer.val_check_interval, which counts optimizer steps",
    **dict.fromkeys(
        ("max_epochs", "min_epochs", "min_steps", "limit_train_batches", "overfit_batches"),
        "trainer.max_steps or model.tokens_per_param",
    ),
}
_PRECISIONS = {name: name for name in ("bf16-mixed", "32-true", "64-true", "bf16-true")}
_PRECISIONS |= {"bf16": "bf16-mixed", "32": "32-true", "64": "64-true"}
_PARSER_LOCK = threading.RLock()  # a sweep's searches run side by side


@dataclass(frozen=True)
class RunConfig:
    """`data` and `trainer` are the arguments of `TokenData` and of Lightning's `Trainer`, checked against those."""

    seed_everything: int
    trainer: Namespace
    model: Recipe
    data: Namespace
    run_dir: str | None
    ckpt_path: str | None
    branch_from: str | None
    corpus_fingerprint: str | None
    checkpoint: CheckpointPolicy

    @classmethod
    def read(cls, names: Iterable[str], settings: Mapping[str, Any]) -> Self:
        """The defaults, then each of these config files, then `settings`."""
        parsed = parser_of("fit").get_defaults()
        for layer in [*map(settings_in, names), settings]:
            parsed = _changed(parsed, layer)
        return cls.of(parsed)

    @classmethod
    def of(cls, parsed: Namespace) -> Self:
        for key in MAPPINGS:
            parsed[key] = _nested(parsed[key] or {})  # None if all its lines are commented out
        _check(parsed)
        if parsed.trainer.precision is not None:
            parsed.trainer.precision = _PRECISIONS[str(parsed.trainer.precision)]
        parsed.model = Recipe(**vars(parsed.model))
        parsed.checkpoint = CheckpointPolicy(**vars(parsed.checkpoint))
        return cls(**{each.name: parsed[each.name] for each in fields(cls)})

    def override(self, settings: Mapping[str, Any]) -> Self:
        """With other values at keys such as "model.lr" or "model.optimizer_args.kappa"."""
        return self.of(_changed(self._as_parsed(), settings))

    def value(self, key: str) -> Any:
        found: Any = self._as_parsed().as_dict()
        for part in key.split("."):
            found = found.get(part) if isinstance(found, dict) else None
        return found

    @property
    def folder(self) -> Path:
        return Path(self.run_dir or f"runs/{self.model.folder_name}").expanduser()

    @property
    def checkpoint_path(self) -> Path | None:
        return Path(self.ckpt_path).expanduser() if self.ckpt_path else None

    def token_data(self) -> TokenData:
        return TokenData(**vars(self.data))

    def as_plain(self) -> dict[str, Any]:
        """As a config file has it."""
        with _PARSER_LOCK:
            plain = yaml.safe_load(parser_of("fit").dump(self._as_parsed(), skip_unset=False))
        return plain | {"corpus_fingerprint": self.corpus_fingerprint}  # which the parser hides

    def as_kept_yaml(self) -> str:
        """The run folder's config.yaml. A secret, such as a logger's key, is left to its environment variable."""
        plain = self.as_plain() | {"run_dir": str(self.folder), "ckpt_path": None}
        del plain["corpus_fingerprint"]
        plain["trainer"] = _without(plain["trainer"], secrets_in(plain["trainer"]))
        return as_yaml(plain)

    def _as_parsed(self) -> Namespace:
        sections = {name: Namespace(**vars(getattr(self, name))) for name in SECTIONS}
        return Namespace(**vars(self) | sections).clone()


class _Dumper(yaml.SafeDumper):
    """It quotes text such as 1e5, which YAML 1.2 would read as a number."""


_Dumper.add_implicit_resolver("tag:yaml.org,2002:float", re.compile(r"[-+]?([\d._]+([eE][-+]?\d+)?|inf)$"), None)


def as_yaml(settings: Mapping[str, Any], **style: Any) -> str:
    return yaml.dump(settings, Dumper=_Dumper, sort_keys=False, **style)


def settings_in(name: str) -> dict[str, Any]:
    """A config file's. A section whose lines are all commented out reads as null, and is left out."""
    settings = read_config(find_config(name))
    return {key: value for key, value in settings.items() if value is not None or key not in SECTIONS}


def _changed(parsed: Namespace, settings: Mapping[str, Any]) -> Namespace:
    changes: dict[str, Any] = {}
    class_arguments = []
    for key, value in settings.items():
        parts = str(key).split(".", 2)
        setting = ".".join(parts[:2])
        if len(parts) < 3:
            changes[str(key)] = value
        elif setting in MAPPINGS:
            changes[setting] = (changes.get(setting, parsed[setting]) or {}) | {parts[2]: value}
        else:
            class_arguments.append((setting, parts[2].removeprefix("init_args."), value))
    with _PARSER_LOCK:
        parsed = parser_of("fit").parse_object(changes, parsed)
        for setting, name, value in class_arguments:
            chosen = listed(parsed.get(setting) or None)[-1]  # of several callbacks, the last, as for a flag
            if not isinstance(chosen, Namespace):
                raise InputError(f"{setting}.{name} cannot be set, since {setting} names no class.")
            chosen[name if name.startswith("dict_kwargs.") else f"init_args.{name}"] = value
        return parser_of("fit").parse_object({}, parsed) if class_arguments else parsed


def _check(parsed: Namespace) -> None:
    if isinstance(parsed.seed_everything, bool):
        raise InputError("seed_everything must be a whole number: a run is resumed by its seed.")
    for key in ("model.optimizer", "trainer.devices", "trainer.num_nodes", "trainer.strategy"):
        if parsed[key] is None:
            raise InputError(f"{key} is empty. Give it a value, or remove its line.")
    for name, replacement in _REPLACED.items():
        if parsed.trainer[name] != parser_of("fit").get_default(f"trainer.{name}"):
            raise InputError(f"trainer.{name} is not used here. In its place set {replacement}.")
    if (precision := parsed.trainer.precision) is not None and str(precision) not in _PRECISIONS:
        raise InputError(f"trainer.precision={precision} is not supported. Use bf16-mixed or 32-true.")


def _nested(mapping: dict[str, Any]) -> dict[str, Any]:
    """With a key such as lr_scales.head merged into lr_scales. The keys of `roles` are names, and keep their dots."""
    result = {str(name): value for name, value in mapping.items() if "." not in str(name)}
    for name, value in mapping.items():
        outer, dot, inner = str(name).partition(".")
        if not dot:
            continue
        earlier = result.get(outer) or {}
        if not isinstance(earlier, dict):
            raise InputError(f"{name} cannot be set, since {outer} is {earlier!r}.")
        merged = earlier | {inner: value}
        result[outer] = merged if outer == "roles" else _nested(merged)
    return result


def _without(settings: Any, secrets: set[str]) -> Any:
    if isinstance(settings, list):
        return [_without(each, secrets) for each in settings]
    if not isinstance(settings, dict):
        return settings
    kept = {}
    for name, value in settings.items():
        if not isinstance(value, str) or hidden(value, secrets) == value:
            kept[name] = _without(value, secrets)
    return kept
