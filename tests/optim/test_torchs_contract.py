"""ADanaW and MuonDanaW keep their rivals' states and torch's contract, in both copies. Needs torch alone."""

import copy
import random
import sys
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import torch
import torch.distributed.checkpoint as dcp
from torch import nn
from torch.distributed.checkpoint.state_dict import get_optimizer_state_dict, set_optimizer_state_dict

from lit_adana import optim
from lit_adana.errors import InputError
from lit_adana.optim import ADanaW, MuonDanaW, create_optimizer, single_file
from lit_adana.optim.matrix import products

pytestmark = pytest.mark.filterwarnings("ignore:torch.distributed is")
both_copies = pytest.mark.parametrize("home", [optim, single_file], ids=["installed", "copied"])
needs_muon = pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="torch has Muon from 2.9 on")
PAIRS = [("ADanaW", "AdamW"), pytest.param("MuonDanaW", "Muon", marks=needs_muon)]


def new_weight(*shape, dtype=torch.float64):
    return nn.Parameter(torch.zeros(*shape, dtype=dtype))


def step(optimizer, gradient):
    """How far the first parameter fell."""
    weight = optimizer.param_groups[0]["params"][0]
    before, weight.grad = weight.detach().clone(), torch.as_tensor(gradient, dtype=weight.dtype).clone()
    optimizer.step()
    return before - weight.detach()


def noise(seed, *shape):
    return np.random.default_rng(seed).normal(0.3, size=shape)


def naive_step(state, g, beta1, beta2, *, as_adamw):
    """On AdamW's state, as the manual defines it for each of the two. Returns the direction."""
    t = state["step"]
    state["step"] = n = t + 1
    if as_adamw:
        state["exp_avg"] = beta1 * state["exp_avg"] + (1 - beta1) * g
        state["exp_avg_sq"] = beta2 * state["exp_avg_sq"] + (1 - beta2) * g * g
        return state["exp_avg"] / (1 - beta1**n) / (np.sqrt(state["exp_avg_sq"] / (1 - beta2**n)) + 1e-8)
    beta, rho, alpha = min(beta1, 0.75), 8 / (8 + t), n**0.15 - 1
    v = state["exp_avg_sq"] / (1 - beta2**t) if t else 0
    v = np.maximum(v + rho * (g * g - v), (1 - beta2) * g * g)
    state["exp_avg"], state["exp_avg_sq"] = beta * state["exp_avg"] + (1 - beta) * g, v * (1 - beta2**n)
    state["long_avg"] = state["long_avg"] + rho * (g - state["long_avg"])
    return (state["exp_avg"] / (1 - beta**n) + alpha * state["long_avg"]) / (np.sqrt(v) + 1e-8) / (1 + alpha) ** 0.6


@pytest.mark.parametrize("seed", range(8))
def test_a_run_switches_between_adamw_and_either_copy_at_random_steps(seed):
    rng, weight = random.Random(seed), new_weight(5)
    betas = rng.choice([0.5, 0.9]), rng.choice([0.6, 0.95, 0.999])
    kinds = [torch.optim.AdamW, ADanaW, single_file.ADanaW]
    optimizer = rng.choice(kinds)([weight], lr=0.1, betas=betas, weight_decay=0.3)
    state, theta = dict.fromkeys(("step", "exp_avg", "exp_avg_sq", "long_avg"), 0), 0
    for g in noise(seed, 80, 5) * 10 ** noise(seed + 99, 80, 1):
        if rng.random() < 0.2:
            saved, optimizer = optimizer.state_dict(), rng.choice(kinds)([weight])
            optimizer.load_state_dict(saved)
        step(optimizer, g)
        theta = 0.97 * theta - 0.1 * naive_step(state, g, *betas, as_adamw=type(optimizer) is torch.optim.AdamW)
    np.testing.assert_allclose(weight.detach(), theta, rtol=1e-9)


@both_copies
def test_the_state_is_adamws_and_one_tensor_more(home):
    step(optimizer := home.ADanaW([weight := new_weight(3)]), [1, 2, 3])
    step(adamw := torch.optim.AdamW([other := new_weight(3)]), [1, 2, 3])
    state, theirs = optimizer.state[weight], adamw.state[other]
    assert state.keys() == {*theirs, "long_avg"} and optimizer.param_groups[0].keys() >= adamw.param_groups[0].keys()
    torch.testing.assert_close([state["step"], state["exp_avg_sq"]], [theirs["step"], theirs["exp_avg_sq"]])


@both_copies
@pytest.mark.parametrize("beta2", [0.95, 0.999])
def test_beta2_bounds_the_step_of_a_rare_row_late_in_a_run(home, beta2):
    optimizer = home.ADanaW([weight := new_weight(1)], lr=1.0, betas=(0.9, beta2), weight_decay=0)
    step(optimizer, [0])
    optimizer.state[weight]["step"].fill_(10**6)
    assert step(optimizer, [7]).item() == pytest.approx(0.25 / (1 - beta2) ** 0.5 / 10 ** (6 * 0.15 * 0.6), rel=1e-3)


def new_model():
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 8, bias=False), nn.Linear(8, 4, bias=False)).double()


def train(model, optimizer, seeds):
    for seed in seeds:
        for param in model.parameters():
            param.grad = torch.tensor(noise(seed, *param.shape))
        optimizer.step()
        optimizer.zero_grad()
    return nn.utils.parameters_to_vector(model.parameters()).detach()


@both_copies
@pytest.mark.parametrize(("ours", "theirs"), PAIRS)
@pytest.mark.parametrize("is_the_way_back", [False, True])
def test_a_distributed_checkpoint_goes_either_way_as_a_state_dict_does(home, ours, theirs, is_the_way_back, tmp_path):
    kinds = [getattr(torch.optim, theirs), getattr(home, ours)]
    first, second = kinds[::-1] if is_the_way_back else kinds
    train(model := new_model(), saving := first(model.parameters(), lr=0.01), range(20))
    dcp.save({"optimizer": get_optimizer_state_dict(model, saving)}, checkpoint_id=tmp_path)
    twin = copy.deepcopy(model)
    through_files, direct = second(model.parameters()), second(twin.parameters())
    direct.load_state_dict(copy.deepcopy(saving.state_dict()))
    wanted = {"optimizer": get_optimizer_state_dict(model, through_files)}
    if ours == "MuonDanaW" and not is_the_way_back:  # torch makes the template by a step, and Muon has saved no count
        for state in wanted["optimizer"]["state"].values():
            state["step"].zero_()
    dcp.load(wanted, checkpoint_id=tmp_path, planner=dcp.DefaultLoadPlanner(allow_partial_load=not is_the_way_back))
    set_optimizer_state_dict(model, through_files, wanted["optimizer"])
    torch.testing.assert_close(train(model, through_files, range(20, 30)), train(twin, direct, range(20, 30)))


@pytest.mark.parametrize("name", ["ADanaW", "MuonDanaW"])
@pytest.mark.parametrize("homes", [(optim, single_file), (single_file, optim)], ids=["to the copy", "from the copy"])
def test_the_two_copies_share_their_checkpoints(name, homes):
    options = {"kappa": 0.6, "alpha_scale": 2.0} if homes[0] is optim else {}
    train(model := new_model(), first := getattr(homes[0], name)(model.parameters(), 0.01, **options), range(20))
    second = getattr(homes[1], name)((twin := copy.deepcopy(model)).parameters())
    second.load_state_dict(copy.deepcopy(first.state_dict()))
    torch.testing.assert_close(train(twin, second, range(20, 30)), train(model, first, range(20, 30)))


@both_copies
@pytest.mark.parametrize(
    ("in_the_group", "counts_for_each_parameter"),
    [
        ({"bias_correction": True, "step": 20}, False),
        ({"bias_correction": True, "step": 0}, True),
        ({"bias_correction": True, "amsgrad": False}, True),
        ({"correct_bias": True}, True),
    ],
    ids=["apex", "DeepSpeed's FusedAdam", "DeepSpeedCPUAdam", "transformers 4"],
)
def test_it_goes_on_from_other_libraries_adamw(home, in_the_group, counts_for_each_parameter):
    train(model := new_model(), adamw := torch.optim.AdamW(model.parameters(), lr=0.01), range(20))
    saved = copy.deepcopy(adamw.state_dict())
    group = {name: saved["param_groups"][0][name] for name in ("params", "lr", "betas", "eps", "weight_decay")}
    for state in saved["state"].values():
        del state["step"]
        state.update({"step": 20} if counts_for_each_parameter else {})
    foreign, own = home.ADanaW(model.parameters()), home.ADanaW((twin := copy.deepcopy(model)).parameters())
    foreign.load_state_dict({"state": saved["state"], "param_groups": [group | in_the_group]})
    own.load_state_dict(adamw.state_dict())
    assert torch.equal(train(model, foreign, range(20, 25)), train(twin, own, range(20, 25)))


@both_copies
def test_a_state_that_would_mean_something_else_is_refused(home):
    adam, with_amsgrad = {"weight_decay": 0.1}, {"amsgrad": True}
    others = [(torch.optim.AdamW, with_amsgrad), (torch.optim.Adamax, {}), (torch.optim.SGD, {"momentum": 0.9})]
    if "decoupled_weight_decay" in torch.optim.Adam([new_weight(1)]).defaults:  # before, the state did not say
        others.append((torch.optim.Adam, adam))
    for kind, options in others:
        train(model := new_model(), other := kind(model.parameters(), lr=0.01, **options), range(2))
        with pytest.raises(ValueError, match=r"amsgrad|another kind|L2 penalty"):
            home.ADanaW(model.parameters()).load_state_dict(other.state_dict())


@both_copies
@pytest.mark.parametrize(("name", "keys"), [("ADanaW", ["exp_avg", "exp_avg_sq"]), ("MuonDanaW", ["momentum_buffer"])])
def test_no_old_direction_outlives_a_reset_of_the_rivals_averages(home, name, keys):
    falls = []
    for old in (noise(0, 4, 4), noise(1, 4, 4)):
        optimizer = getattr(home, name)([weight := new_weight(4, 4)], lr=0.01, weight_decay=0)
        for _ in range(30):
            step(optimizer, old)
        for key in keys:
            optimizer.state[weight][key] = torch.zeros_like(weight)
        falls.append(step(optimizer, noise(2, 4, 4)))
    torch.testing.assert_close(*falls)


@pytest.mark.parametrize("kind", [ADanaW, MuonDanaW])
def test_groups_and_tensors_that_were_handed_in_stay_the_ones_that_count(kind):
    first, later = {"params": [new_weight(2, 2)]}, {"params": [new_weight(2, 2)]}
    optimizer = kind([first], lr=(lr := torch.tensor([0.1])), fused=False)
    optimizer.add_param_group(later)
    assert optimizer.param_groups[0] is first and optimizer.param_groups[1] is later
    lr.zero_()
    assert not step(optimizer, noise(0, 2, 2)).any()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_a_pre_hook_may_mend_a_state_and_a_post_hook_has_the_last_word(dtype):
    step(optimizer := ADanaW([weight := new_weight(3, dtype=dtype)], fused=False), [1, 2, 3])
    saved = copy.deepcopy(optimizer.state_dict())
    optimizer.register_load_state_dict_pre_hook(lambda _, wrapped: wrapped["inner"])
    optimizer.register_load_state_dict_post_hook(lambda loaded: loaded.state[weight]["exp_avg"].zero_())
    optimizer.load_state_dict({"inner": saved})
    assert not optimizer.state[weight]["exp_avg"].any()
    assert torch.equal(optimizer.state[weight]["exp_avg_sq"], saved["state"][0]["exp_avg_sq"])


@pytest.mark.parametrize("length", [6, 6000])
def test_parameters_that_overlap_in_memory_each_move_it(length):
    def moved(kind):
        storage = torch.zeros(length, dtype=torch.float64)
        params = [nn.Parameter(storage[: length // 3 * 2]), nn.Parameter(storage[length // 3 :])]
        for param in params:
            param.grad = torch.ones_like(param)
        kind(params, lr=0.1, weight_decay=0).step()
        return storage

    torch.testing.assert_close(moved(ADanaW), moved(torch.optim.AdamW))


@both_copies
def test_a_complex_weight_takes_the_steps_of_its_two_real_parts(home):
    complex_weight, real_weight = new_weight(3, dtype=torch.complex128), new_weight(3, 2)
    optimizer = home.ADanaW([complex_weight, real_weight], lr=0.1)
    for seed in range(5):
        real_weight.grad = torch.tensor(noise(seed, 3, 2))
        complex_weight.grad = torch.view_as_complex(real_weight.grad * torch.tensor([1, -1])).conj()
        optimizer.step()
        optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    torch.testing.assert_close(torch.view_as_real(complex_weight.detach()), real_weight.detach())
    with pytest.raises((RuntimeError, ValueError), match=r"complex|real"):
        step(home.MuonDanaW([new_weight(2, 2, dtype=torch.complex64)]), torch.ones(2, 2))


@pytest.mark.parametrize("kind", [ADanaW, single_file.ADanaW, optim.ADana, optim.DanaStarMK4])
@pytest.mark.parametrize("size", [1e20, 1e30])
def test_a_huge_gradient_takes_no_large_step_and_an_infinite_one_shows(kind, size):
    options = {"total_steps": 1000} if kind in (optim.ADana, optim.DanaStarMK4) else {}
    optimizer = kind([weight := new_weight(4, dtype=torch.float32)], lr=0.01, **options)
    assert all(step(optimizer, [value] * 4).abs().max() < 0.05 for value in (1, size, 1, 1))
    step(optimizer, [torch.inf] * 4)
    assert weight.isnan().all()


@pytest.mark.parametrize(
    "options",
    [
        {"betas": np.array([0.5, 0.75])},
        {"betas": torch.tensor([0.5, 0.75])},
        {"betas": (torch.tensor([[[0.5]]]), torch.tensor([[0.75]])), "lr": torch.tensor([[0.125]])},
        {"lr": np.float32(0.125), "weight_decay": torch.tensor(0.25), "eps": torch.tensor(0.5)},
        {"foreach": True, "fused": None},
    ],
    ids=["array", "tensor", "tensors of any shape", "other numbers", "foreach"],
)
def test_a_setting_means_the_same_in_each_form_that_torch_takes(options):
    plain = {"lr": 0.125, "betas": (0.5, 0.75), "weight_decay": 0.25, "eps": 0.5, "fused": False}
    models = new_model(), new_model()
    made = [ADanaW(model.parameters(), **plain | own) for model, own in zip(models, ({}, options), strict=True)]
    torch.testing.assert_close(*(train(model, each, range(9)) for model, each in zip(models, made, strict=True)))


@pytest.mark.parametrize("name", ["MuonDanaW", "muon", "muon-danaw", "soap-dana", "soap-muon"])
@pytest.mark.parametrize("how", ["replaced", "in place"])
def test_matrices_that_are_flattened_behind_its_back_are_refused_before_anything_moves(name, how):
    weight = new_weight(4, 4)
    groups = [{"params": [weight], "role": "mlp"}]
    optimizer = MuonDanaW(groups) if name == "MuonDanaW" else create_optimizer(name, groups, lr=0.1, total_steps=99)
    if how == "replaced":
        optimizer.param_groups[0]["params"] = [weight := new_weight(16)]
    else:
        weight.data = weight.data.flatten()
    with pytest.raises(InputError, match="ZeRO has flattened"):
        step(optimizer, noise(0, 16))
    assert not weight.any()


@pytest.mark.skipif(not hasattr(torch.backends.mkldnn, "matmul"), reason="this torch has only the older switch")
def test_steps_in_several_threads_leave_the_precision_of_products_as_it_was(monkeypatch):
    monkeypatch.setattr(products, "_ONEDNN_IS_EXACT", True)  # as on the processors where the step changes it
    switch, together = torch.backends.mkldnn.matmul, threading.Barrier(4)

    def steps(seed):
        optimizer = MuonDanaW([new_weight(8, 8, dtype=torch.float32)], fused=False)
        together.wait()
        for _ in range(30):
            step(optimizer, noise(seed, 8, 8))

    before, interval = switch.fp32_precision, sys.getswitchinterval()
    sys.setswitchinterval(1e-6)
    try:
        with ThreadPoolExecutor(4) as threads:
            list(threads.map(steps, range(4)))
    finally:
        sys.setswitchinterval(interval)
    assert switch.fp32_precision == before
