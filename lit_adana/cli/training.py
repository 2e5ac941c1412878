"""The `fit`, `validate` and `plan` commands."""

import sys
from typing import Any

from lit_adana.storage import to_json
from lit_adana.training import run
from lit_adana.training.configuration import Configuration, devices_per_node, fit_command
from lit_adana.training.memory import memory_per_device
from lit_adana.training.recipe import make_plan


def fit(arguments: list[str]) -> int:
    return fit_command(arguments)


def validate(arguments: list[str]) -> int:
    setup = Configuration("validate", arguments)
    trainer, module = setup.build(setup.run_dir / "validate")
    return run.validate(trainer, module, setup.data, setup.ckpt_path or setup.run_dir)


def plan(arguments: list[str]) -> int:
    setup = Configuration("plan", [argument for argument in arguments if argument != "--json"])
    options = setup.config.trainer
    planned = make_plan(setup.recipe, setup.data, options.max_steps)
    per_node = devices_per_node(options.devices)
    devices = per_node * options.num_nodes
    shards = _shards(options.strategy, per_node, devices)
    rows = setup.data.rows_at_once(devices)
    memory = memory_per_device(
        planned, rows, shards=shards, replicas=devices // shards, bfloat16="bf16" in str(options.precision)
    )
    facts = planned.summary() | {
        "optimizer_args": planned.optimizer_args,
        "schedule": planned.recipe.schedule,
        "warmup_steps": planned.warmup_steps,
        "batch_tokens": planned.batch_tokens,
        "devices": devices,
        "micro_batch_size": rows,
        "accumulation": planned.batch_size // (devices * rows),
    }
    for warning in planned.warnings:
        print(f"Warning: {warning}", file=sys.stderr)
    if "--json" in arguments:
        print(to_json(facts | {"memory_per_device": memory, "warnings": planned.warnings}))
        return 0
    for name, value in facts.items():
        print(f"{name:<22}{value:{ {int: ',', float: '.4g'}.get(type(value), '') }}")
    print("memory per device (communication and activations are estimates)")
    for name, size in memory.items():
        print(f"  {name:<20}{size / 2**30:.3f} GiB")
    return 0


def _shards(strategy: Any, per_node: int, devices: int) -> int:
    if isinstance(strategy, str):
        return {"fsdp2": devices, "fsdp2-hybrid": per_node}.get(strategy, 1)
    if strategy.class_path.endswith("FSDP2Strategy"):
        return per_node if strategy.init_args.hybrid else devices
    return 1
