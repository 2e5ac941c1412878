"""The settings of a run, and the size, length and learning rate that follow from them."""

import math
import re
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field, fields, replace
from fractions import Fraction
from typing import Any, Literal, Protocol

import torch

from lit_adana import source_code
from lit_adana.data.loading.corpus import vocabulary_size
from lit_adana.errors import InputError, check_choice, check_count, check_range
from lit_adana.migrations.runs import EARLIER_OMEGA, earlier_options
from lit_adana.models import Architecture, architecture
from lit_adana.networks import own_network
from lit_adana.networks.description import Build, Network
from lit_adana.networks.own import short_name
from lit_adana.networks.rung import Rung
from lit_adana.optim import create_optimizer, registry
from lit_adana.optim.catalog import BUILT_IN, RIVALS
from lit_adana.optim.factories import CONSTANT_DECAY
from lit_adana.optim.options import default_omega
from lit_adana.optim.registry import default_options, has_papers_decay
from lit_adana.optim.rules import decay_rate
from lit_adana.optim.schedules import PAPER_BATCH_TOKENS, SCHEDULES, alpha_scale_for, lr_factor
from lit_adana.planning import lr_laws

NO_PARENT = {"step": 0, "sequences": 0, "tokens": 0}

_SPEED_ONLY = ("compile", "activation_checkpointing", "loss_chunk_tokens")
_OF_THE_NETWORK = ("ladder", "heads", "head_dim", "vocab_size", "network", "network_args", "trust_remote_code")
_WORKED_OUT = ("optimizer_args", "lr", "lr_law", "tokens_per_param", "init_from", "default_omega", "earlier_defaults")
# Stored runs are identified by these even at their defaults. Any other setting counts only once it is changed, so
# adding one changes no identity.
_ALWAYS_WRITTEN = {
    *("optimizer", "schedule", "warmup_fraction", "final_lr_fraction", "cooldown_fraction", "grad_clip", "z_loss"),
    *("seed", "omega", "delta", "kappa", "alpha_scale", "eps", "convention", "decay", "horizon_ratio", "clipsnr"),
    *("weight_decay", "betas", "momentum", "bfloat16", "covariance_beta", "refresh_every", "max_rotated_side"),
    *("every_n_steps", "layers", "tokens", "peak_flops"),
}
_ROW_MULTIPLE = 64  # matrix kernels are faster on such sizes; it makes GPT-2's 50,257 into 50,304


class Batches(Protocol):
    """What planning needs of `TokenData`."""

    path: str | None
    seq_len: int
    batch_size: int
    id_bits: int | None


@dataclass(frozen=True)
class Recipe:
    """The model and how it is trained. The defaults are the paper's, but for that of omega.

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
        network: A model in place of the ladder's: the import path of a factory, or a transformers config.json,
            folder or owner/name. Its parameters start at random.
        network_args: The factory's arguments, or fields that override the transformers config.
        trust_remote_code: Run code that a file names: a transformers repository's own, or the factory of init_from.
        init_from: Start from the parameters of a run, a checkpoint, or a transformers folder or owner/name. It also
            supplies the network, unless one is given. The decay is then off by default, and lr: auto is low.
        warmup_steps: The warm-up in steps, in place of warmup_fraction, so that it does not depend on the run's length.
        default_omega: The strength of the decay, for an optimizer that has the paper's and is given no omega. By
            default it is min(4, 0.2·lr·steps), and the paper's configs set 4.
        earlier_defaults: Take the defaults of release 88d4ca2. A run that began under those keeps them anyway.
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
    network: str | None = None
    network_args: dict[str, Any] = field(default_factory=dict)
    trust_remote_code: bool = False
    init_from: str | None = None
    warmup_steps: int | None = None
    default_omega: float | None = None
    earlier_defaults: bool = False

    def __post_init__(self) -> None:
        check_choice("schedule", self.schedule, SCHEDULES)
        check_range("model.tokens_per_param", self.tokens_per_param, "(0, inf)")
        check_range("model.z_loss", self.z_loss, "[0, inf)")
        for name in ("warmup_fraction", "final_lr_fraction", "cooldown_fraction"):
            check_range(f"model.{name}", getattr(self, name), "[0, 1]")
        if self.lr != "auto":
            check_range("model.lr", self.lr, "(0, inf)")
        check_range("model.grad_clip", self.grad_clip, "(0, inf]", optional=True)
        check_range("model.default_omega", self.default_omega, "[0, inf)", optional=True)
        check_count("model.warmup_steps", self.warmup_steps, least=0, optional=True)
        check_count("model.loss_chunk_tokens", self.loss_chunk_tokens, optional=True)
        if reserved := {"lr", "total_steps"} & self.optimizer_args.keys():
            raise InputError(f"Set model.lr and trainer.max_steps, not {min(reserved)} in model.optimizer_args.")
        if self.network_args and not (self.network or self.init_from):
            raise InputError("model.network_args needs model.network. A ladder's size is set by model.heads.")

    @property
    def folder_name(self) -> str:
        model = short_name(name) if (name := self.network or self.init_from) else f"{self.ladder}-{self.heads}"
        return re.sub(r"[^\w.-]", "-", f"{model}-{self.optimizer}")

    @property
    def for_validation(self) -> "Recipe":
        """The same model with no optimizer state, which needs no learning rate."""
        return replace(self, optimizer="sgd", optimizer_args={}, lr=1.0)

    @property
    def build(self) -> Build:
        return Build(self.seed, self.z_loss, self.activation_checkpointing, self.loss_chunk_tokens)

    def described(self, data: Batches) -> Network:
        rows = self.vocab_size or _ROW_MULTIPLE * math.ceil(vocabulary_size(data.path, data.id_bits) / _ROW_MULTIPLE)
        if self.network:
            options = {"rows_given": bool(self.vocab_size), "trust_remote_code": self.trust_remote_code}
            return own_network(self.network, self.network_args, rows, data.seq_len, **options)
        shape = architecture(self.ladder, self.heads, head_dim=self.head_dim, vocab_size=rows)
        return Rung(self.ladder, shape, data.seq_len)


@dataclass(frozen=True)
class Plan:
    """What a run will be: a recipe worked out for a corpus and a batch. It is made once, and all ranks share it."""

    recipe: Recipe
    network: Network
    seq_len: int
    batch_size: int
    steps: int
    lr: float
    optimizer_args: dict[str, Any]
    warnings: list[str]
    origin: dict[str, Any] = field(default_factory=dict)  # the "branch" and the "start" that `origins` describes
    corpus: str | None = None  # the fingerprint of the corpus, where that is at hand

    @property
    def parent(self) -> dict[str, Any]:
        """How far the run's parents have come."""
        return self.origin.get("branch", NO_PARENT)

    @property
    def shape(self) -> Architecture:
        """Of a ladder's model."""
        if not isinstance(self.network, Rung):
            raise AttributeError(f"{self.network.label} is not of a ladder. `network.sizes()` has its sizes.")
        return self.network.shape

    @property
    def batch_tokens(self) -> int:
        return self.batch_size * self.seq_len

    @property
    def warmup_steps(self) -> int:
        given = self.recipe.warmup_steps
        return _floor(self.recipe.warmup_fraction, self.steps) if given is None else given

    @property
    def options(self) -> dict[str, Any]:
        """`optimizer_args`, with the defaults that depend on the run."""
        recipe, options = self.recipe, dict(self.optimizer_args)
        if recipe.earlier_defaults and recipe.optimizer in BUILT_IN:
            options = earlier_options(default_options(recipe.optimizer)) | options
        if has_papers_decay(recipe.optimizer) or _is_drop_in_with_omega(recipe.optimizer, options):
            options["omega"] = self._omega(options)
        return options

    def _omega(self, options: dict[str, Any]) -> float:
        turned_off = 0.0 if options.get("weight_decay") == 0 else None
        earlier = EARLIER_OMEGA if self.recipe.earlier_defaults else None
        choices = options.get("omega"), turned_off, self.recipe.default_omega, earlier
        return next((omega for omega in choices if omega is not None), _rounded(default_omega(self.lr, self.steps)))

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
        steps = self.steps if steps is None else steps
        tokens = self.parent["tokens"] + (steps - self.parent["step"]) * self.batch_tokens
        run = {"optimizer": self.recipe.optimizer, "lr": self.lr, "steps": steps, "tokens": tokens}
        return self.network.sizes() | run | {"pfh": self.network.petaflop_hours(tokens)}

    def settings(self) -> dict[str, Any]:
        """All that the recipe contributes to a run's outcome."""
        own = [each for each in fields(Recipe) if each.name not in (*_OF_THE_NETWORK, *_WORKED_OUT, *_SPEED_ONLY)]
        settings = identifying({each.name: getattr(self.recipe, each.name) for each in own}, asdict(Recipe()))
        built_in = default_options(self.recipe.optimizer) if self.recipe.optimizer in BUILT_IN else {}
        options = identifying(built_in | self.options, built_in | earlier_options(built_in))
        options |= {"rule": "adanaw"} if options.get("rule", "") is None and built_in else {}
        if isinstance(options.get("lr_scales"), dict) and "lr_scales" not in default_options(self.recipe.optimizer):
            options |= {f"lr_scales.{role}": scale for role, scale in options.pop("lr_scales").items() if scale != 1}
        settings |= {f"optimizer_args.{name}": value for name, value in options.items() if name != "fused"}
        batch = {"seq_len": self.seq_len, "batch_size": self.batch_size}
        names = {"branch": "branch", "start": "init_from"}
        settings |= {names[kind]: found["identity"] for kind, found in self.origin.items()}
        return self.network.settings() | settings | {"lr": self.lr, "steps": self.steps} | batch

    def source_code(self) -> list[str]:
        """The import paths of the user's code that the run depends on."""
        return [*self.network.source_code(), *registry.source_code(self.recipe.optimizer)]

    def code_fingerprint(self) -> str | None:
        return source_code.combined(source_code.of_import_paths(self.source_code()))

    def optimizer(self, model: torch.nn.Module) -> torch.optim.Optimizer:
        module, roles = self.network.optimized(model)
        options, name = self.options, self.recipe.optimizer
        if roles and "roles" not in default_options(name):  # which would be a plugin's own option
            options["roles"] = roles | (options.get("roles") or {})
        return create_optimizer(name, module, lr=self.lr, total_steps=self.steps, **options)


def make_plan(recipe: Recipe, data: Batches, max_steps: int = -1, network: Network | None = None) -> Plan:
    """Check the settings and work them out, without allocating the model. -1 steps means the token budget."""
    network, batch_tokens = network or recipe.described(data), data.batch_size * data.seq_len
    sizes = network.sizes()
    if max_steps == -1:
        steps = _floor(recipe.tokens_per_param, Fraction(sizes["total_params"], batch_tokens))
        if steps < 1:
            raise InputError(
                f"The token budget is less than one batch of {batch_tokens:,} tokens. "
                "Raise model.tokens_per_param, lower data.batch_size, or set trainer.max_steps."
            )
    else:
        check_count("trainer.max_steps", max_steps)
        steps = max_steps

    options, defaults = dict(recipe.optimizer_args), default_options(recipe.optimizer)
    follows_paper = recipe.optimizer in BUILT_IN.keys() - RIVALS.keys() and "ademamix" not in recipe.optimizer
    if recipe.optimizer == "from-adamw":
        follows_paper = options.get("rule", recipe.earlier_defaults or None) is not None
    if follows_paper and "alpha_scale" in defaults and batch_tokens > PAPER_BATCH_TOKENS:
        options.setdefault("alpha_scale", alpha_scale_for(batch_tokens))
    probe: Any = [{"params": [torch.nn.Parameter(torch.zeros(2, 2))], "role": "mlp"}]
    try:
        if options.get("roles") or options.get("lr_scales"):  # which need the model's names
            trial = Plan(recipe, network, data.seq_len, data.batch_size, steps, 1e-3, options, [])
            optimizer = trial.optimizer(network.skeleton())
        else:
            optimizer = create_optimizer(recipe.optimizer, probe, lr=1e-3, total_steps=steps, **options)
    except (TypeError, ValueError) as error:
        raise InputError(f"model.optimizer: {error}") from error

    if recipe.lr == "auto":
        laws = lr_laws.read_laws(recipe.lr_law) if recipe.lr_law else lr_laws.published_laws()
        run = asdict(recipe) | defaults | options | {"ladder": None} | network.settings()
        run |= {"batch_tokens": batch_tokens, "batch_size": data.batch_size, "seq_len": data.seq_len}
        if max_steps != -1:
            run["tokens_per_param"] = float(f"{steps * batch_tokens / sizes['total_params']:.3g}")
        run.pop("omega", None)  # the default follows from the learning rate, so that comes first
        lr, _ = lr_laws.learning_rate(laws, sizes["non_embedding_params"], run)
        trial = Plan(recipe, network, data.seq_len, data.batch_size, steps, lr, options, [])
        lr, warnings = lr_laws.learning_rate(laws, sizes["non_embedding_params"], run | trial.options)
    else:
        lr, warnings = float(recipe.lr), []
    plan = Plan(recipe, network, data.seq_len, data.batch_size, steps, lr, options, warnings)
    warnings += network.caveats(recipe.build)
    group, first = optimizer.param_groups[0], plan.warmup_steps
    if group.get("omega") and recipe.optimizer in BUILT_IN.keys() - {"from-adamw"}:
        group["omega"] = plan.options["omega"]  # the trial had another learning rate
    if "peak_lr" in group and plan.lr_factor(first) * decay_rate(group, first) >= 1:
        warnings.append(f"in a run of only {steps} steps, the decay at omega={group['omega']:g} erases the parameters.")
    if recipe.warmup_steps is not None and recipe.warmup_fraction != Recipe.warmup_fraction:
        warnings.append("model.warmup_fraction is not used, since model.warmup_steps is set.")
    if recipe.warmup_steps is not None and recipe.warmup_steps >= steps:
        warnings.append(f"this run of {steps} steps ends inside its warm-up of {recipe.warmup_steps}.")
    return plan


def identifying(values: Mapping[str, Any], defaults: Mapping[str, Any]) -> dict[str, Any]:
    """Those of a run's settings that belong to its identity."""
    return {k: v for k, v in values.items() if k in _ALWAYS_WRITTEN or k not in defaults or v != defaults[k]}


def _is_drop_in_with_omega(name: str, options: dict[str, Any]) -> bool:
    return name in RIVALS and any(options.get(option) is not None for option in CONSTANT_DECAY)


def _rounded(omega: float) -> float:
    """Without the noise of the product, which would show in every table."""
    return float(f"{omega:.12g}")


def _floor(setting: float, amount: int | Fraction) -> int:
    """⌊setting·amount⌋ for the decimal that the user wrote: in binary, 0.29·100 is below 29."""
    return math.floor(Fraction(str(setting)) * amount)
