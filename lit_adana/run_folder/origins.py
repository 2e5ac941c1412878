"""Planning a run: a new one, a branch of another run, or a run that starts from trained parameters.

All that a run learns of its source is its *origin*. That is saved with its settings in its checkpoints and its result,
and is read from there ever after, so the source may change or go.
"""

import hashlib
import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from lit_adana.errors import InputError
from lit_adana.networks import stored_network
from lit_adana.networks.description import Network
from lit_adana.optim.catalog import BUILT_IN, RIVALS, TORCHS_WEIGHT_DECAY
from lit_adana.optim.converting.settings import PAPERS_RULES
from lit_adana.optim.options import KAPPA
from lit_adana.optim.registry import default_options
from lit_adana.optim.schedules import DECAY_OVER_ADAMW, lr_over_adamw
from lit_adana.planning.lr_laws import PAPER_SEQ_LEN
from lit_adana.planning.recipe import NO_PARENT, Plan, Recipe, make_plan
from lit_adana.run_folder import pretrained
from lit_adana.run_folder.checkpoints import Checkpoint, DamagedError, find_checkpoint, list_checkpoints
from lit_adana.run_folder.results import changed_settings, read_result
from lit_adana.storage import as_json, to_json

Record = dict[str, Any]  # a run's "settings" and "origin", as a checkpoint and a result have them

# AdamW's learning rate for trained parameters: safe for distilgpt2, and falling with the size as the laws do.
_FINE_TUNING_LR, _AT_SIZE, _EXPONENT = 5e-5, 4.3e7, -0.4
_FAR_ABOVE = 20
_OMEGA = "optimizer_args.omega"
_OF_THE_NETWORK = ("network", "ladder", "head")  # how the names of its settings begin


def saved_record(run_dir: Path, ckpt_path: Path | None = None, branch_from: str | None = None) -> Record:
    """Empty for a run that has not begun, unless it begins at `ckpt_path`."""
    saved = _newest_content(run_dir) or read_result(run_dir) or {}
    if branch_from and not _is_named(saved.get("origin", {}).get("branch"), branch_from):
        source = Path(branch_from).expanduser().resolve()
        if run_dir.resolve() == source or (run_dir / "checkpoints").resolve() == source.parent:
            raise InputError(
                f"A branch needs a folder of its own, and {run_dir} is its parent's. Give a new --run_dir."
            )
    return Checkpoint(find_checkpoint(ckpt_path), verify=False).content if ckpt_path and not saved else saved


def _newest_content(run_dir: Path) -> Record:
    for path in reversed(list_checkpoints(run_dir)):
        with suppress(DamagedError, OSError, RuntimeError):  # `fit` reads it through later, and says so
            return Checkpoint(path, verify=False).content
    return {}


def plan_run(recipe: Recipe, data: Any, max_steps: int, saved: Record, branch_from: str | None = None) -> Plan:
    """`make_plan`, with the corpus and the origin that are `saved`. The `TokenData` then follows the plan."""
    if settings := saved.get("settings"):
        data.keep_to(settings["corpus"])
        if "ladder" in settings and not recipe.vocab_size and not data.corpus.tokenizer:
            recipe = replace(recipe, vocab_size=settings["vocab_size"])  # whatever the token files suggest now
    origin, network = _origin(recipe, data, saved.get("origin", {}), branch_from), None
    notes: list[str] = []
    if saved.get("earlier_defaults"):
        recipe = replace(recipe, earlier_defaults=True)
    if branch_from:
        recipe = _with_parents_defaults(recipe, origin["branch"])
    if recipe.init_from:
        network = _supplied_network(recipe, data, origin["start"], notes)
        recipe = _with_fine_tuning_defaults(recipe, data, max_steps, network, notes)
    plan = make_plan(recipe, data, max_steps, network)
    if branch_from:
        plan = _as_branch(plan, data, max_steps, origin["branch"])
    plan = replace(plan, origin=origin, warnings=[*notes, *plan.warnings])
    data.follow(plan)
    return plan


def _origin(recipe: Recipe, data: Any, saved: dict[str, Any], branch_from: str | None) -> dict[str, Any]:
    origin = dict(saved)
    if not _is_named(origin.get("branch"), branch_from):
        origin = _of_parent(branch_from, data) if branch_from else {}
    if recipe.init_from and not _is_named(origin.get("start"), recipe.init_from):
        if branch_from:
            raise InputError("A branch has its parent's parameters, so model.init_from must be the parent's too.")
        origin["start"] = pretrained.describe(
            recipe.init_from, recipe.trust_remote_code, supplies_network=not recipe.network
        )
    return origin if recipe.init_from or branch_from else {}


def _is_named(source: dict[str, Any] | None, name: str | None) -> bool:
    """Whether `name` stands for this source, however its path is spelt and even if it is gone."""
    if not source or not name:
        return not source and not name
    paths = [Path(source.get("parent") or source["source"]).expanduser()]
    if source["checkpoint"]:
        paths += [Path(source["checkpoint"]), Path(source["checkpoint"]).parent.parent]
    return Path(name).expanduser().resolve() in [path.resolve() for path in paths]


def _supplied_network(recipe: Recipe, data: Any, start: dict[str, Any], notes: list[str]) -> Network | None:
    if recipe.network:
        return None
    if data.seq_len == PAPER_SEQ_LEN > (start["context"] or math.inf):
        data.seq_len = start["context"]
        notes.append(f"data.seq_len is lowered to {data.seq_len}, the context of {recipe.init_from}.")
    network = stored_network(start["stored"], recipe.trust_remote_code).varied(data.seq_len, recipe.network_args)
    asked, found = (recipe.ladder, recipe.heads), tuple(network.settings().get(name) for name in ("ladder", "heads"))
    if all(found) and asked not in (found, (Recipe.ladder, Recipe.heads)):
        notes.append(
            f"model.init_from supplies the network, {network.label}, in place of {recipe.ladder} {recipe.heads}."
        )
    if recipe.vocab_size not in (None, network.vocab_size):
        notes.append(f"model.vocab_size is not used, since {recipe.init_from} has {network.vocab_size} rows.")
    return network


def _with_fine_tuning_defaults(
    recipe: Recipe, data: Any, max_steps: int, network: Network | None, notes: list[str]
) -> Recipe:
    """The paper's decay and learning rates are meant to forget a random start, and would erase a trained model."""
    is_drop_in = recipe.optimizer in RIVALS
    decay = "weight_decay" if is_drop_in else "omega"
    if decay in default_options(recipe.optimizer) and not recipe.optimizer_args.keys() & {"omega", decay}:
        recipe = replace(recipe, optimizer_args=recipe.optimizer_args | {decay: 0.0})
    trial = make_plan(replace(recipe, lr=1.0), data, max_steps, network)
    options = default_options(recipe.optimizer) | trial.optimizer_args
    lr = _FINE_TUNING_LR * min(trial.summary()["non_embedding_params"] / _AT_SIZE, 1e4) ** _EXPONENT
    if recipe.optimizer in BUILT_IN and "kappa" in options and not is_drop_in:
        lr *= lr_over_adamw(trial.steps, options["kappa"], options["alpha_scale"])
    if recipe.lr == "auto" and not recipe.lr_law:
        return replace(recipe, lr=float(f"{lr:.2g}"))
    if recipe.lr != "auto" and recipe.lr > _FAR_ABOVE * lr:
        notes.append(f"lr={recipe.lr:g} may erase what {recipe.init_from} has learnt. lr: auto would take {lr:.2g}.")
    return recipe


def _of_parent(branch_from: str, data: Any) -> dict[str, Any]:
    checkpoint = Checkpoint(find_checkpoint(Path(branch_from).expanduser()), verify=False)
    content = checkpoint.content
    settings, step, origin = content["settings"], content["global_step"], content["origin"]
    before = origin.get("branch", NO_PARENT)
    own_sequences = (step - before["step"]) * settings["batch_size"]
    is_same_corpus = data.corpus.fingerprint == settings["corpus"]
    if not is_same_corpus:
        pretrained.check_tokenizer(checkpoint, data.corpus, branch_from)
    converted = before.get("converted", {})
    if "settings" in before and is_converted(before["settings"]["optimizer"], settings["optimizer"]):
        converted = _conversion(before["settings"], settings)
    return origin | {
        "branch": {
            "parent": branch_from,
            "checkpoint": str(checkpoint.path.absolute()),
            "step": step,
            "sequences": before["sequences"] + own_sequences if is_same_corpus else 0,
            "tokens": before["tokens"] + own_sequences * settings["seq_len"],
            "settings": settings,
            "earlier_defaults": content["earlier_defaults"],
            "converted": {name: values for name, values in converted.items() if settings.get(name) == values[1]},
            "identity": hashlib.sha256(to_json([settings, step, content["code"]]).encode()).hexdigest()[:16],
        }
    }


def _with_parents_defaults(recipe: Recipe, branch: dict[str, Any]) -> Recipe:
    """What a branch does not set stays as the parent had it, also where it spells its decay otherwise."""
    parent, name = branch["settings"], recipe.optimizer
    if branch["earlier_defaults"] is None:
        return recipe
    if parent["optimizer"].removesuffix("-dw") == name.removesuffix("-dw") and branch["earlier_defaults"]:
        recipe = replace(recipe, earlier_defaults=True)
    is_way_back = RIVALS.get(parent["optimizer"]) == name
    is_conversion = name == "from-adamw" != parent["optimizer"]
    if "weight_decay" in recipe.optimizer_args or not (name in RIVALS or is_conversion or is_way_back):
        return recipe
    decay = {option: parent.get(f"optimizer_args.{option}") for option in ("omega", "decay", "horizon_ratio")}
    if decay["omega"] is None and is_way_back:
        weight_decay = parent["optimizer_args.weight_decay"]
        weight_decay = TORCHS_WEIGHT_DECAY[parent["optimizer"]] if weight_decay is None else weight_decay
        decay = {"omega": weight_decay * parent["lr"] * parent["steps"]}
    elif parent["optimizer"] == "from-adamw" and decay["decay"] == "constant":  # which is AdamW's, as it was given
        decay |= {"omega": DECAY_OVER_ADAMW * decay["omega"], "decay": "log-time"}
    # JSON holds an infinite horizon_ratio as text.
    known = {option: float(value) if value == "inf" else value for option, value in decay.items() if value is not None}
    return replace(recipe, optimizer_args=known | recipe.optimizer_args)


def _as_branch(plan: Plan, data: Any, max_steps: int, branch: dict[str, Any]) -> Plan:
    recipe, parent, step = plan.recipe, branch["settings"], branch["step"]
    shaping = as_json(plan.network.settings() | {"seq_len": plan.seq_len})
    theirs = {name: parent[name] for name in parent if name in shaping or name.startswith(_OF_THE_NETWORK)}
    if differing := changed_settings(theirs, shaping).values():
        raise InputError(
            f"A branch keeps the network of {branch['parent']}, but {'; '.join(differing)}. "
            "Start from its config.yaml. For a new run from its parameters, use model.init_from."
        )
    if max_steps == -1 and branch["tokens"] != step * plan.batch_tokens:  # the budget counts the parent's tokens
        max_steps = step + (plan.steps * plan.batch_tokens - branch["tokens"]) // plan.batch_tokens
        plan = make_plan(recipe, data, max(max_steps, 1), plan.network)
    if plan.steps < step:
        raise InputError(f"{branch['parent']} is at step {step}. trainer.max_steps counts those too, so raise it.")

    # The config of a switch to ADana still has AdamW's values, and so has that of each branch of it.
    converted = branch.get("converted") if recipe.optimizer in PAPERS_RULES else None
    if is_converted(parent["optimizer"], recipe.optimizer):
        converted = _conversion(parent, plan.settings())
    if not converted:
        return plan
    if "lr" in converted and plan.lr == converted["lr"][0]:
        recipe = replace(recipe, lr=converted["lr"][1])
    if _OMEGA in converted and recipe.optimizer_args.get("omega") in (None, converted[_OMEGA][0]):
        recipe = replace(recipe, optimizer_args=recipe.optimizer_args | {"omega": converted[_OMEGA][1]})
    return make_plan(recipe, data, plan.steps, plan.network)


def is_converted(parent_optimizer: str, optimizer: str) -> bool:
    return parent_optimizer in ("adamw", "adamw-dw") and optimizer in PAPERS_RULES


def _conversion(adamw: dict[str, Any], settings: dict[str, Any]) -> dict[str, list[float]]:
    """AdamW's learning rate and ω, each with what `from_adamw`'s rule makes of it for a run with these settings."""
    kappa, alpha_scale = settings.get("optimizer_args.kappa", KAPPA), settings.get("optimizer_args.alpha_scale", 1.0)
    ratios = {"lr": lr_over_adamw(settings["steps"], kappa, alpha_scale)}
    ratios[_OMEGA] = DECAY_OVER_ADAMW if adamw["optimizer_args.decay"] == "constant" else 1
    return {name: [adamw[name], adamw[name] * ratio] for name, ratio in ratios.items()}
