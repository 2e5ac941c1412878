"""The optimizers against stored trajectories, closed forms and independent implementations."""

import json
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st
from support import TESTS

from lit_adana.optim import ADana, add_log_time_decay, create_optimizer
from lit_adana.optim.diagnostics.inspection import preview
from lit_adana.optim.schedules import lr_factor
from lit_adana.optim.step.power import inline_power

STORED = json.loads((TESTS / "samples" / "optimizer_trajectories.json").read_text())


def weight_of(*shape):
    return torch.nn.Parameter(torch.randn(*shape, dtype=torch.float64))


def direction(optimizer, weight, grad):
    """u, for an optimizer at lr 1 without decay."""
    before, weight.grad = weight.detach().clone(), grad.clone()
    optimizer.step()
    return before - weight.detach()


@pytest.mark.parametrize("fused", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("case", STORED["cases"], ids=lambda case: f"{case['optimizer']}{case['options'] or ''}")
def test_stored_trajectories(case, fused):
    theta = torch.nn.Parameter(torch.tensor(STORED["theta0"], dtype=torch.float64))
    options = {name: STORED[name] for name in ("lr", "total_steps", "omega")} | case["options"]
    optimizer = create_optimizer(case["optimizer"], [theta], fused=fused or "adamw" in case["optimizer"][:5], **options)
    seen = {}
    for n, (grad, factor) in enumerate(zip(STORED["grads"], STORED["lr_factors"], strict=True), 1):
        theta.grad = torch.tensor(grad, dtype=torch.float64)
        optimizer.param_groups[0]["lr"] = STORED["lr"] * factor
        optimizer.step()
        seen[str(n)] = theta.tolist()
    for n, expected in case["theta_after"].items():
        assert seen[n] == pytest.approx(expected, rel=1e-10, abs=1e-12)


@pytest.mark.parametrize("shape", [(24, 8), (8, 24), (12, 12)])
def test_muon_against_an_svd(shape):
    weight, buffer = weight_of(*shape), 0
    optimizer = create_optimizer("muon", [{"params": [weight], "role": "mlp"}], lr=1, omega=0, fused=False)
    for _ in range(3):
        grad = torch.randn_like(weight)
        buffer = 0.95 * buffer + grad
        u, s, vh = torch.linalg.svd(grad + 0.95 * buffer, full_matrices=False)
        s = s / s.norm()
        for _ in range(5):
            s = 3.4445 * s - 4.7750 * s**3 + 2.0315 * s**5
        torch.testing.assert_close(direction(optimizer, weight, grad), 0.2 * max(shape) ** 0.5 * (u * s) @ vh)


@pytest.mark.parametrize(("name", "rest"), [("muon", "adamw"), ("muon-dw", "adamw-dw"), ("muon-dana", "adana")])
@pytest.mark.parametrize("role", ["embedding", "head"])
def test_muon_chooses_by_role(name, rest, role):
    ours, theirs = (torch.nn.Parameter(torch.ones(6, 6, dtype=torch.float64)) for _ in range(2))
    options = {"lr": 0.01, "total_steps": 50, "fused": False}
    muon = create_optimizer(name, [{"params": [ours], "role": role}], **options)
    other = create_optimizer(rest, [theirs], **options)
    for grad in torch.randn(5, 6, 6, dtype=torch.float64):
        torch.testing.assert_close(direction(muon, ours, grad), direction(other, theirs, grad))


def test_muon_dana_adds_the_log_time_average_of_muons_direction():
    a, b, average = weight_of(6, 9), weight_of(6, 9), 0
    muon, dana = (
        create_optimizer(name, [{"params": [weight], "role": "attention"}], lr=1, omega=0, fused=False)
        for name, weight in (("muon", a), ("muon-dana", b))
    )
    for t, grad in enumerate(torch.randn(6, 6, 9, dtype=torch.float64)):
        o = direction(muon, a, grad)
        average = average + 8 / (8 + t) * (o - average)
        torch.testing.assert_close(direction(dana, b, grad), o + (1 + t) ** 0.15 * average)


@pytest.mark.parametrize(
    ("name", "factor"),
    [
        ("nesterov", lambda t: (8 + t) / 8),
        ("dana-decaying", lambda t: (1 + t) ** 0.15),
        ("dana-constant", lambda t: 50**-0.85 * (1 + t)),
    ],
)
def test_the_unpreconditioned_rules(name, factor):
    weight, m = weight_of(4), 0
    optimizer = create_optimizer(name, [weight], lr=1, total_steps=50, fused=False)
    for t, grad in enumerate(torch.randn(20, 4, dtype=torch.float64)):
        m = m + 8 / (8 + t) * (grad - m)
        torch.testing.assert_close(direction(optimizer, weight, grad), grad + factor(t) * m)


@pytest.mark.parametrize("name", ["nesterov", "dana-decaying"])
def test_the_forms_of_nesterovs_method_give_the_same_iterates(name):
    """With b ← β·b + g, our direction is g + a·b: the extra-gradient form. The others follow from it."""
    curvature, lr, steps = torch.tensor([1.0, 0.3, 0.01], dtype=torch.float64), 0.2, 60
    beta = [t / (8 + t) for t in range(steps + 1)]
    rho = [1 - value for value in beta]
    factor = [1 / rho[t] if name == "nesterov" else (1 + t) ** 0.15 for t in range(steps + 1)]
    weight = weight_of(3)
    optimizer = create_optimizer(name, [weight], lr=lr, fused=False)
    # Two sequences: a gradient step to y, then extrapolation along the last move of y.
    x, y = weight.detach().clone(), weight.detach().clone()
    # Look-ahead: only z and its velocity are kept, and the gradient is taken ahead of z.
    z, velocity, ahead = y.clone(), torch.zeros_like(y), torch.zeros_like(y)
    for t in range(steps):
        direction(optimizer, weight, curvature * weight.detach())

        carry = factor[t] * beta[t] / factor[t - 1] if t else 0.0
        fresh = factor[t] * rho[t] - carry  # what the gradient adds beyond the move that contains it
        y, before = x - lr * curvature * x, y
        x = y + carry * (y - before) - fresh * lr * curvature * x

        grad = curvature * (z + ahead)
        velocity = ahead - lr * grad
        z = z + velocity
        ahead = carry * velocity - fresh * lr * grad

        torch.testing.assert_close(x, weight.detach())
        torch.testing.assert_close(z, y)


@given(st.floats(0.1, 8), st.integers(1, 400), st.sampled_from([10, 100, math.inf]))
def test_without_gradients_only_the_decay_acts(omega, total_steps, ratio):
    weight = torch.nn.Parameter(torch.ones(2, dtype=torch.float64))
    optimizer = ADana([weight], 1e-3, total_steps, omega=omega, horizon_ratio=ratio, fused=False)
    for _ in range(5):
        direction(optimizer, weight, torch.zeros_like(weight))
    expected = math.prod(max(1 - omega / (max(total_steps / ratio, 1) + t), 0) for t in range(5))
    assert weight[0].item() == pytest.approx(expected)


@pytest.mark.parametrize(
    "build",
    [
        lambda params: torch.optim.AdamW(params, lr=0.1),
        lambda params: torch.optim.Muon(params, lr=0.1),
        lambda params: torch.optim.NAdam(params, lr=0.1, decoupled_weight_decay=True),
        lambda params: torch.optim.SGD(params, lr=0.1),
    ],
)
def test_log_time_decay_on_torchs_optimizers_survives_state_dict(build):
    weight, expected = torch.nn.Parameter(torch.ones(2, 2)), 1.0
    optimizer = add_log_time_decay(build([weight]), 100, omega=4)
    for t in range(10):
        if t == 5:
            saved, optimizer = optimizer.state_dict(), add_log_time_decay(build([weight]), 100, omega=4)
            optimizer.load_state_dict(saved)
        optimizer.param_groups[0]["lr"] = 0.1 / (1 + t)
        direction(optimizer, weight, torch.zeros_like(weight))
        expected *= 1 - 4 / (10 + t) / (1 + t)
    assert weight[0, 0].item() == pytest.approx(expected, rel=1e-5)


def test_log_time_decay_spares_groups_without_decay():
    decayed, spared = (torch.nn.Parameter(torch.ones(1)) for _ in range(2))
    optimizer = add_log_time_decay(
        torch.optim.AdamW([{"params": [decayed]}, {"params": [spared], "weight_decay": 0}]), 100, omega=4
    )
    add_log_time_decay(optimizer, 100)  # a second call must not count steps twice
    decayed.grad, spared.grad = torch.zeros(1), torch.zeros(1)
    optimizer.step()
    assert (decayed.item(), spared.item(), optimizer.param_groups[0]["decay_step"]) == (pytest.approx(0.6), 1, 1)


@given(st.floats(0, 1, width=32))
def test_the_inline_power(exponent):
    base = torch.logspace(0, 7, 2000)
    torch.testing.assert_close(inline_power(base, exponent).double(), base.double() ** exponent, rtol=2e-6, atol=0)


@pytest.mark.parametrize("p", [0.3, 0.03, 0.003])
def test_tau_recovers_a_planted_gradient_probability(p):
    """Gradients of ±1 with probability p give v = p, so τ = p/(1 + √p) and τ̃ = p/(1 + √p − p).

    That lies between 0.8·p and p. The 10% allows for v's bias when few gradients are in its window.
    """
    weight, generator = torch.nn.Parameter(torch.zeros(500)), torch.Generator().manual_seed(1)
    optimizer = create_optimizer("dana-star", [weight], lr=0, omega=0, fused=False)
    for _ in range(round(max(2000, 30 / p))):
        weight.grad = (torch.rand(500, generator=generator) < p) * torch.randn(500, generator=generator).sign()
        optimizer.step()
    (view,) = preview(optimizer, optimizer.param_groups[0], weight)
    assert view.direction.frequency.mean().item() == pytest.approx(p / (1 + p**0.5 - p), rel=0.1)


@pytest.mark.parametrize(
    ("schedule", "expected"),
    [
        ("cosine", {0: 0.01, 10: 0.505, 20: 1, 265: 0.1 + 0.45 * (1 + 0.5**0.5), 510: 0.55, 1000: 0.1}),
        ("linear", {20: 1, 265: 0.775, 1000: 0.1}),
        ("wsd", {10: 0.505, 800: 1, 900: 0.55, 1000: 0.1}),
        ("constant", {0: 0.01, 20: 1, 1000: 1}),
    ],
)
def test_learning_rate_schedules(schedule, expected):
    factors = {t: lr_factor(t, 1000, schedule=schedule, warmup_steps=20, final=0.1, cooldown=0.2) for t in expected}
    assert factors == pytest.approx(expected)
