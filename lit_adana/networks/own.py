"""What a user's networks share: nothing is assumed of them, so all is measured."""

import glob
import itertools
import logging
import random
import re
import warnings
from abc import abstractmethod
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from typing import Any, TypeVar

import numpy as np
import torch
from torch import nn
from torch._subclasses.fake_tensor import FakeTensorMode
from torch.utils.checkpoint import checkpoint

from lit_adana.analysis.compute import FLOPS_PER_PFH
from lit_adana.errors import InputError
from lit_adana.networks.adapter import Adapter
from lit_adana.networks.checks import check_module, watched_tables
from lit_adana.networks.description import Build, Network, Pass, PassBytes
from lit_adana.networks.measuring import Measures, measure
from lit_adana.networks.precision import cast_keeping_buffers
from lit_adana.storage import to_json

Found = TypeVar("Found")

_FLOAT32 = 4
_measured: dict[Any, Measures] = {}  # a sweep plans the same network for each of its trials


class OwnNetwork(Network):
    name: str
    arguments: dict[str, Any]

    @abstractmethod
    def adapter(self) -> Adapter:
        """A new model, from torch's default device and random state."""

    def _identity(self) -> Any:
        return to_json(self.stored())

    @cached_property
    def measures(self) -> Measures:
        if (key := self._identity()) not in _measured:
            _measured[key] = self._measure()
        return _measured[key]

    def _measure(self) -> Measures:
        """Without memory if the module allows that. One that reads its own values needs a real device."""
        for dtype in (torch.float32, torch.bfloat16):  # the grouped product of experts is simulated in the second alone
            with suppress(Exception), _quietly(), torch.device("meta"):
                model = self._built(0).to(dtype)
                with FakeTensorMode(allow_non_fake_inputs=True):  # by which transformers knows to read no values
                    return measure(model, 2, self.seq_len)
        devices = [torch.device(name) for name in (("cpu", "cuda") if torch.cuda.is_available() else ("cpu",))]
        with _quietly():
            return self._tried(self._built(0), lambda model: measure(model, 2, self.seq_len), devices, autocast=True)

    def _tried(
        self, model: Adapter, task: Callable[[Adapter], Found], devices: list[torch.device], *, autocast: bool
    ) -> Found:
        """On each device in turn: in float32, and then with `autocast`, for kernels that take 16 bits only."""
        failures = []
        for device, in_bfloat16 in itertools.product(devices, (False, True) if autocast else (False,)):
            try:
                with _trial(device, in_bfloat16), watched_tables(model, self.seq_len):
                    return task(model.to(device))
            except InputError:
                raise
            except Exception as error:  # the code is someone else's, and can fail in any way
                failures.append(f"{type(error).__name__}: {error}")
        message = f"model.network: {self.name} fails on token ids of shape (2, {self.seq_len}) with "
        message += f"{', and otherwise with '.join(dict.fromkeys(failures))}."
        if not autocast and any(_runs(model, device, self.seq_len, in_bfloat16=True) for device in devices):
            message += " It runs in 16 bits, so set trainer.precision to bf16-mixed."
        elif any(_runs(model, device, 2, in_bfloat16=autocast) for device in devices):
            message += " It runs on shorter ones, so lower data.seq_len."
        raise InputError(message)

    def _built(self, seed: int) -> Adapter:
        """In float32, so that every precision starts from the same parameters."""
        dtype = torch.get_default_dtype()
        torch.set_default_dtype(torch.float32)
        try:
            with _seeded(seed):
                model = self.adapter()
        finally:
            torch.set_default_dtype(dtype)
        if not any(param.requires_grad for param in model.parameters()):
            raise InputError(f"model.network: {self.name} has no trainable parameter.")
        return model.float().train()

    @property
    def label(self) -> str:
        return self.name

    @property
    def vocab_size(self) -> int:
        return self.measures.vocab_size

    @property
    def parameter_shapes(self) -> list[tuple[str, tuple[int, ...]]]:
        return self.measures.parameter_shapes

    @property
    def flops_per_token(self) -> int:
        return self.measures.flops_per_token

    def sizes(self) -> dict[str, Any]:
        found = self.measures
        return {
            "network": self.name,
            "non_embedding_params": found.total_params - found.table_params or found.total_params,
            "total_params": found.total_params,
            "tied_embeddings": found.tied,
            "flops_per_token": found.flops_per_token,
        }

    def petaflop_hours(self, tokens: int) -> float:
        return self.flops_per_token * tokens / FLOPS_PER_PFH

    def pass_bytes(self, work: Pass) -> PassBytes:
        found = self.measures
        saved = work.tokens * found.saved_per_token * (work.wide + work.narrow) // 2  # norms and sums stay wide
        per_block = saved // max(len(found.blocks), 1)
        kept = per_block + saved // 10 if work.recomputed and found.blocks else saved
        return PassBytes(
            kept=kept + work.narrow * found.total_params * (work.narrow < work.wide),
            loss=work.tokens * found.vocab_size * (work.narrow + 4 * _FLOAT32),
            backward=per_block + work.wide * found.largest_unit,
            largest_unit=found.largest_unit,
        )

    def settings(self) -> dict[str, Any]:
        arguments = {f"network_args.{name}": value for name, value in self.arguments.items()}
        return {"network": self.name, "vocab_size": self.vocab_size} | arguments

    def build(self, options: Build) -> Adapter:
        model = self._built(options.seed)
        model.z_loss = options.z_loss
        for block in self.sharded_units(model) if options.activation_checkpointing else []:
            block.forward = partial(checkpoint, block.forward, use_reentrant=False)
        return model

    def skeleton(self) -> nn.Module:
        with suppress(Exception), torch.device("meta"):
            return self._built(0)
        return self._built(0)

    def check(self, model: Adapter, ids: int, device: torch.device, precision: str) -> list[str]:
        devices = list(dict.fromkeys([device, torch.device("cpu")]))  # until it is sharded, it may not fit on a GPU
        autocast = precision.startswith("bf16")
        return self._tried(model, lambda model: check_module(model, ids, self.seq_len), devices, autocast=autocast)

    def cast(self, model: Adapter, dtype: torch.dtype) -> list[str]:
        if dtype.itemsize > 2:
            return super().cast(model, dtype)
        device = next(model.parameters()).device
        rounded = cast_keeping_buffers(model, dtype, lambda: _runs(model, device, self.seq_len, in_bfloat16=False))
        return [
            f"{self.name} runs only with its buffer {name} rounded to {dtype}. bf16-mixed would keep it exact."
            for name in rounded
        ]

    def materialize(self, model: Adapter, device: torch.device, *, initialize: bool = True) -> None:
        model.to(device)

    def sharded_units(self, model: Adapter) -> list[nn.Module]:
        return [model.module.get_submodule(name) for name in self.measures.blocks]

    def compile(self, model: Adapter) -> None:
        for part in self.sharded_units(model) or [model.module]:
            part.compile(dynamic=False)

    def optimized(self, model: Adapter) -> tuple[nn.Module, dict[str, str]]:
        return model.module, {glob.escape(name): role for name, role in self.measures.roles.items()}

    def caveats(self, options: Build) -> list[str]:
        lines = []
        if options.loss_chunk_tokens:
            lines.append("model.loss_chunk_tokens does nothing for model.network, which gives all its logits at once.")
        if options.activation_checkpointing and not self.measures.blocks:
            lines.append(f"model.activation_checkpointing does nothing: {self.name} has no ModuleList of blocks.")
        return lines


def short_name(name: str) -> str:
    """For a run folder: a config by its folder's name, and any other by its last part."""
    return re.sub(r"(/config)?\.json$", "", name.rstrip("/")).rpartition("/")[2][-60:].strip(".") or "network"


def _runs(model: Adapter, device: torch.device, seq_len: int, *, in_bfloat16: bool) -> bool:
    with suppress(Exception), _quietly(), _trial(device, in_bfloat16), torch.no_grad():
        model.to(device)(torch.zeros(2, seq_len, dtype=torch.long, device=device))
        return True
    return False


@contextmanager
def _trial(device: torch.device, in_bfloat16: bool) -> Iterator[None]:
    """It leaves the random state alone. A cached cast would hide a change to a parameter."""
    with _seeded(0), torch.autocast(device.type, torch.bfloat16, enabled=in_bfloat16, cache_enabled=False):
        yield


@contextmanager
def _quietly() -> Iterator[None]:
    """What a trial pass warns of, or logs before it fails, does not concern the run."""
    before = logging.root.manager.disable
    logging.disable(logging.ERROR)
    try:
        with warnings.catch_warnings(action="ignore"):
            yield
    finally:
        logging.disable(before)


@contextmanager
def _seeded(seed: int) -> Iterator[None]:
    states = random.getstate(), np.random.get_state()
    try:
        with torch.random.fork_rng([]):
            torch.default_generator.manual_seed(seed)
            random.seed(seed)
            np.random.seed(seed % 2**32)
            yield
    finally:
        random.setstate(states[0])
        np.random.set_state(states[1])
