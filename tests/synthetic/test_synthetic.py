import numpy as np
import pytest
import torch

from lit_adana.optim import create_optimizer
from lit_adana.synthetic import sparse
from lit_adana.synthetic.ensemble import Ensemble
from lit_adana.synthetic.plrf import PLRF


def test_the_closed_form_risk_matches_monte_carlo():
    problem, theta, n = PLRF(0.8, 10, 40, eta=0.3, experts=3), torch.randn(3, 10, dtype=torch.float64), 200_000
    j = torch.arange(1, 41, dtype=torch.float64)
    x = torch.randn(n, 40, dtype=torch.float64) * j**-0.8
    experts = torch.multinomial(torch.tensor([1, 1 / 2, 1 / 3]), n, replacement=True)
    losses = 0.5 * (((x @ problem.w) * theta[experts]).sum(1) - x @ j**-0.3) ** 2
    assert abs(problem.risk(theta) - losses.mean()) < 3 * losses.std() / n**0.5


def test_sampled_gradients_average_to_the_risks_gradient():
    problem, theta = PLRF(0.8, 10, 40, experts=3), torch.randn(1, 3, 10, requires_grad=True)
    (exact,) = torch.autograd.grad(problem.risk(theta).sum(), theta)
    sampled = problem.gradient(theta.detach(), 400_000, torch.Generator().manual_seed(0))
    assert (sampled - exact).norm() < 0.02 * exact.norm()
    assert problem.gradient(theta.detach(), 1, torch.Generator()).any(dim=-1).sum() == 1


@pytest.mark.parametrize("name", ["sgd", "adamw", "dana-decaying", "dana-star-mk4"])
def test_an_ensemble_takes_the_optimizers_own_steps(name):
    settings = [{"lr": 0.1}, {"lr": 0.01} | ({"kappa": 0.3} if "dana" in name else {})]
    ensemble, grads = Ensemble.named(name, settings, (5,), 20), torch.randn(20, 2, 5)
    for grad in grads:
        ensemble.step(grad)
    for index, options in enumerate(settings):
        weight = torch.nn.Parameter(torch.zeros(5))
        eager = {} if name == "sgd" else {"fused": False}
        optimizer = create_optimizer(name, [{"params": [weight], "weight_decay": 0}], **options, **eager)
        for grad in grads:
            weight.grad = grad[index]
            optimizer.step()
        torch.testing.assert_close(ensemble.weights[index], weight.detach())


def test_dana_decaying_has_a_steeper_loss_exponent_than_sgd():
    problem, exponents = PLRF(1.0, 400, 1600), {}
    for name, options in (("sgd", {}), ("dana-decaying", {"kappa": 0.5, "alpha_scale": 1 / 8})):
        steps, (risk,) = problem.train(name, [{"lr": problem.default_lr(1), **options}], steps=5000)
        exponents[name] = -np.polyfit(np.log(steps[steps > 100]), np.log(risk[steps > 100]), 1)[0]
    print(exponents)
    assert exponents["sgd"] == pytest.approx(0.5, abs=0.1)  # theory: (2ρ + 2η − 1)/(2ρ)
    assert exponents["dana-decaying"] > exponents["sgd"] + 0.1


@pytest.mark.slow
def test_the_sparse_oracle():
    adam, mixed, both, star = (
        [sparse.summed_update(rule, p, 256) for p in (0.1, 0.001)] for rule in sparse.RULES.values()
    )
    beta1, beta2 = sparse.BETAS
    lone_gradient = (1 - beta1) / (1 - beta2) ** 0.5 / (1 - beta1 / beta2**0.5)  # a geometric series
    assert adam[1] == pytest.approx(lone_gradient, rel=0.1)
    assert both[1] / both[0] == pytest.approx(10, rel=0.3)  # 1/√p
    assert star[1] / star[0] == pytest.approx(1, abs=0.3)
    assert mixed[1] / mixed[0] > 3 * both[1] / both[0]
