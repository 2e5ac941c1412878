"""SOAP and ADana in its basis, against a naive version, closed forms and awkward gradients."""

import numpy as np
import pytest
import torch
from torch import nn

from lit_adana.data.datamodule import TokenData
from lit_adana.errors import InputError
from lit_adana.models import Transformer, architecture
from lit_adana.optim import SoapDana, create_optimizer, parameter_groups
from lit_adana.optim.diagnostics.inspection import state_bytes
from lit_adana.optim.groups.roles import BLOCK_ROLES

NAMES = ["soap", "soap-dw", "soap-dana"]
LR, STEPS = 0.02, 200


def path(name, start, grads, **options):
    """The matrix after each gradient. `start` may be a list of matrices, each with its own gradients."""
    starts, gradients = (start, grads) if isinstance(start, list) else ([start], [grads])
    params = [nn.Parameter(matrix.clone()) for matrix in starts]
    group = {"params": params, "role": options.pop("role", "mlp")} | options.pop("group", {})
    options = {"omega": 4} | options
    optimizer = create_optimizer(name, [group], lr=LR, total_steps=STEPS, fused=False, **options)
    history = []
    for step in zip(*gradients, strict=True):
        for param, grad in zip(params, step, strict=True):
            param.grad = grad.clone()
        optimizer.step()
        history.append(torch.stack([param.detach().clone() for param in params]))
    return torch.stack(history) if isinstance(start, list) else torch.stack(history)[:, 0]


def naive(name, theta, grads, rotate=(True, True)):
    """Written from the definition in numpy, with the first moment in the matrix's own basis."""
    theta, (first, *rest) = theta.numpy(), grads.numpy()
    covariances = [first @ first.T, first.T @ first]
    bases = [np.linalg.eigh(c)[1][:, ::-1] if on else np.eye(len(c)) for c, on in zip(covariances, rotate, strict=True)]
    m, v, history = 0 * theta, 0 * theta, [theta]
    for t, g in enumerate(rest):
        left, right = bases
        rotated = left.T @ g @ right
        if name == "soap-dana":
            rho = 8 / (8 + t)
            m, v = m + rho * (g - m), v + rho * (rotated**2 - v)
            u = (rotated + (1 + t) ** 0.15 * left.T @ m @ right) / (np.sqrt(v) + 1e-8)
        else:
            m, v = 0.95 * m + 0.05 * g, 0.99 * v + 0.01 * rotated**2
            u = left.T @ m @ right / (1 - 0.95 ** (t + 1)) / (np.sqrt(v / (1 - 0.99 ** (t + 1))) + 1e-8)
        decay = 4 / STEPS if name == "soap" else 4 / (STEPS / 10 + t)
        theta = (1 - decay) * theta - LR * left @ u @ right.T
        so_far = np.stack([first, *rest[: t + 1]])
        weights, transposed = 0.95 ** np.arange(t + 2)[::-1], so_far.transpose(0, 2, 1)
        covariances = [np.average(squares, 0, weights) for squares in (so_far @ transposed, transposed @ so_far)]
        for axis in (0, 1):
            if (t + 1) % 10 == 0 and rotate[axis]:
                order = np.argsort(-np.diag(bases[axis].T @ covariances[axis] @ bases[axis]))
                v = v.take(order, axis)
                bases[axis] = np.linalg.qr(covariances[axis] @ bases[axis][:, order])[0]
        history.append(theta)
    return torch.from_numpy(np.stack(history))


def naive_soap_muon(theta, grads, refresh_every):
    """The Newton-Schulz steps act on the singular values, as a polynomial."""
    theta, buffer, v, bases, history = theta.numpy(), 0, 0, None, []
    for t, g in enumerate(grads.numpy()):
        buffer = 0.95 * buffer + g
        x, squares = g + 0.95 * buffer, [g @ g.T, g.T @ g]
        if bases is None:
            covariances, bases = squares, [np.linalg.eigh(c)[1][:, ::-1] for c in squares]
        else:
            rotated = bases[0].T @ x @ bases[1]
            v = v + 0.1 * (rotated**2 - v)
            x = bases[0] @ (rotated / (np.sqrt(v) + 1e-8)) @ bases[1].T
            covariances = [0.9 * old + 0.1 * new for old, new in zip(covariances, squares, strict=True)]
            for axis in (0, 1) if t % refresh_every == 0 else ():
                order = np.argsort(-np.diag(bases[axis].T @ covariances[axis] @ bases[axis]))
                v, bases[axis] = v.take(order, axis), np.linalg.qr(covariances[axis] @ bases[axis][:, order])[0]
        left, values, right = np.linalg.svd(x / np.linalg.norm(x), full_matrices=False)
        for _ in range(5):
            values = 3.4445 * values - 4.7750 * values**3 + 2.0315 * values**5
        theta = (1 - 4 / STEPS) * theta - LR * 0.2 * max(x.shape) ** 0.5 * (left * values) @ right
        history.append(theta)
    return torch.from_numpy(np.stack(history))


@pytest.mark.parametrize("refresh_every", [1, 10])
@pytest.mark.parametrize("shape", [(6, 6), (5, 6), (7, 6)])
def test_soap_muon_against_a_naive_version(shape, refresh_every):
    theta, grads = draw(*shape), draw(45, *shape)
    found = path("soap-muon", theta, grads, refresh_every=refresh_every)
    torch.testing.assert_close(found, naive_soap_muon(theta, grads, refresh_every), rtol=0, atol=1e-8)


def draw(*shape):
    return torch.randn(shape, dtype=torch.float64)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("shape", [(6, 6), (5, 6), (7, 6)])  # at most one null direction, so the bases are determined
def test_against_a_naive_version(name, shape):
    theta, grads = draw(*shape), draw(45, *shape)
    torch.testing.assert_close(path(name, theta, grads), naive(name, theta, grads), rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize(("shape", "rotate"), [((4, 9), (True, False)), ((9, 4), (False, True))])
def test_a_side_that_is_too_long_stays_unrotated(name, shape, rotate):
    theta, grads = draw(*shape), draw(25, *shape)
    found = path(name, theta, grads, max_rotated_side=8)
    torch.testing.assert_close(found, naive(name, theta, grads, rotate), rtol=0, atol=1e-8)


@pytest.mark.parametrize(("name", "plain"), [("soap", "adamw"), ("soap-dw", "adamw-dw"), ("soap-dana", "adana")])
def test_in_the_identity_basis_and_outside_the_blocks_they_are_the_plain_optimizers(name, plain):
    theta, grads = draw(4, 6), draw(25, 4, 6)
    expected = path(plain, theta, grads, **({} if plain == "adana" else {"betas": (0.95, 0.99)}))
    torch.testing.assert_close(path(name, theta, grads, max_rotated_side=0), expected, rtol=0, atol=1e-12)
    torch.testing.assert_close(path(name, theta, grads, role="head"), expected, rtol=0, atol=1e-12)
    assert (path(name, theta, grads) - expected).abs().max() > 0.01


@pytest.mark.parametrize("name", NAMES)
def test_a_rotated_problem_takes_the_rotated_path(name):
    theta, grads = draw(6, 6), draw(35, 6, 6)
    left, right = (torch.linalg.qr(draw(6, 6)).Q for _ in range(2))
    rotated = path(name, left @ theta @ right, left @ grads @ right)
    torch.testing.assert_close(rotated, left @ path(name, theta, grads) @ right, rtol=0, atol=1e-8)


@pytest.mark.parametrize("name", [*NAMES, "muon", "muon-dana", "soap-muon"])
def test_a_batch_of_equal_shapes_is_each_matrix_alone(name):
    thetas, grads = list(draw(3, 5, 6)), [draw(25, 5, 6) * scale for scale in (1, 100, 0.01)]
    alone = torch.stack([path(name, theta, own) for theta, own in zip(thetas, grads, strict=True)], dim=1)
    torch.testing.assert_close(path(name, thetas, grads), alone, rtol=0, atol=1e-9)
    experts = path(name, torch.stack(thetas), torch.stack(grads, dim=1), group={"stacked": True})
    torch.testing.assert_close(experts, alone, rtol=0, atol=1e-9)


@pytest.mark.parametrize("name", ["soap-dana", "muon"])
@pytest.mark.parametrize("axis", [0, 1])
def test_queries_keys_and_values_as_separate_matrices(name, axis):
    thetas, grads = list(draw(3, 4, 4)), list(draw(3, 15, 4, 4))
    fused = torch.cat(thetas, axis), torch.cat(grads, axis + 1)
    expected = torch.cat(path(name, thetas, grads).unbind(1), axis + 1)
    torch.testing.assert_close(path(name, *fused, role="attention", split_qkv=True), expected, rtol=0, atol=1e-9)
    whole = path(name, *fused, role="attention")
    assert (whole - expected).abs().max() > 0.01
    assert torch.equal(path(name, *fused, role="attention", split_qkv="false"), whole)  # as quoted in a config


def test_split_qkv_refuses_a_projection_that_is_not_in_thirds():
    for layer in ({"query_key_value": nn.Linear(4, 12)}, {"qkv_proj": nn.Linear(4, 8)}):
        with pytest.raises(InputError, match="three equal blocks"):
            SoapDana(nn.ModuleDict({"attn": nn.ModuleDict(layer)}), total_steps=100, split_qkv=True)


@pytest.mark.parametrize("name", NAMES)
def test_zero_gradients_leave_only_the_decay_and_learning_can_start_later(name):
    theta, grads = torch.ones(4, 6), torch.cat([torch.zeros(15, 4, 6), torch.ones(15, 4, 6)])
    found = path(name, theta, grads, omega=0)
    assert torch.equal(found[14], theta) and found.isfinite().all() and found[-1].mean() < 0.9


@pytest.mark.parametrize("name", NAMES)
@pytest.mark.parametrize("scale", [1e-30, 1.0, 1e18, 1e37])
def test_gradients_of_rank_one_and_of_any_size_give_bounded_steps_downhill(name, scale):
    grad = torch.randn(12, 1).clamp(-2, 2) @ torch.randn(1, 20).clamp(-2, 2)
    found = path(name, torch.zeros(12, 20), (scale * grad).expand(35, -1, -1), omega=0)
    assert found.diff(dim=0).square().mean(dim=(1, 2)).sqrt().max() < 5 * LR
    assert (found[-1].double() * grad).sum() < 0


@pytest.mark.parametrize("name", NAMES)
def test_huge_gradients_take_the_steps_of_ordinary_ones(name):
    theta, grads = torch.zeros(5, 5), torch.randn(8, 5, 5)
    grads /= grads.abs().amax(dim=(1, 2), keepdim=True)
    torch.testing.assert_close(path(name, theta, 1e30 * grads), path(name, theta, grads), rtol=0, atol=1e-4)


@pytest.mark.parametrize("bad_step", [0, 5])
def test_a_gradient_that_is_not_finite_reaches_the_matrix_and_raises_nothing(bad_step):
    grads = torch.randn(15, 4, 4)
    grads[bad_step:, 0, 0] = torch.inf
    assert path("soap-dana", torch.ones(4, 4), grads)[-1].isnan().all()


@pytest.mark.parametrize("name", [*NAMES, "muon-dana"])
def test_the_planned_state_is_the_real_state(name):
    shapes = [("attention", (12, 4)), ("mlp", (4, 20)), ("head", (9, 4))]
    groups = [{"params": [nn.Parameter(torch.ones(shape))], "role": role} for role, shape in shapes]
    options = {"total_steps": 1000, "split_qkv": True} | ({"max_rotated_side": 16} if "soap" in name else {})
    optimizer = create_optimizer(name, groups, lr=0.01, fused=False, **options)
    for group in groups:
        group["params"][0].grad = torch.randn_like(group["params"][0])
    optimizer.step()
    held = sum(value.nbytes for state in optimizer.state.values() for value in state.values() if torch.is_tensor(value))
    assert sum(state_bytes(name, shapes, **options)[:2]) == held


def trained_loss(name, data, seed):
    """After the recipe's warm-up and clipping, with our SOAP, with heavyball's, or with ours unrotated."""
    import heavyball

    model = Transformer(architecture("enoki", 2, head_dim=16, vocab_size=320), seed=seed)
    groups, steps, lr = parameter_groups(model), 600, 5e-3
    if name == "theirs":
        blocks, rest = (
            [p for g in groups if (g["role"] in BLOCK_ROLES) == side for p in g["params"]] for side in (True, False)
        )
        shared = {"lr": lr, "betas": (0.95, 0.99), "weight_decay": 0.0}
        soap = heavyball.SOAP(blocks, **shared, precondition_frequency=10, merge_dims=False)
        optimizers = [soap, torch.optim.AdamW(rest, **shared)]
    else:
        sides = {"max_rotated_side": 0} if name == "unrotated" else {}
        optimizers = [create_optimizer("soap", groups, lr=lr, omega=0, fused=False, **sides)]
    for t in range(steps):
        batch = torch.from_numpy(data.train_sequences.draw(range(16 * t, 16 * t + 16), f"train/{seed}"))
        model(batch[:, :-1], batch[:, 1:]).objective.backward()
        torch.nn.utils.clip_grad_norm_(model.parameters(), 0.5)
        for optimizer in optimizers:
            for group in optimizer.param_groups:
                group["lr"] = lr * min((t + 1) / 30, 1 - t / steps)
            with torch.compiler.set_stance("force_eager"):
                optimizer.step()
        model.zero_grad()
    batch = data.validation_set(512)[0]
    return model(batch[:, :-1], batch[:, 1:]).cross_entropy.item()


@pytest.mark.slow
def test_soap_ends_where_heavyballs_does():
    """The two start and refresh their bases differently, so no bound follows from rounding.

    The tests above hold the arithmetic to 1e-8. Here the mean losses must agree to a tenth of what the rotation gains.
    """
    data = TokenData("python-stdlib", seq_len=64, val_tokens=32_768)
    ours, theirs, unrotated = (
        np.mean([trained_loss(name, data, seed) for seed in range(4)]) for name in ("ours", "theirs", "unrotated")
    )
    assert abs(ours - theirs) < min(0.1 * (unrotated - theirs), 0.01)
