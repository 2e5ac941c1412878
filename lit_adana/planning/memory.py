"""The memory that a run needs on each device, and the largest pieces of work that fit into it."""

import itertools
import math
from collections import Counter
from typing import NamedTuple

from lit_adana.data.loading.order import cpu_micro_batch
from lit_adana.models.loss import CHUNK_LOGITS, chunk_tokens
from lit_adana.networks.description import Pass
from lit_adana.optim.diagnostics.inspection import state_bytes
from lit_adana.optim.matrix.batch import batch_length
from lit_adana.optim.step.packs import LIMITS
from lit_adana.planning.recipe import Plan

_FLOAT32, _GIB = 4, 1 << 30
_GPU_CHUNKS = (1 << 30, 1 << 29, 1 << 28, 1 << 27, CHUNK_LOGITS)  # logits; past the first, a chunk saves no time
_USABLE, _RESERVED = 0.9, _GIB  # the allocator's fragments, and NCCL's own buffers
_WORKSPACES = 100 << 20  # cuBLAS's, and the allocator's rounding
_MARGIN = 1.06  # the compiler chooses what to keep for the backward pass
_MATRIX_COPIES = 9  # of one batch of matrices, during Muon's or SOAP's step


class Placement(NamedTuple):
    """How a run is laid out. `shards` devices share one copy of the model, and there are `replicas` copies."""

    shards: int = 1
    replicas: int = 1
    precision: str = "bf16-mixed"
    fsdp: bool = False
    free_bytes: int | None = None  # on each GPU; None for any other device
    emulates_bfloat16: bool = False  # a GPU before the A100, whose fused attention does not take that type


class Workload(NamedTuple):
    """The choices that change a run's speed and memory, and its result only by rounding."""

    micro_batch_size: int
    loss_chunk_tokens: int
    keep_gathered: bool = False  # FSDP2: gather the parameters once a step, and not again for the backward pass
    hold_gradients: bool = False  # FSDP2: reduce the gradients once a step, and not after each micro-batch


def loss_chunks(vocab_size: int, *, on_gpu: bool) -> list[int]:
    """The tokens whose logits may be held at once, fastest first."""
    return [chunk_tokens(logits, vocab_size) for logits in (_GPU_CHUNKS if on_gpu else [CHUNK_LOGITS])]


def workloads(plan: Plan, place: Placement, micro_batches: list[int], **fixed: bool | None) -> list[Workload]:
    """The choices, fastest first. `micro_batches` are the sizes allowed, and `fixed` what the user has set."""
    vocab_size, on_gpu = plan.network.vocab_size, place.free_bytes is not None
    sizes = sorted(micro_batches, reverse=True) if on_gpu else [cpu_micro_batch(micro_batches, plan.seq_len)]
    given = plan.recipe.loss_chunk_tokens
    chunks = [given] if given else loss_chunks(vocab_size, on_gpu=on_gpu)

    def options(name: str, preferred: list[bool]) -> list[bool]:
        return [False] if not place.fsdp else preferred if fixed.get(name) is None else [bool(fixed[name])]

    keeps = options("keep_gathered", [True, False] if on_gpu else [False])
    holds = options("hold_gradients", [True, False])
    return [
        Workload(rows, min(chunk, rows * plan.seq_len), keep, hold)
        for rows, hold, keep, chunk in itertools.product(sizes, holds, keeps, chunks)
    ]


def first_that_fits(plan: Plan, place: Placement, choices: list[Workload]) -> int:
    """Its index in `choices`, or that of the last if none does."""
    if place.free_bytes is None:
        return 0
    optimizer = _optimizer_bytes(plan, place)
    fitting = (i for i, work in enumerate(choices) if _parts(plan, place, work, optimizer)["total"] <= usable(place))
    return next(fitting, len(choices) - 1)


def usable(place: Placement) -> float:
    return math.inf if place.free_bytes is None else _USABLE * place.free_bytes - _RESERVED


def memory_per_device(plan: Plan, place: Placement, work: Workload) -> dict[str, int]:
    """Bytes at the peak of a step. Parameters, gradients and optimizer state are counted; the rest is an estimate."""
    return _parts(plan, place, work, _optimizer_bytes(plan, place))


def _optimizer_bytes(plan: Plan, place: Placement) -> tuple[int, int]:
    """The state on the rank that owns the most matrices, and what its step needs besides."""
    ranks, shapes = place.shards * place.replicas, plan.network.parameter_shapes
    options = {k: v for k, v in plan.options.items() if k not in ("roles", "lr_scales")}
    options["total_steps"] = plan.steps
    counts = Counter(shapes)
    owned = [entry for entry, count in counts.items() for _ in range(-(-count // ranks))]
    everything = state_bytes(plan.recipe.optimizer, shapes, **options)
    state = everything.elementwise // place.shards + state_bytes(plan.recipe.optimizer, owned, **options).matrices
    if everything.packs_small_tensors and place.free_bytes is not None:  # on a CPU the scratch is a megabyte
        sizes, limits = [math.prod(shape) // place.shards for _, shape in shapes], LIMITS["cuda"]
        state += 2 * _FLOAT32 * min(sum(size for size in sizes if size <= limits.tensor), limits.pack)
    if not everything.acts_on_matrices:
        widens = place.precision == "bf16-true" and plan.recipe.optimizer.startswith(("adamw", "sgd"))  # the gradients
        return state, widens * _FLOAT32 * sum(math.prod(shape) for _, shape in shapes) // place.shards
    temporaries = 0.0
    for (role, shape), count in counts.items():
        if role in ("attention", "mlp"):
            length = min(batch_length(math.prod(shape), ranks), count)
            own_state = state_bytes(plan.recipe.optimizer, [(role, shape)], **options).matrices
            each = _FLOAT32 * math.prod(shape)
            on_owner = -(-length // ranks) * (_MATRIX_COPIES * each + 3 * own_state)
            temporaries = max(temporaries, on_owner + 4 * each * length / place.shards * (ranks > 1))
    return state, int(temporaries)


def _parts(plan: Plan, place: Placement, work: Workload, optimizer: tuple[int, int]) -> dict[str, int]:
    network, recipe = plan.network, plan.recipe
    count = sum(math.prod(shape) for _, shape in network.parameter_shapes)
    wide = {"64-true": 8, "bf16-true": 2}.get(place.precision, _FLOAT32)
    narrow = 2 if "bf16" in place.precision else wide
    weights = wide * count // place.shards
    accumulates = work.micro_batch_size * place.shards * place.replicas < plan.batch_size
    tokens = work.micro_batch_size * plan.seq_len
    one_pass = Pass(
        tokens,
        work.loss_chunk_tokens,
        wide,
        narrow,
        compiled=recipe.compile,
        recomputed=recipe.activation_checkpointing,
        sharded=place.fsdp,
        keeps_scores=place.emulates_bfloat16 and narrow == 2,
    )
    kept, loss, backward, largest = network.pass_bytes(one_pass)

    buffers = 0
    if place.fsdp:  # gathered parameters; and whole gradients, of all units or of the one that is being reduced
        gathered = narrow if network.gathers_in_bfloat16 else wide
        buffers = gathered * (count + largest if work.keep_gathered else 3 * largest) + 2 * _FLOAT32 * largest
        buffers += _FLOAT32 * count * (work.hold_gradients and accumulates)
    # Without accumulation or DDP's buckets, gradients appear only as the activations are freed.
    gradients_wait = not accumulates and (place.fsdp or place.replicas == 1)
    passes = kept + max(loss, backward) - weights * gradients_wait
    float32_copy = _FLOAT32 * count // place.shards if wide < _FLOAT32 else 0
    parts = {
        "weights": weights,
        "gradients": weights,
        "optimizer": optimizer[0] * max(wide, _FLOAT32) // _FLOAT32 + float32_copy,
        "communication": buffers,
        "activations": int(_MARGIN * max(passes + weights, weights + optimizer[1], weights + backward)) - weights,
    }
    parts["activations"] += _WORKSPACES * (place.free_bytes is not None)
    return parts | {"total": sum(parts.values())}
