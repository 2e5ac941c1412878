"""The `fit`, `validate` and `plan` commands."""

import warnings

import torch

from lit_adana.cli.flags import parse_flags
from lit_adana.errors import check_range
from lit_adana.planning.memory import Placement, first_that_fits, memory_per_device, usable, workloads
from lit_adana.storage import to_json
from lit_adana.training import run
from lit_adana.training.assembly import devices_per_node, plan_of, precision_of
from lit_adana.training.config import RunConfig
from lit_adana.training.sizing import placed_on

_USUAL_GPU_GIB = 80


def fit(arguments: list[str]) -> int:
    return run.fit(RunConfig.of(parse_flags("fit", arguments)))


def validate(arguments: list[str]) -> int:
    return run.validate(RunConfig.of(parse_flags("validate", arguments)))


def plan(arguments: list[str]) -> int:
    parsed = parse_flags("plan", [argument for argument in arguments if argument != "--json"])
    config = RunConfig.of(parsed)
    data = config.token_data()
    planned = plan_of(config, data, None if config.branch_from or config.model.init_from else {})
    per_node = devices_per_node(config.trainer.devices)
    devices = per_node * config.trainer.num_nodes
    place, fixed = _placement(config, parsed.gpu_memory, per_node, devices)
    choices = workloads(planned, place, data.micro_batch_sizes(devices), **fixed)
    work = choices[first_that_fits(planned, place, choices)]
    memory = memory_per_device(planned, place, work)
    if memory["total"] > usable(place):
        planned.warnings.append(
            "this run will not fit. Use more devices with --trainer.strategy fsdp2, or set "
            "--model.activation_checkpointing true, or leave data.micro_batch_size unset."
        )
    facts = planned.summary() | {
        "optimizer_args": planned.options,
        "schedule": planned.recipe.schedule,
        "warmup_steps": planned.warmup_steps,
        "batch_tokens": planned.batch_tokens,
        "devices": devices,
        "micro_batch_size": work.micro_batch_size,
        "accumulation": planned.batch_size // (devices * work.micro_batch_size),
        "loss_chunk_tokens": work.loss_chunk_tokens,
    }
    facts |= {"keep_gathered": work.keep_gathered, "hold_gradients": work.hold_gradients} if place.fsdp else {}
    facts |= {"gpu_memory_gib": place.free_bytes / 2**30} if place.free_bytes else {}
    for warning in planned.warnings:
        warnings.warn(warning, stacklevel=1)
    if "--json" in arguments:
        print(to_json(facts | {"memory_per_device": memory, "warnings": planned.warnings}))
        return 0
    for name, value in facts.items():
        print(f"{name:<22}{value:{ {int: ',', float: '.4g'}.get(type(value), '') }}")
    print("memory per device (communication and activations are estimates)")
    for name, size in memory.items():
        print(f"  {name:<20}{size / 2**30:.3f} GiB")
    return 0


def _placement(
    config: RunConfig, gib: float | None, per_node: int, devices: int
) -> tuple[Placement, dict[str, bool | None]]:
    """With FSDP2's explicit settings. The machine that plans need not be the one that trains."""
    strategy, accelerator = config.trainer.strategy, config.trainer.accelerator
    if isinstance(strategy, str):
        fsdp, hybrid, fixed = strategy.startswith("fsdp2"), strategy == "fsdp2-hybrid", {}
    else:
        fsdp, own = strategy.class_path.endswith("FSDP2Strategy"), strategy.get("init_args", {})
        hybrid, fixed = own.get("hybrid"), {name: own.get(name) for name in ("keep_gathered", "hold_gradients")}
    shards = (per_node if hybrid else devices) if fsdp else 1
    place = Placement(shards, devices // shards, precision_of(config), fsdp)
    if gib is not None:
        check_range("gpu_memory", gib, "(0, inf)")
        place = place._replace(free_bytes=int(gib * 2**30))
    if accelerator in ("auto", "gpu", "cuda") and torch.cuda.is_available():
        place = placed_on(torch.device("cuda", 0), place)
    elif accelerator in ("gpu", "cuda") and gib is None:
        place = place._replace(free_bytes=_USUAL_GPU_GIB << 30)
    return place, fixed
