"""Optimizer states and pickles of release 88d4ca2 go on with that release's own numbers."""

import copy
import pickle

import pytest
import torch
from support import TESTS
from support.released_states import assert_goes_on, new_model
from torch.distributed.checkpoint.format_utils import dcp_to_torch_save
from torch.distributed.checkpoint.state_dict import set_optimizer_state_dict

from lit_adana.optim import ADanaW, MuonDanaW, create_optimizer, from_adamw, single_file

RELEASED = TESTS / "samples/formats/88d4ca2"
PLAIN = {"lr": 0.01, "fused": False}


def adamw(model):
    return torch.optim.AdamW(model.parameters(), 0.01, weight_decay=0.1)


def named(name, **options):
    return lambda model: create_optimizer(name, model, total_steps=1000, **PLAIN | options)


BUILDERS = [
    ("ADanaW", lambda model: ADanaW(model.parameters(), **PLAIN)),
    ("ADanaW", lambda model: single_file.ADanaW(model.parameters())),
    ("copied ADanaW", lambda model: ADanaW(model.parameters(), **PLAIN)),
    ("copied ADanaW", lambda model: single_file.ADanaW(model.parameters())),
    ("MuonDanaW", lambda model: MuonDanaW(model.double().parameters(), **PLAIN)),
    ("copied MuonDanaW", lambda model: MuonDanaW(model.double().parameters(), **PLAIN)),
    ("copied MuonDanaW", lambda model: single_file.MuonDanaW(model.double().parameters())),
    ("from_adamw", lambda model: from_adamw(adamw(model), 1000)),
    ("from_adamw", lambda model: from_adamw(adamw(model), 1000, "adana")),
    ("adanaw with omega", named("adanaw", omega=2)),
    *((name, named(name)) for name in ("adana", "adamw-dw", "muon-danaw", "soap", "soap-muon")),
]


@pytest.fixture(scope="module")
def stored():
    return torch.load(RELEASED / "optimizers.pt", weights_only=True)


@pytest.mark.parametrize(("name", "build"), BUILDERS, ids=[name for name, _ in BUILDERS])
def test_a_state(name, build, stored):
    optimizer = build(model := new_model())
    model.load_state_dict(stored[name]["weights"])
    optimizer.load_state_dict(copy.deepcopy(stored[name]["state"]))
    assert_goes_on(optimizer, stored[name])


@pytest.mark.parametrize("name", dict(BUILDERS))
def test_a_pickle(name, stored):
    assert_goes_on(pickle.loads(stored[name]["pickle"].numpy().tobytes()), stored[name])


def test_a_converted_run_whose_script_loads_the_adamw_or_makes_its_scheduler_first(stored):
    sample = stored["from_adamw"]
    (model := new_model()).load_state_dict(sample["weights"])
    (loaded := adamw(model)).load_state_dict(copy.deepcopy(sample["state"]))
    assert_goes_on(from_adamw(loaded, 1000), sample)

    model.load_state_dict(sample["weights"])
    optimizer = from_adamw(adamw(model), 1000)
    scheduler = torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _: 1)
    optimizer.load_state_dict(copy.deepcopy(sample["state"]))
    assert_goes_on(optimizer, sample, scheduler)


@pytest.mark.filterwarnings("ignore:torch.distributed is")
def test_a_distributed_checkpoint_by_the_changelogs_steps(stored, tmp_path):
    (model := new_model()).load_state_dict(stored["ADanaW"]["weights"])
    optimizer = ADanaW(model.parameters(), **PLAIN)
    dcp_to_torch_save(RELEASED / "distributed", tmp_path / "whole.pt")
    set_optimizer_state_dict(model, optimizer, torch.load(tmp_path / "whole.pt")["optimizer"])
    assert_goes_on(optimizer, stored["ADanaW"])
