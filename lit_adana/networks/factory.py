"""A network that a user's function builds."""

import inspect
import pkgutil
import re
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from pathlib import Path
from typing import Any

from torch import nn

from lit_adana.errors import InputError, check_choice
from lit_adana.networks.adapter import Adapter
from lit_adana.networks.description import Trained
from lit_adana.networks.own import OwnNetwork

_NO_EXPORT = "`export` needs a ladder or a transformers config, and {} is a factory. `load_model` gives its module."


def is_import_path(name: str) -> bool:
    looks_so = re.fullmatch(r"\w+([.:]\w+)+", name) and not name.lower().endswith(".json")
    return bool(looks_so) and not Path(name).is_dir()


@dataclass(frozen=True)
class FactoryNetwork(OwnNetwork):
    name: str
    arguments: dict[str, Any]
    seq_len: int
    rows: int  # the vocabulary that it is asked for

    def _factory(self) -> Callable[..., Any]:
        try:
            factory = pkgutil.resolve_name(self.name)
        except Exception as error:  # importing runs the user's module
            raise InputError(
                f"model.network: {self.name} cannot be imported ({type(error).__name__}: {error}). "
                "Give it as module.function, without .py, and keep the module in this folder or on PYTHONPATH."
            ) from error
        if not callable(factory):
            raise InputError(f"model.network: {self.name} is not a function or a class. Give it as module.function.")
        return factory

    def _identity(self) -> Any:
        return self._factory(), super()._identity()  # a notebook may define it anew

    def adapter(self) -> Adapter:
        factory, given = self._factory(), {"vocab_size": self.rows, "seq_len": self.seq_len}
        if twice := given.keys() & self.arguments.keys():
            raise InputError(f"Set model.vocab_size and data.seq_len, not {min(twice)} in model.network_args.")
        declared = inspect.signature(factory).parameters
        if not any(p.kind is p.VAR_KEYWORD for p in declared.values()):
            for name in self.arguments:
                check_choice(f"argument of {self.name}:", name, [each for each in declared if each not in given])
        try:
            module = factory(**given, **self.arguments)
        except Exception as error:
            raise InputError(
                f"model.network: {self.name}(vocab_size={self.rows}, seq_len={self.seq_len}, **network_args) "
                f"failed with {type(error).__name__}: {error}"
            ) from error
        if not isinstance(module, nn.Module):
            raise InputError(f"model.network: {self.name} returned a {type(module).__name__}, not a torch module.")
        return Adapter(module, {})

    def varied(self, seq_len: int, arguments: dict[str, Any]) -> "FactoryNetwork":
        return replace(self, seq_len=seq_len, arguments=self.arguments | arguments)

    def stored(self) -> dict[str, Any]:
        return {"network": asdict(self)}

    def export(self, trained: Trained, folder: Path, token_ids: dict[str, int]) -> str:
        raise InputError(_NO_EXPORT.format(self.name))

    def source_code(self) -> list[str]:
        return [self.name]
