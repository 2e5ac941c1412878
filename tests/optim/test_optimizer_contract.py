"""What every registered optimizer must do."""

import copy
import io
import pickle

import pytest
import torch

from lit_adana.optim import clipped_gradients, create_optimizer, optimizer_names
from lit_adana.optim.diagnostics.inspection import preview, rule_of
from lit_adana.optim.registry import default_options

pytestmark = pytest.mark.parametrize("name", optimizer_names())
TORCHS_OWN = ("adamw", "adamw-dw", "sgd", "sgd-momentum")


def build(name, dtype=torch.float32, lr=0.01, total_steps=100):
    generator = torch.Generator().manual_seed(0)
    shapes = {"mlp": (5, 7), "head": (3, 4), "norm": (6,)}
    groups = [
        {"params": [torch.nn.Parameter(torch.randn(shape, generator=generator).bfloat16().to(dtype))], "role": role}
        for role, shape in shapes.items()
    ]
    eager = {"fused": False} if "fused" in default_options(name) and name not in TORCHS_OWN else {}
    decay = {"omega": 0.5} if name == "from-adamw" else {}  # which is converted once, for all groups
    return create_optimizer(name, groups, lr=lr, total_steps=total_steps, **eager, **decay)


def weights(optimizer):
    return [param for group in optimizer.param_groups for param in group["params"]]


def give_gradients(optimizer, seed):
    generator = torch.Generator().manual_seed(seed)
    for param in weights(optimizer):
        param.grad = torch.randn(param.shape, generator=generator).bfloat16().to(param.dtype)


def train(optimizer, seeds):
    for seed in seeds:
        give_gradients(optimizer, seed)
        optimizer.step()
    return weights(optimizer)


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16, torch.float64])
def test_state_dict_round_trip(name, dtype):
    first, second, file = build(name, dtype), build(name, dtype, lr=0.5), io.BytesIO()
    for source, target in zip(train(first, range(4)), weights(second), strict=True):
        target.data.copy_(source)
    torch.save(first.state_dict(), file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    torch.testing.assert_close(second.state_dict()["state"], first.state_dict()["state"], rtol=0, atol=0)
    torch.testing.assert_close(train(second, range(4, 8)), train(first, range(4, 8)), rtol=0, atol=0)


@pytest.mark.parametrize("clone", [copy.deepcopy, lambda optimizer: pickle.loads(pickle.dumps(optimizer))])
def test_copies_go_on_alike(name, clone):
    first = build(name)
    train(first, range(3))
    torch.testing.assert_close(train(clone(first), range(3, 6)), train(first, range(3, 6)), rtol=0, atol=0)


def test_dtypes_agree(name):
    exact = train(build(name, torch.float64), range(5))
    torch.testing.assert_close([w.double() for w in train(build(name), range(5))], exact, rtol=1e-5, atol=1e-6)
    narrow = build(name, torch.bfloat16)
    # Five steps round the weights up to ten times, by 2⁻⁹ each.
    torch.testing.assert_close([w.double() for w in train(narrow, range(5))], exact, rtol=0.02, atol=0.005)
    if name not in TORCHS_OWN:
        state = [value for entry in narrow.state.values() for value in entry.values() if torch.is_tensor(value)]
        assert {value.dtype for value in state} == {torch.float32}


def test_groups_have_their_own_settings(name):
    slow, fast, mixed = build(name, lr=0.01), build(name, lr=0.03), build(name, lr=0.01)
    last = mixed.param_groups.pop()
    mixed.add_param_group({"params": last["params"], "role": "norm", "lr": fast.defaults["lr"]})
    expected = [*train(slow, range(3))[:2], train(fast, range(3))[2]]
    torch.testing.assert_close(train(mixed, range(3)), expected, rtol=0, atol=0)


def test_a_parameter_without_a_gradient_is_left_alone(name):
    optimizer = build(name)
    give_gradients(optimizer, 0)
    idle, busy, _ = weights(optimizer)
    idle.grad, before = None, copy.deepcopy([idle, busy])
    optimizer.step()
    assert torch.equal(idle, before[0]) and not optimizer.state.get(idle)
    assert not torch.equal(busy, before[1])


def test_descends_a_convex_problem_through_a_closure_and_a_scheduler(name):
    if name == "log-nadamw":
        pytest.skip("it is meant to diverge")
    # Without noise, SOAP-Muon's rotated momentum is nearly diagonal, and normalising it magnifies the rest.
    steps = 2400 if name == "soap-muon" else 600
    optimizer = build(name, lr=0.1, total_steps=steps)
    for group in optimizer.param_groups:
        group["omega"] = 0  # so that decay alone cannot pass the test
    scheduler = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, steps)

    def closure():
        optimizer.zero_grad()
        loss = sum((param - 1).square().sum() for param in weights(optimizer)) / 2
        loss.backward()
        return loss

    losses = []
    for _ in range(steps):
        losses.append(optimizer.step(closure).item())
        scheduler.step()
    assert losses[-1] < 0.01 * losses[0]


@pytest.mark.parametrize("max_norm", [0.5, 1e3])
def test_folded_clipping_is_torchs_clipping(name, max_norm):
    ours, theirs = build(name), build(name)
    for seed in range(4):
        for optimizer in (ours, theirs):
            give_gradients(optimizer, seed)
            for param in weights(optimizer):
                param.grad *= 3**seed  # Adam would not notice a constant factor
        with clipped_gradients(ours, max_norm) as norm:
            ours.step()
        torch.testing.assert_close(norm, torch.nn.utils.clip_grad_norm_(weights(theirs), max_norm))
        theirs.step()
    torch.testing.assert_close(weights(ours), weights(theirs))


def test_the_preview_is_the_step(name):
    optimizer = build(name)
    if rule_of(optimizer, optimizer.param_groups[0], weights(optimizer)[0]) is None:
        pytest.skip("torch's SGD has no preview")
    for seed in range(3):
        give_gradients(optimizer, seed)
        with clipped_gradients(optimizer, 0.5):
            told = [next(preview(optimizer, g, g["params"][0])).after for g in optimizer.param_groups]
            optimizer.step()
        torch.testing.assert_close(told, [param.detach().flatten() for param in weights(optimizer)])
