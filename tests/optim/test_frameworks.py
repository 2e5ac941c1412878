"""The README's swap and the light recipes of the one-word swap, as they are printed, in the real libraries."""

import copy
import re
import sys

import lightning
import pytest
import torch
import yaml
from lightning.pytorch.cli import LightningCLI
from support import ROOT
from support.manual import recipes
from support.recipes import IDS, loss, new_model

from lit_adana.optim import single_file

RECIPES = recipes("The one-word swap")
STEPS = 30

pytestmark = pytest.mark.filterwarnings("error::UserWarning:lit_adana")


@pytest.fixture(autouse=True)
def in_scratch(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(code, **more):
    names = {"torch": torch, "model": new_model(), "total_steps": STEPS, "checkpoint": None}
    names |= {
        "batches": [{"input_ids": IDS, "labels": IDS}] * STEPS,
        "dataset": [{"input_ids": IDS[0], "labels": IDS[0]}],
    }
    names |= more
    exec(code, names)
    return names


def assert_steps_like_adanaw(optimizer):
    """By its steps on the same gradients, so that neither AdamW nor a mere name could pass."""
    (group,) = optimizer.param_groups
    settings = {name: group[name] for name in ("lr", "weight_decay", "betas")}
    plain, adamw = (
        kind(copy.deepcopy(group["params"]), **settings) for kind in (single_file.ADanaW, torch.optim.AdamW)
    )
    for each in (optimizer, plain, adamw):
        torch.manual_seed(0)
        for _ in range(STEPS):
            for param in each.param_groups[0]["params"]:
                param.grad = torch.randn_like(param)
            each.step()
    torch.testing.assert_close(group["params"], plain.param_groups[0]["params"])
    assert not torch.allclose(group["params"][0], adamw.param_groups[0]["params"][0], atol=group["lr"] / 10)


def test_the_readmes_swap_is_no_longer_adamw():
    code = re.search(r"```python\n(.*?)```", (ROOT / "README.md").read_text(), re.DOTALL)[1]
    assert_steps_like_adanaw(run(code)["optimizer"])
    with pytest.raises(AssertionError):
        assert_steps_like_adanaw(run(code.replace("= ADanaW(", "= torch.optim.AdamW("))["optimizer"])


def test_a_plain_loop_goes_on_from_adamw_and_then_from_itself():
    adamw = run(RECIPES["A plain loop"].replace("= ADanaW(", "= torch.optim.AdamW("))
    last = adamw
    for steps in (2 * STEPS, 3 * STEPS):
        before = loss(last["model"])
        last = run(
            RECIPES["A plain loop"], model=last["model"], checkpoint={"optimizer": last["optimizer"].state_dict()}
        )
        assert {int(state["step"]) for state in last["optimizer"].state.values()} == {steps} and loss(
            last["model"]
        ) < before


@pytest.mark.parametrize("title", ["Muon, with AdamW for the rest", "transformers' Trainer"])
def test_a_recipe_learns_with_the_long_momentum_on_every_parameter(title):
    names = run(RECIPES[title])
    optimizers = names.get("optimizers") or [names["trainer"].optimizer]
    states = [state for optimizer in optimizers for state in optimizer.state.values()]
    assert len(states) == len(list(names["model"].parameters())) and all(state["long_avg"].any() for state in states)
    assert loss(names["model"]) < loss(new_model()) - 0.2


class Module(lightning.LightningModule):
    def __init__(self):
        super().__init__()
        self.layer = torch.nn.Linear(4, 4)


def test_lightning_cli(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["train.py"])
    settings = yaml.safe_load(RECIPES["LightningCLI and litgpt"]) | {"trainer": {"logger": False}}
    cli = LightningCLI(Module, run=False, seed_everything_default=0, args=settings)
    assert_steps_like_adanaw(cli.model.configure_optimizers())


def test_hydra():
    from hydra.utils import instantiate

    settings = yaml.safe_load(RECIPES["Hydra"])["optimizer"]
    optimizer = instantiate(settings, params=Module().parameters())
    assert_steps_like_adanaw(optimizer)
    torch.save(optimizer.state_dict(), "state.pt")  # none of Hydra's own classes is in it
    assert torch.load("state.pt", weights_only=True)["param_groups"][0]["betas"] == (0.9, 0.95)
