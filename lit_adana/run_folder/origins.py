"""Planning a run that does not start from nothing: a branch of another run, or a new run from trained parameters.

What it needs to know of its source is kept in its own checkpoints, as its *origin*, so it resumes without the source.
"""

import hashlib
import math
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from lit_adana.errors import InputError
from lit_adana.models.ladders import GPT2_ROWS
from lit_adana.networks import stored_network
from lit_adana.networks.description import Network
from lit_adana.optim.catalog import BUILT_IN, RIVALS
from lit_adana.optim.conversion import CONVERTIBLE
from lit_adana.optim.options import KAPPA
from lit_adana.optim.registry import default_options
from lit_adana.optim.schedules import DECAY_OVER_ADAMW, lr_over_adamw
from lit_adana.planning.lr_laws import PAPER_SEQ_LEN
from lit_adana.planning.recipe import Plan, Recipe, make_plan
from lit_adana.run_folder import pretrained
from lit_adana.run_folder.checkpoints import Checkpoint, DamagedError, find_checkpoint, list_checkpoints
from lit_adana.run_folder.results import read_result
from lit_adana.storage import as_json, to_json

# AdamW's learning rate for trained parameters: safe for distilgpt2, and falling with the size as the laws do.
_GENTLE_LR, _AT_SIZE, _EXPONENT = 5e-5, 4.3e7, -0.4
_FAR_ABOVE_GENTLE = 20


def plan_run(
    recipe: Recipe, data: Any, max_steps: int, run_dir: Path | None = None, branch_from: str | None = None
) -> Plan:
    """`make_plan` for this run folder. It also sets the `TokenData` to the corpus and the place that the run needs."""
    own = _newest_content(run_dir) if run_dir else {}
    if saved := own.get("settings") or (run_dir and (read_result(run_dir) or {}).get("settings")):
        data.keep_to(saved["corpus"])
        if (
            saved["vocab_size"] == GPT2_ROWS
            and "ladder" in saved
            and not recipe.vocab_size
            and not data.corpus.tokenizer
        ):
            recipe = replace(recipe, vocab_size=GPT2_ROWS)  # as an earlier release guessed it, whatever meta.pkl says
    origin = dict(own.get("origin") or {})
    if origin.get("branch", {}).get("parent") != branch_from:
        origin = _of_parent(branch_from, data, run_dir) if branch_from else {}
    if not recipe.init_from and not branch_from:
        return make_plan(recipe, data, max_steps)

    network = None
    notes: list[str] = []
    if recipe.init_from:
        if origin.get("start", {}).get("source") != recipe.init_from:
            if branch_from:
                raise InputError("A branch has its parent's parameters, so model.init_from must be the parent's too.")
            origin["start"] = pretrained.describe(recipe.init_from, recipe.trust_remote_code)
        network = _supplied_network(recipe, data, origin["start"], notes)
        recipe = _gentle(recipe, data, max_steps, network, notes)
    plan = _branched(recipe, data, max_steps, network, origin["branch"]) if branch_from else None
    plan = plan or make_plan(recipe, data, max_steps, network)
    return replace(plan, origin=origin, warnings=[*notes, *plan.warnings])


def plan_to_validate(recipe: Recipe, data: Any, run_dir: Path) -> Plan:
    """Sized as for training with no optimizer state, which needs no learning rate."""
    own = _newest_content(run_dir).get("origin") or {}
    plain = replace(recipe, optimizer="sgd", optimizer_args={}, lr=1.0)
    branch = own.get("branch", {})
    return plan_run(plain, data, branch.get("step", 0) + 1, run_dir, branch.get("parent"))


def _newest_content(run_dir: Path) -> dict[str, Any]:
    for path in reversed(list_checkpoints(run_dir)):
        with suppress(DamagedError, OSError, RuntimeError):  # `fit` reads it through later, and says so
            return Checkpoint(path, verify=False).content
    return {}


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
    return network


def _gentle(recipe: Recipe, data: Any, max_steps: int, network: Network | None, notes: list[str]) -> Recipe:
    """The paper's decay and learning rates are meant to forget a random start, and would erase a trained model."""
    is_drop_in = recipe.optimizer in RIVALS
    decay = "weight_decay" if is_drop_in else "omega"
    if decay in default_options(recipe.optimizer) and not recipe.optimizer_args.keys() & {"omega", decay}:
        recipe = replace(recipe, optimizer_args=recipe.optimizer_args | {decay: 0.0})
    trial = make_plan(replace(recipe, lr=1.0), data, max_steps, network)
    options = default_options(recipe.optimizer) | trial.optimizer_args
    lr = _GENTLE_LR * min(trial.summary()["non_embedding_params"] / _AT_SIZE, 1e4) ** _EXPONENT
    if recipe.optimizer in BUILT_IN and "kappa" in options and not is_drop_in:
        lr *= lr_over_adamw(trial.steps, options["kappa"], options["alpha_scale"])
    if recipe.lr == "auto" and not recipe.lr_law:
        return replace(recipe, lr=float(f"{lr:.2g}"))
    if recipe.lr != "auto" and recipe.lr > _FAR_ABOVE_GENTLE * lr:
        notes.append(f"lr={recipe.lr:g} may erase what {recipe.init_from} has learnt. lr: auto would take {lr:.2g}.")
    return recipe


def _of_parent(branch_from: str, data: Any, run_dir: Path | None) -> dict[str, Any]:
    checkpoint = Checkpoint(find_checkpoint(Path(branch_from).expanduser()), verify=False)
    if run_dir and run_dir.resolve() == checkpoint.path.resolve().parent.parent:
        raise InputError(f"A branch needs a folder of its own, and {run_dir} is its parent's. Give a new --run_dir.")
    content = checkpoint.content
    settings, step, origin = content["settings"], content["global_step"], content.get("origin") or {}
    before = origin.get("branch", {"step": 0, "sequences": 0, "tokens": 0})
    own_sequences = (step - before["step"]) * settings["batch_size"]
    is_same_corpus = data.corpus.fingerprint == settings["corpus"]
    if not is_same_corpus:
        pretrained.check_tokenizer(pretrained.tokenizer_of(checkpoint), data.corpus, branch_from)
    return origin | {
        "branch": {
            "parent": branch_from,
            "checkpoint": str(checkpoint.path.absolute()),
            "step": step,
            "sequences": before["sequences"] + own_sequences if is_same_corpus else 0,
            "tokens": before["tokens"] + own_sequences * settings["seq_len"],
            "settings": settings,
            "identity": hashlib.sha256(to_json([settings, step, content.get("code")]).encode()).hexdigest()[:16],
        }
    }


def _branched(recipe: Recipe, data: Any, max_steps: int, network: Network | None, branch: dict[str, Any]) -> Plan:
    parent, step = branch["settings"], branch["step"]
    plan = make_plan(recipe, data, max_steps, network)
    shaping = as_json(plan.network.settings() | {"seq_len": plan.seq_len})
    names = {name for name in parent if name.startswith(("network", "ladder", "head"))} | shaping.keys()
    if differing := [
        f"{n} was {parent.get(n)}, now {shaping.get(n)}" for n in sorted(names) if parent.get(n) != shaping.get(n)
    ]:
        raise InputError(
            f"A branch keeps the network of {branch['parent']}, but {'; '.join(differing)}. "
            "Start from its config.yaml. For a new run from its parameters, use model.init_from."
        )
    if max_steps == -1 and branch["tokens"] != step * plan.batch_tokens:  # the budget counts the parent's tokens
        max_steps = step + (plan.steps * plan.batch_tokens - branch["tokens"]) // plan.batch_tokens
        plan = make_plan(recipe, data, max(max_steps, 1), network)
    if is_converted(parent["optimizer"], recipe.optimizer):
        plan = make_plan(_converted(recipe, plan, parent), data, plan.steps, network)
    if plan.steps < step:
        raise InputError(f"{branch['parent']} is at step {step}. trainer.max_steps counts those too, so raise it.")
    data.start = step, branch["sequences"]
    return plan


def is_converted(parent_optimizer: str, optimizer: str) -> bool:
    return parent_optimizer in ("adamw", "adamw-dw") and optimizer in CONVERTIBLE


def _converted(recipe: Recipe, plan: Plan, parent: dict[str, Any]) -> Recipe:
    """By `from_adamw`'s rule, for those of the learning rate and ω that the user has left as AdamW had them."""
    options, omega = dict(recipe.optimizer_args), parent["optimizer_args.omega"]
    if options.get("omega", omega) == omega:
        options["omega"] = omega * (DECAY_OVER_ADAMW if parent["optimizer_args.decay"] == "constant" else 1)
    ratio = lr_over_adamw(plan.steps, options.get("kappa", KAPPA), plan.optimizer_args.get("alpha_scale", 1.0))
    return replace(recipe, optimizer_args=options, lr=plan.lr * ratio if plan.lr == parent["lr"] else recipe.lr)
