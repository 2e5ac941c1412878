"""All that the planner, the trainer, the checkpoints and the export know of a model."""

from abc import ABC, abstractmethod
from pathlib import Path
from typing import Any, NamedTuple, Protocol, TypeAlias

import torch
from torch import Tensor, nn

from lit_adana import source_code
from lit_adana.models import Transformer
from lit_adana.networks.adapter import Adapter

# `model(tokens)` gives logits, `model(tokens, targets, divisor=)` a `Loss`, and `next_logits` those of the last token.
Model: TypeAlias = Transformer | Adapter


class Build(NamedTuple):
    """How a model is to be built for training."""

    seed: int = 0
    z_loss: float = 0.0
    activation_checkpointing: bool = False
    loss_chunk_tokens: int | None = None


class Pass(NamedTuple):
    """One forward and backward pass, as far as its memory goes."""

    tokens: int
    loss_chunk_tokens: int
    wide: int  # the bytes of a parameter's entry
    narrow: int  # and of a matrix product's
    compiled: bool
    recomputed: bool
    sharded: bool
    keeps_scores: bool = False  # attention has no fused kernel, and holds every pair of positions


class PassBytes(NamedTuple):
    kept: int  # for the backward pass
    loss: int  # held besides, while the loss is formed
    backward: int  # held besides, during the backward pass
    largest_unit: int  # the parameters, not bytes, of the largest part that FSDP2 gathers


class Trained(Protocol):
    """What an export needs of a checkpoint."""

    content: dict[str, Any]

    def tensor(self, name: str) -> Tensor: ...

    def model(self, device: str | torch.device) -> Model: ...


class Network(ABC):
    """A model at one size and context length. It holds no parameters."""

    seq_len: int
    gathers_in_bfloat16 = False  # whether FSDP2 may hand the layers bfloat16 copies of their parameters
    is_static = False  # every pass uses every parameter, and draws no random numbers

    @property
    @abstractmethod
    def label(self) -> str: ...

    @property
    @abstractmethod
    def vocab_size(self) -> int:
        """How many logits it gives for a token."""

    @property
    @abstractmethod
    def parameter_shapes(self) -> list[tuple[str, tuple[int, ...]]]:
        """The role and the shape of each trainable tensor."""

    @property
    @abstractmethod
    def flops_per_token(self) -> int:
        """The matrix work of a training step."""

    @abstractmethod
    def sizes(self) -> dict[str, Any]:
        """For result.json and a results table: `non_embedding_params`, `total_params`, and what else tells its size."""

    @abstractmethod
    def petaflop_hours(self, tokens: int) -> float: ...

    @abstractmethod
    def pass_bytes(self, work: Pass) -> PassBytes: ...

    @abstractmethod
    def settings(self) -> dict[str, Any]:
        """Its share of what identifies a run."""

    @abstractmethod
    def stored(self) -> dict[str, Any]:
        """The entries of a checkpoint from which `stored_network` describes it again."""

    @abstractmethod
    def build(self, options: Build) -> Model:
        """A model to be sharded, and then given to `materialize`."""

    @abstractmethod
    def materialize(self, model: Any, device: torch.device, *, initialize: bool = True) -> None:
        """Put it on `device`. Its initial parameters depend on the seed alone, and may be left out if not needed."""

    @abstractmethod
    def sharded_units(self, model: Any) -> list[nn.Module]:
        """The parts whose parameters FSDP2 gathers one after another."""

    @abstractmethod
    def compile(self, model: Any) -> None:
        """In place, so that the parameters keep their names."""

    @abstractmethod
    def export(self, trained: Trained, folder: Path, token_ids: dict[str, int]) -> str:
        """Write the config and the parameters for transformers. Returns what the model card says of their class."""

    @abstractmethod
    def varied(self, seq_len: int, arguments: dict[str, Any]) -> "Network":
        """The same at another length, and with these of its arguments changed."""

    @property
    def context(self) -> int | None:
        """The longest sequence that it takes, if it says."""
        return None

    def skeleton(self) -> nn.Module:
        """A model with the right names and shapes, and if possible no memory."""
        return self.build(Build())

    def check(self, model: Any, ids: int, device: torch.device, precision: str) -> list[str]:
        """Refuse a freshly built model that would give a false loss on a corpus with this many ids, or warn of it."""
        return []

    def cast(self, model: Any, dtype: torch.dtype) -> list[str]:
        """Give a checked model's parameters the run's precision. Returns warnings."""
        model.to(dtype)
        return []

    def optimized(self, model: Any) -> tuple[nn.Module, dict[str, str]]:
        """The module for `create_optimizer`, and the roles that its names alone would not give."""
        return model, {}

    def caveats(self, options: Build) -> list[str]:
        """One line for each feature that cannot apply."""
        return []

    def code_fingerprint(self) -> str | None:
        return source_code.combined(source_code.of_import_paths(self.source_code()))

    def source_code(self) -> list[str]:
        """The import paths of the user's code that it runs."""
        return []
