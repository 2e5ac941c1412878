"""No silent wrong step, and true statistics, for every optimizer in a plain loop. Needs torch alone."""

import copy
import math
import warnings

import pytest
import torch
from torch import nn

from lit_adana.errors import InputError
from lit_adana.optim import (
    MatrixMethod,
    add_log_time_decay,
    clipped_gradients,
    create_optimizer,
    optimizer_names,
    statistics,
)
from lit_adana.optim.registry import default_options

ALL = optimizer_names()
TORCHS_OWN = ("adamw", "adamw-dw", "sgd", "sgd-momentum")
DECAYING = [name for name in ALL if "omega" in default_options(name)]


def new_model(dtype=torch.float32):
    torch.manual_seed(0)
    layers = {"embed": nn.Embedding(6, 8), "up": nn.Linear(8, 8, bias=False), "norm": nn.LayerNorm(8, bias=False)}
    return nn.ModuleDict(layers).bfloat16().to(dtype)


def build(name, model, lr=1e-3, total_steps=1000, **options):
    eager = {} if name in TORCHS_OWN else {"fused": False}
    return create_optimizer(name, model, lr=lr, total_steps=total_steps, **eager | options)


def give_gradients(model, seed):
    generator = torch.Generator().manual_seed(seed)
    for param in model.parameters():
        param.grad = (torch.randn(param.shape, generator=generator) + 0.5).bfloat16().half().to(param.dtype)


def train(model, optimizer, seeds):
    for seed in seeds:
        give_gradients(model, seed)
        optimizer.step()
    return [param.detach().clone() for param in model.parameters()]


@pytest.mark.parametrize("dtype", [torch.bfloat16, torch.float16])
@pytest.mark.parametrize("name", ALL)
def test_16_bit_parameters_are_the_rounding_of_float32_ones(name, dtype):
    """Each step is far below the parameters' spacing."""
    wide, narrow = new_model(dtype).float(), new_model(dtype)
    options = {"lr": 2e-5, "total_steps": 10**6}
    start = copy.deepcopy(wide)
    expected = [param.to(dtype) for param in train(wide, build(name, wide, **options), range(120))]
    assert not torch.equal(expected[1], start.up.weight.to(dtype))
    train(narrow, first := build(name, narrow, **options), range(60))
    resumed = build(name, narrow, **options)
    resumed.load_state_dict(first.state_dict())
    torch.testing.assert_close(train(narrow, resumed, range(60, 120)), expected, rtol=0, atol=0)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
def test_the_compiled_step_adds_up_small_steps_and_warns_of_nothing(dtype):
    weight = nn.Parameter(torch.ones(5000, dtype=dtype))
    optimizer = create_optimizer("adana", [weight], lr=1e-3, total_steps=10**5)
    weight.grad = torch.zeros_like(weight)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", "The optimizer step")
        for _ in range(300):
            optimizer.step()
    expected = math.prod(1 - 4 / (10**4 + t) for t in range(300))
    torch.testing.assert_close(weight.detach(), torch.full_like(weight, expected), atol=2e-5, rtol=0)


def test_a_16_bit_parameter_that_the_user_sets_stays_set():
    model = new_model(torch.bfloat16)
    optimizer = build("adana", model, lr=1e-6, omega=0)
    train(model, optimizer, range(2))
    model.up.weight.data.fill_(3.0)
    assert train(model, optimizer, range(2))[1].eq(3).all()


@pytest.mark.parametrize("name", ALL)
def test_a_role_with_a_scale_takes_the_steps_of_that_learning_rate(name):
    scaled, fast, slow = new_model(), new_model(), new_model()
    found = train(scaled, build(name, scaled, lr_scales={"mlp": 8}), range(3))
    fast, slow = train(fast, build(name, fast, lr=8e-3), range(3)), train(slow, build(name, slow), range(3))
    torch.testing.assert_close(found, [slow[0], fast[1], slow[2]], rtol=0, atol=0)


def test_scales_that_cannot_act_are_refused_or_warned_of():
    for scales, message in [({"embeding": 2}, "Did you mean"), ({"mlp": 0}, "must be a number"), (3, "must map")]:
        with pytest.raises(InputError, match=message):
            build("adana", new_model(), lr_scales=scales)
    with pytest.raises(InputError, match="needs the module"):
        build("adana", new_model().parameters(), lr_scales={"mlp": 2})
    with pytest.warns(UserWarning, match="no parameter has the role head"):
        build("adana", new_model(), lr_scales={"head": 2})


@pytest.mark.parametrize("name", [*DECAYING, "added"])
def test_a_longer_run_keeps_its_length_through_a_load(name):
    def optimizer(model, steps):
        plain = torch.optim.AdamW(model.parameters())
        return add_log_time_decay(plain, steps) if name == "added" else build(name, model, total_steps=steps, omega=4)

    first = optimizer(model := new_model(), 500)
    train(model, first, range(2))
    longer, shorter = optimizer(new_model(), 900), optimizer(new_model(), 300)
    for loading, planned, holding in ((longer, 900, 900), (shorter, 300, 500)):
        with pytest.warns(UserWarning, match=f"500 steps.*{planned}"):
            loading.load_state_dict(first.state_dict())
        assert {group["total_steps"] for group in loading.param_groups} == {holding}


@pytest.mark.parametrize("name", [name for name in DECAYING if name != "from-adamw"])  # whose groups hold ADana's rate
def test_after_a_learning_rate_finder_the_run_is_that_of_the_found_rate(name):
    """As Lightning's does it: some steps, the state from before them, and then one rate for every group."""
    model, fresh, scales = new_model(), new_model(), {"lr_scales": {"embedding": 4}}
    optimizer = build(name, model, lr=2**-3, **scales)
    saved = copy.deepcopy([model.state_dict(), optimizer.state_dict()])
    train(model, optimizer, range(3))
    model.load_state_dict(saved[0]), optimizer.load_state_dict(saved[1])
    for group in optimizer.param_groups:
        group["lr"] = 2**-9
    torch.testing.assert_close(
        train(model, optimizer, range(4)), train(fresh, build(name, fresh, 2**-9, **scales), range(4))
    )


@pytest.mark.parametrize("name", ALL)
def test_statistics_against_the_step_that_was_made(name, monkeypatch):
    model = new_model()
    optimizer = build(name, model, lr=0.02)
    scheduler, before = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5), train(model, optimizer, range(5))
    give_gradients(model, 9)
    with clipped_gradients(optimizer, 0.1):
        optimizer.step()
    scheduler.step()
    state, reads, tolist = copy.deepcopy(optimizer.state_dict()["state"]), [], torch.Tensor.tolist
    monkeypatch.setattr(torch.Tensor, "tolist", lambda tensor: reads.append(1) or tolist(tensor))
    monkeypatch.setattr(torch.Tensor, "item", None)
    numbers = statistics(optimizer)
    monkeypatch.undo()
    assert len(reads) == 1 and all(type(value) is float for value in numbers.values())
    torch.testing.assert_close(optimizer.state_dict()["state"], state, rtol=0, atol=0)
    assert numbers["updates/grad_norm/all"] == pytest.approx(0.1, rel=1e-4)
    for role, param, old in zip(("embedding", "mlp", "norm"), model.parameters(), before, strict=True):
        assert numbers[f"updates/weight_norm/{role}"] == pytest.approx(param.norm().item(), rel=1e-5)
        if not name.startswith("sgd") and not (role == "mlp" and name.startswith(("muon", "soap"))):
            assert numbers.pop(f"updates/update_norm/{role}") == pytest.approx((param - old).norm().item(), rel=2e-3)
        assert f"updates/update_norm/{role}" not in numbers
    if not name.startswith("sgd"):
        optimizer.zero_grad(set_to_none=False)
        assert not [tag for tag in statistics(optimizer) if "grad_norm" in tag or "update_norm" in tag]


@pytest.mark.parametrize(
    ("name", "factor"), [("adana", 100**0.5), ("soap-dana", 100**0.5), ("dana-star", 50.5**0.5), ("dana-mk4", 2)]
)
def test_the_amplification_is_the_one_that_is_applied(name, factor):
    """Under a constant gradient m·r is 1, and τ is ½."""
    model = new_model()
    optimizer = build(name, model, kappa=0.5, omega=0)
    train(model, optimizer, [0] * 100)
    numbers = statistics(optimizer)
    assert numbers["snr/amplification/embedding"] == pytest.approx(factor, rel=1e-3)
    assert numbers["snr/clipped/embedding"] == (name == "dana-mk4")


def test_the_model_gives_roles_to_groups_that_have_none():
    model = new_model()
    train(model, optimizer := build("adana", model.parameters()), range(2))
    assert {tag.rpartition("/")[2] for tag in statistics(optimizer) if tag.count("/") == 2} == {"all"}
    assert statistics(optimizer, model)["snr/m_norm/mlp"] == pytest.approx(optimizer.state[model.up.weight]["m"].norm())


class Scaled(MatrixMethod):
    """Divides each matrix by the sum of its norms so far."""

    def transform(self, matrices, state, rule, group, t):
        total = state.get("total", 0) + matrices.norm(dim=(1, 2), keepdim=True)
        return group["gain"] * matrices / total, {"total": total}


scaled = Scaled().factory(gain=1.0)


def test_a_matrix_method_of_ones_own_takes_its_steps_and_resumes():
    model, options = new_model(), {"lr": 0.1, "omega": 0, "gain": 2.0}
    expected, total, optimizer = model.up.weight.detach().clone(), 0, build(f"{__name__}.scaled", model, **options)
    for seed in range(4):
        train(model, optimizer, [seed])
        total += model.up.weight.grad.norm()
        expected -= 0.2 * model.up.weight.grad / total
        optimizer, state = build(f"{__name__}.scaled", model, **options), optimizer.state_dict()
        optimizer.load_state_dict(state)
    torch.testing.assert_close(model.up.weight.detach(), expected)


@pytest.mark.parametrize("name", ["adana", "adamw", "adanaw", "muon", "sgd"])
@pytest.mark.parametrize("is_unfrozen_at_the_restart", [False, True])
def test_a_layer_that_is_unfrozen_later_trains_as_if_it_had_always_been_there(name, is_unfrozen_at_the_restart):
    """Through a GradScaler and a scheduler, which both know the groups before the step, and through a restart."""

    def made(is_frozen):
        torch.manual_seed(0)
        layers = {"embed": nn.Embedding(6, 8), "mlp": nn.Sequential(nn.Linear(8, 8), nn.Linear(8, 8))}
        model = nn.ModuleDict(layers)
        for layer in (model.embed, model.mlp[0]):
            layer.requires_grad_(not is_frozen)
        optimizer = build(name, model, lr=0.01)
        return model, optimizer, torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.9)

    def steps(model, optimizer, scheduler, is_frozen):
        scaler = torch.amp.GradScaler("cpu")
        for layer in (model.embed, model.mlp[0]):
            layer.requires_grad_(not is_frozen)
        for _ in range(3):
            scaler.scale(model.mlp(model.embed(torch.arange(6))).square().mean()).backward()
            scaler.step(optimizer), scaler.update(), scheduler.step(), optimizer.zero_grad()

    always, late, restarted = made(False), made(True), made(not is_unfrozen_at_the_restart)
    for is_frozen in (True, False):
        steps(*always, is_frozen), steps(*late, is_frozen)
    if is_unfrozen_at_the_restart:  # the scheduler then comes after the load, which takes a group away
        restarted[1].load_state_dict(late[1].state_dict())
        restarted = (*restarted[:2], torch.optim.lr_scheduler.ExponentialLR(restarted[1], 0.9))
    for new, old in zip(restarted, late, strict=True):
        new.load_state_dict(copy.deepcopy(old.state_dict()))
    steps(*always, False), steps(*restarted, False)
    torch.testing.assert_close(restarted[0].state_dict(), always[0].state_dict())


def test_an_unfrozen_layer_stays_in_the_group_that_it_was_given_and_is_refused_if_none_suits_it():
    model = new_model()
    model.up.requires_grad_(False)
    given, refusing = build("muon", model, omega=0), build("muon", model, omega=0)
    model.up.requires_grad_(True)
    given.add_param_group({"params": [model.up.weight], "role": "mlp"})
    train(model, given, range(2))
    assert [len(group["params"]) for group in given.param_groups] == [1, 1, 1]
    with pytest.raises(InputError, match=r"up\.weight was frozen"):
        train(model, refusing, range(1))


@pytest.mark.parametrize("name", ["adana", "adamw"])
@pytest.mark.parametrize("way", ["optimizer", "assigned", "timm", "resumed"])
def test_each_way_to_give_the_peak_makes_the_decay_follow_it(name, way):
    """A scheduler that starts from 1e-4 peaks at 1e-2. With no gradient, a step at half of that takes half of λ."""
    weight, scale = nn.Parameter(torch.ones(2, 2, dtype=torch.float64)), 0.1 if way == "timm" else 1

    def made(**options):
        groups = [{"params": [weight], "lr_scale": scale}]
        return build(name, groups, lr=1e-4, omega=0.01, decay="constant", **options)

    optimizer = made() if way == "assigned" else made(peak_lr=1e-2)
    if way == "resumed":
        optimizer.load_state_dict(made().state_dict())
    if way == "assigned":
        optimizer.param_groups[0]["peak_lr"] = 1e-2
    torch.optim.lr_scheduler.LambdaLR(optimizer, lambda _: 50 * scale)
    weight.grad = torch.zeros_like(weight)
    with warnings.catch_warnings():
        warnings.simplefilter("error", UserWarning)
        optimizer.step()
    assert weight[0, 0].item() == pytest.approx(1 - 0.5 * 0.01 / 1000, abs=1e-12)


@pytest.mark.parametrize("name", ["adana", "adanaw", "muon", "adamw", "added"])
def test_a_step_inside_a_cuda_graph_capture_is_refused_and_changes_nothing(name, monkeypatch):
    model = new_model()
    optimizer = (
        add_log_time_decay(torch.optim.AdamW(model.parameters()), 1000) if name == "added" else build(name, model)
    )
    monkeypatch.setattr(torch.cuda, "is_available", lambda: True)
    monkeypatch.setattr(torch.cuda, "is_current_stream_capturing", lambda: True)
    with pytest.raises(RuntimeError, match="outside the graph"):
        train(model, optimizer, range(1))
    assert not optimizer.state and torch.equal(model.up.weight, new_model().up.weight)
