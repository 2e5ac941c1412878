"""The settings of a run, and the size, length and learning rate that follow from them."""

import math
import re
from dataclasses import asdict, dataclass, field
from fractions import Fraction
from typing import Any, Literal, Protocol

import torch

from lit_adana.analysis.compute import petaflop_hours
from lit_adana.data.corpus import vocabulary_size
from lit_adana.errors import InputError, check_choice, check_count, check_range
from lit_adana.models import Architecture, Transformer, architecture
from lit_adana.optim import create_optimizer
from lit_adana.optim.catalog import BUILT_IN, LATER_OPTIONS
from lit_adana.optim.registry import default_options
from lit_adana.optim.schedules import SCHEDULES, decay_rate, lr_factor
from lit_adana.planning import lr_laws

_PAPER_BATCH_TOKENS = 32 * lr_laws.PAPER_SEQ_LEN
_SPEED_ONLY = ("compile", "activation_checkpointing", "loss_chunk_tokens")
_ROW_MULTIPLE = 64  # matrix kernels are faster on such sizes; it makes GPT-2's 50,257 into 50,304


class Batches(Protocol):
    """What planning needs of `TokenData`."""

    path: str | None
    seq_len: int
    batch_size: int


@dataclass(frozen=True)
class Recipe:
    """The model and how it is trained. The defaults are the paper's.

    Args:
        ladder: The family of models: enoki or qwen3.
        heads: Attention heads. They set the width, the depth, the steps and the automatic learning rate.
        head_dim: The size of a head, if not the ladder's own. Small values give small ladders.
        vocab_size: Rows of the embedding. By default the corpus's vocabulary, rounded up to a multiple of 64.
        optimizer: A name from `python -m lit_adana optimizers`, or the import path of a factory.
        optimizer_args: The optimizer's options, such as {kappa: 0.85}.
        lr: The peak learning rate, or auto to take it from a law.
        lr_law: An lr_laws.json from `report`, for auto to use in place of the published laws.
        tokens_per_param: The token budget, which sets the steps unless trainer.max_steps does.
        schedule: The learning rate after the warm-up: cosine, linear, wsd (warmup-stable-decay) or constant.
        warmup_fraction: The share of the steps over which the learning rate rises from 1% of its peak.
        final_lr_fraction: Where the schedule ends, as a share of the peak.
        cooldown_fraction: The share of the steps over which wsd falls.
        grad_clip: The limit on the global gradient norm, or null for none.
        z_loss: The weight of log²Z in the objective. Reported losses never include it.
        compile: Compile the blocks and the loss.
        activation_checkpointing: Recompute each block in the backward pass, to save memory.
        seed: Decides the initial parameters.
        loss_chunk_tokens: Tokens whose logits are held at once. By default as many as pay off and fit.
    """

    ladder: str = "enoki"
    heads: int = 6
    head_dim: int | None = None
    vocab_size: int | None = None
    optimizer: str = "adana"
    optimizer_args: dict[str, Any] = field(default_factory=dict)
    lr: float | Literal["auto"] = "auto"
    lr_law: str | None = None
    tokens_per_param: float = 20.0
    schedule: str = "cosine"
    warmup_fraction: float = 0.02
    final_lr_fraction: float = 0.1
    cooldown_fraction: float = 0.2
    grad_clip: float | None = 0.5
    z_loss: float = 0.0
    compile: bool = False
    activation_checkpointing: bool = False
    seed: int = 0
    loss_chunk_tokens: int | None = None

    def __post_init__(self) -> None:
        check_choice("schedule", self.schedule, SCHEDULES)
        check_range("model.tokens_per_param", self.tokens_per_param, "(0, inf)")
        check_range("model.z_loss", self.z_loss, "[0, inf)")
        for name in ("warmup_fraction", "final_lr_fraction", "cooldown_fraction"):
            check_range(f"model.{name}", getattr(self, name), "[0, 1]")
        if self.lr != "auto":
            check_range("model.lr", self.lr, "(0, inf)")
        if self.grad_clip is not None:
            check_range("model.grad_clip", self.grad_clip, "(0, inf]")
        if self.loss_chunk_tokens is not None:
            check_count("model.loss_chunk_tokens", self.loss_chunk_tokens)
        if reserved := {"lr", "total_steps"} & self.optimizer_args.keys():
            raise InputError(f"Set model.lr and trainer.max_steps, not {min(reserved)} in model.optimizer_args.")

    @property
    def folder_name(self) -> str:
        return re.sub(r"[^\w.-]", "-", f"{self.ladder}-{self.heads}-{self.optimizer}")

    def shape(self, data: Batches) -> Architecture:
        rows = self.vocab_size or _ROW_MULTIPLE * math.ceil(vocabulary_size(data.path) / _ROW_MULTIPLE)
        return architecture(self.ladder, self.heads, head_dim=self.head_dim, vocab_size=rows)


@dataclass(frozen=True)
class Plan:
    """A recipe worked out for a corpus and a batch."""

    recipe: Recipe
    shape: Architecture
    seq_len: int
    batch_size: int
    steps: int
    lr: float
    optimizer_args: dict[str, Any]
    warnings: list[str]

    @property
    def batch_tokens(self) -> int:
        return self.batch_size * self.seq_len

    @property
    def warmup_steps(self) -> int:
        return _floor(self.recipe.warmup_fraction, self.steps)

    def lr_factor(self, t: int) -> float:
        return lr_factor(
            t,
            self.steps,
            schedule=self.recipe.schedule,
            warmup_steps=self.warmup_steps,
            final=self.recipe.final_lr_fraction,
            cooldown=self.recipe.cooldown_fraction,
        )

    def summary(self, steps: int | None = None) -> dict[str, Any]:
        """The sizes of the run, or of its first `steps`."""
        shape, steps = self.shape, self.steps if steps is None else steps
        tokens = steps * self.batch_tokens
        return {
            "ladder": self.recipe.ladder,
            "heads": shape.heads,
            "width": shape.width,
            "layers": shape.layers,
            "non_embedding_params": shape.non_embedding_params,
            "total_params": shape.total_params,
            "optimizer": self.recipe.optimizer,
            "lr": self.lr,
            "steps": steps,
            "tokens": tokens,
            "pfh": petaflop_hours(shape.non_embedding_params, shape.total_params, tokens),
        }

    def settings(self) -> dict[str, Any]:
        """All that the recipe contributes to a run's outcome, with the defaults written out."""
        settings = asdict(self.recipe)
        for name in ("optimizer_args", "lr_law", "tokens_per_param", *_SPEED_ONLY):
            del settings[name]
        built_in = default_options(self.recipe.optimizer) if self.recipe.optimizer in BUILT_IN else {}
        options = built_in | self.optimizer_args
        options = {name: value for name, value in options.items() if (name, value) not in LATER_OPTIONS.items()}
        settings |= {f"optimizer_args.{name}": value for name, value in options.items() if name != "fused"}
        settings |= {"head_dim": self.shape.head_dim, "vocab_size": self.shape.vocab_size, "lr": self.lr}
        return settings | {"steps": self.steps, "seq_len": self.seq_len, "batch_size": self.batch_size}


def make_plan(recipe: Recipe, data: Batches, max_steps: int = -1) -> Plan:
    """Check the settings and work them out, without allocating the model. -1 steps means the token budget."""
    shape, batch_tokens = recipe.shape(data), data.batch_size * data.seq_len
    if max_steps == -1:
        steps = _floor(recipe.tokens_per_param, Fraction(shape.total_params, batch_tokens))
        if steps < 1:
            raise InputError(
                f"The token budget is less than one batch of {batch_tokens:,} tokens. "
                "Raise model.tokens_per_param, lower data.batch_size, or set trainer.max_steps."
            )
    else:
        check_count("trainer.max_steps", max_steps)
        steps = max_steps

    options, defaults = dict(recipe.optimizer_args), default_options(recipe.optimizer)
    follows_paper = recipe.optimizer in BUILT_IN and "ademamix" not in recipe.optimizer
    if follows_paper and "alpha_scale" in defaults and batch_tokens > _PAPER_BATCH_TOKENS:
        options.setdefault("alpha_scale", round((batch_tokens / _PAPER_BATCH_TOKENS) ** 0.33, 2))
    probe: Any = [{"params": [torch.nn.Parameter(torch.zeros(2, 2))], "role": "mlp"}]
    if options.get("roles"):  # the patterns need the model's names
        with torch.device("meta"):
            probe = Transformer(shape)
    try:
        optimizer = create_optimizer(recipe.optimizer, probe, lr=1e-3, total_steps=steps, **options)
    except (TypeError, ValueError) as error:
        raise InputError(f"model.optimizer: {error}") from error

    if recipe.lr == "auto":
        laws = lr_laws.read_laws(recipe.lr_law) if recipe.lr_law else lr_laws.published_laws()
        run = asdict(recipe) | defaults | options | {"head_dim": shape.head_dim, "vocab_size": shape.vocab_size}
        run |= {"batch_tokens": batch_tokens, "batch_size": data.batch_size, "seq_len": data.seq_len}
        if max_steps != -1:
            run["tokens_per_param"] = float(f"{steps * batch_tokens / shape.total_params:.3g}")
        lr, warnings = lr_laws.learning_rate(laws, shape.non_embedding_params, run)
    else:
        lr, warnings = float(recipe.lr), []
    plan = Plan(recipe, shape, data.seq_len, data.batch_size, steps, lr, options, warnings)
    group, first = optimizer.param_groups[0], plan.warmup_steps
    if "peak_lr" in group and plan.lr_factor(first) * decay_rate(group, first) >= 1:
        warnings.append(f"in a run of only {steps} steps, the decay at omega={group['omega']:g} erases the parameters.")
    return plan


def _floor(setting: float, amount: int | Fraction) -> int:
    """⌊setting·amount⌋ for the decimal that the user wrote: in binary, 0.29·100 is below 29."""
    return math.floor(Fraction(str(setting)) * amount)
