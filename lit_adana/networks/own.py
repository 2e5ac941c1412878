"""What a user's networks share: nothing is assumed of them, so all is measured."""

import glob
import logging
import random
import re
import warnings
from abc import abstractmethod
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cached_property, partial
from typing import Any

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
from lit_adana.storage import to_json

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
        with _quietly():
            return self._on_a_device(self._built(0), lambda model: measure(model, 2, self.seq_len))

    def _on_a_device(self, model: Adapter, task: Any) -> Any:
        """On the CPU or, for kernels that need one, on a GPU. The random state is left alone."""
        for device in ["cpu", "cuda"][: 1 + torch.cuda.is_available()]:
            try:
                with _seeded(0), watched_tables(model, self.seq_len):
                    return task(model.to(device))
            except InputError:
                raise
            except Exception as error:  # the code is someone else's, and can fail in any way
                failure = error
        raise InputError(
            f"model.network: {self.name} fails on token ids of shape (2, {self.seq_len}) with "
            f"{type(failure).__name__}: {failure}. If its context is shorter than that, lower data.seq_len."
        ) from failure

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

    def check(self, model: Adapter, ids: int) -> list[str]:
        return self._on_a_device(model, lambda model: check_module(model, ids, self.seq_len))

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
