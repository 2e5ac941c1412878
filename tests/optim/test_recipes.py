"""The recipes of docs/own-loop.md, run as they are printed, in the real libraries."""

import copy
import re

import pytest
import torch
from support.families import gpt2
from support.manual import recipes
from support.recipes import IDS, loss, new_model

from lit_adana.optim import ADana, create_optimizer

RECIPES = recipes("With the run's length")
STEPS = 160

pytestmark = pytest.mark.filterwarnings("error:.*(peak|applies to no):UserWarning")


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(title, model=None, checkpoint=None):
    model = model or new_model()
    names = {"torch": torch, "model": model, "total_steps": STEPS, "checkpoint": checkpoint, "__name__": "recipe"}
    names |= {"batches": [{"input_ids": IDS, "labels": IDS}] * STEPS, "start": copy.deepcopy(model)}
    names["dataset"] = [{"input_ids": ids, "labels": ids} for ids in (IDS[0].roll(k) for k in range(24))]
    exec(RECIPES[title], names)
    return names


@pytest.mark.parametrize("title", [title for title in RECIPES if "roles" not in title])
def test_each_recipe_learns(title):
    names = run(title)
    assert loss(names["model"]) < loss(names["start"]) - 0.02


def test_the_roles_recipe(capsys):
    run("Check the roles")
    assert re.search(r"mlp.c_proj.weight .* head .* adamw\n.*mlp.c_proj.bias .* norm", capsys.readouterr().out)


@pytest.mark.parametrize(("title", "steps"), [("torch.compile", STEPS), ("accelerate", STEPS // 2)])
def test_a_recipe_takes_the_steps_of_the_plain_loop(title, steps):
    """Step by step, from the recipe's own gradients: two free runs drift apart at a pace that the processor sets."""
    model, gradients = new_model(), []
    plain = copy.deepcopy(model)
    for name, param in model.named_parameters():
        param.register_hook(lambda grad, name=name: gradients.append((name, grad.clone())))
    run(title, model)
    optimizer, each = create_optimizer("adana", plain, lr=1e-3, total_steps=steps, fused=False), len(gradients) // steps
    for step in range(steps):
        plain(IDS, labels=IDS).loss.backward()
        for name, param in plain.named_parameters():
            recorded = sum(grad for own, grad in gradients[step * each : (step + 1) * each] if own == name)
            if step == 0:
                torch.testing.assert_close(recorded, param.grad)
            param.grad = recorded
        optimizer.step()
        optimizer.zero_grad()
    torch.testing.assert_close(model.state_dict(), plain.state_dict())


def test_lightning_unfreezes_a_group_whose_decay_follows_the_given_peak():
    (optimizer,) = run("Lightning")["trainer"].optimizers
    backbone = optimizer.param_groups[-1]
    assert backbone["peak_lr"] == 1e-3 and optimizer.state[backbone["params"][0]]["step"] == 150


def test_the_trainer_resumes_exactly():
    unbroken = run("The Trainer, with a finished optimizer")
    resumed = run("The Trainer, with a finished optimizer", checkpoint=f"runs/trainer/checkpoint-{STEPS // 2}")
    torch.testing.assert_close(resumed["model"].state_dict(), unbroken["model"].state_dict(), rtol=0, atol=0)
    assert resumed["optimizer"].param_groups[0]["peak_lr"] == 3e-3


def test_the_trainers_own_groups_are_refused_if_they_turn_omega_off():
    from transformers import Trainer, TrainingArguments

    options = {"lr": 1e-3, "total_steps": 2, "omega": 4, "fused": False}
    arguments = TrainingArguments("out", max_steps=2, save_strategy="no")
    dataset = [{"input_ids": IDS[0], "labels": IDS[0]}]
    with pytest.raises(ValueError, match="omega=4 applies to no parameter"):
        Trainer(gpt2(), arguments, train_dataset=dataset, optimizer_cls_and_kwargs=(ADana, options)).train()
