"""The settings that a run has, with their types and defaults, as a LightningCLI declares them."""

import argparse
import logging
import re
import warnings
from functools import cache
from typing import NoReturn

from lightning.pytorch.cli import LightningArgumentParser, LightningCLI

from lit_adana.data.datamodule import TokenData
from lit_adana.errors import InputError, nearest_hint
from lit_adana.training.module import LanguageModel
from lit_adana.training.resuming import CheckpointPolicy

SECTIONS = ("model", "data", "trainer", "checkpoint")

_TRAINER_DEFAULTS = {
    "val_check_interval": 0.1,
    "num_sanity_val_steps": 0,
    "log_every_n_steps": 10,
    "enable_checkpointing": False,
    "enable_model_summary": False,
    "inference_mode": False,
    "use_distributed_sampler": False,
}
_PATHS = {
    "run_dir": "By default runs/LADDER-HEADS-OPTIMIZER.",
    "ckpt_path": "The checkpoint to validate, or to start from while the run folder has none of its own.",
    "branch_from": "A run or a checkpoint to go on from in a new run_dir, with other settings if you like.",
}
_MISTYPED = re.compile(r"[Uu]nrecognized arguments: --([\w.]+)|does not accept (?:nested )?(?:key|option) '([\w.]+)'")
_NOISE = (
    "LightningCLI's args parameter",
    ".*does not have many workers",
    ".*smaller than the logging interval",
    ".*LeafSpec",
    "`max_epochs` was not set",  # the steps follow from the plan
    "Total length of .* is zero",  # a resume at the last step
)


class Parser(LightningArgumentParser):
    @property
    def settings(self) -> list[str]:
        return [action.dest for action in self._actions if action.help != argparse.SUPPRESS]

    def unknown(self, name: str) -> InputError:
        return InputError(f"Unknown setting {name!r}.{nearest_hint(name, self.settings)} `fit --help` lists them all.")

    def check_key(self, key: str) -> None:
        """The parser alone would take model.z_los for an abbreviation."""
        settings = set(self.settings) - set(SECTIONS)
        if not any(f"{key.rstrip('+')}.".startswith(f"{known}.") for known in settings):
            raise self.unknown(key)

    def error(self, message: str, ex: Exception | None = None) -> NoReturn:
        """The cause alone. jsonargparse would print a page of usage before it."""
        if mistyped := _MISTYPED.search(message):
            group = re.search(r"Group '(\w+)'", message)
            name = mistyped[1] or (f"{group[1]}." if group else "") + mistyped[2]
            raise self.unknown(name)
        lines = [line.strip() for line in message.splitlines()]
        raise InputError(" ".join(lines)[:600])


class _Schema(LightningCLI):
    """It builds nothing itself, so that a laptop can plan a cluster's run."""

    def __init__(self, command: str) -> None:
        self.command = command
        super().__init__(
            LanguageModel,
            TokenData,
            args=[],
            run=False,
            save_config_callback=None,
            seed_everything_default=False,  # or this call would seed the process
            trainer_defaults=_TRAINER_DEFAULTS,
            parser_class=Parser,
            parser_kwargs={"prog": f"python -m lit_adana {command}"},
            auto_configure_optimizers=False,
            load_from_checkpoint_support=False,
        )
        self.parser.set_defaults(seed_everything=0)

    def add_arguments_to_parser(self, parser: LightningArgumentParser) -> None:
        for name, meaning in _PATHS.items():
            parser.add_argument(f"--{name}", type=str | None, help=meaning)
        parser.add_argument("--corpus_fingerprint", help=argparse.SUPPRESS)  # by which a sweep pins its corpus
        if self.command == "plan":
            meaning = "GiB on each GPU. By default what is free on this machine's first, or else 80."
            parser.add_argument("--gpu_memory", type=float | None, help=meaning)
        parser.add_class_arguments(CheckpointPolicy, "checkpoint", instantiate=False)
        parser.link_arguments("seed_everything", "model.seed", compute_fn=int)
        parser.link_arguments("seed_everything", "data.seed", compute_fn=int)

    def instantiate_classes(self) -> None:
        pass


@cache
def parser_of(command: str) -> Parser:
    silence_lightning()
    return _Schema(command).parser  # type: ignore[return-value]


def silence_lightning() -> None:
    for noise in _NOISE:
        warnings.filterwarnings("ignore", noise)
    for name in ("lightning.pytorch.utilities.rank_zero", "lightning.fabric.utilities.seed"):
        logging.getLogger(name).setLevel(logging.WARNING)
