"""ADanaW and MuonDanaW against a naive version of their rule, and against torch's own. Needs torch alone."""

import copy
import inspect
import math
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import torch
from torch import nn
from torch.optim import lr_scheduler as schedulers

from lit_adana.errors import InputError
from lit_adana.optim import ADana, ADanaW, MuonDanaW, create_optimizer, single_file, statistics

pytestmark = pytest.mark.filterwarnings("error::UserWarning:lit_adana")
needs_muon = pytest.mark.skipif(not hasattr(torch.optim, "Muon"), reason="torch has Muon from 2.9 on")
PAIRS = [(ADanaW, "AdamW"), pytest.param(MuonDanaW, "Muon", marks=needs_muon)]
BETA1, EXPONENT = 0.75, 0.6


def naive_adanaw(theta, grads, rates, weight_decay, betas=(0.9, 0.999), eps=1e-8, maximize=False):
    beta, b, m, v = min(betas[0], BETA1), 0, 0, 0
    for t, (g, lr) in enumerate(zip(-grads if maximize else grads, rates, strict=True)):
        rho, alpha = 8 / (8 + t), (1 + t) ** 0.15 - 1
        b, m, v = beta * b + (1 - beta) * g, m + rho * (g - m), v + rho * (g * g - v)
        v = np.maximum(v, (1 - betas[1]) * g * g)
        u = (b / (1 - beta ** (t + 1)) + alpha * m) / (np.sqrt(v) + eps)
        theta = (1 - lr * weight_decay) * theta - lr * u / (1 + alpha) ** EXPONENT
    return theta


def naive_muon_danaw(theta, grads, rates, weight_decay, momentum=0.95, nesterov=True, **options):
    (a, b, c), (rows, columns) = options.get("ns_coefficients", (3.4445, -4.775, 2.0315)), theta.shape
    scales = {"match_rms_adamw": 0.2 * max(rows, columns) ** 0.5, "spectral_unclamped": (rows / columns) ** 0.5}
    scale = scales.get(options.get("adjust_lr_fn"), max(rows / columns, 1) ** 0.5)
    buffer = m = 0
    for t, (g, lr) in enumerate(zip(grads, rates, strict=True)):
        buffer = momentum * buffer + (1 - momentum) * g
        left, s, right = np.linalg.svd(momentum * buffer + (1 - momentum) * g if nesterov else buffer, False)
        s = s / max(np.linalg.norm(s), options.get("eps", 1e-7))
        for _ in range(options.get("ns_steps", 5)):
            s = a * s + b * s**3 + c * s**5
        o, alpha = scale * (left * s) @ right, (1 + t) ** 0.15 - 1
        m = m + 8 / (8 + t) * (o - m)
        theta = (1 - lr * weight_decay) * theta - lr * (o + alpha * m) / (1 + alpha) ** EXPONENT
    return theta


def stepped(build, theta, grads, rates):
    optimizer = build([weight := nn.Parameter(torch.tensor(theta))])
    for grad, lr in zip(grads, rates, strict=True):
        weight.grad, optimizer.param_groups[0]["lr"] = torch.tensor(grad), lr
        optimizer.step()
    return weight.detach().numpy()


def problem(shape):
    rng = np.random.default_rng(0)
    return rng.normal(size=shape), rng.normal(0.2, size=(60, *shape)), rng.uniform(0, 0.05, 60).tolist()


@pytest.mark.parametrize("shape", [(12, 4), (5, 7)])
@pytest.mark.parametrize(
    ("kind", "naive", "options"),
    [
        (ADanaW, naive_adanaw, {}),
        (ADanaW, naive_adanaw, {"betas": (0.4, 0.9), "eps": 0.1}),
        (ADanaW, naive_adanaw, {"betas": (0.9, 0.5)}),  # from the ninth step on, the floor acts
        (ADanaW, naive_adanaw, {"betas": (0.0, 0.0), "eps": 0}),
        (ADanaW, naive_adanaw, {"maximize": True}),
        (MuonDanaW, naive_muon_danaw, {"adjust_lr_fn": "spectral_unclamped"}),
        (MuonDanaW, naive_muon_danaw, {}),
        (MuonDanaW, naive_muon_danaw, {"momentum": 0.8, "adjust_lr_fn": "match_rms_adamw"}),
        (MuonDanaW, naive_muon_danaw, {"nesterov": False, "ns_steps": 4, "ns_coefficients": (2, -1.5, 0.5), "eps": 3}),
    ],
)
def test_the_class_and_the_single_file_are_the_naive_rule(kind, naive, options, shape):
    theta, grads, rates = problem(shape)
    builds = [lambda params: kind(params, weight_decay=0.3, fused=False, **options)]
    if options.keys() <= inspect.signature(plain := getattr(single_file, kind.__name__)).parameters.keys():
        builds.append(lambda params: plain(params, weight_decay=0.3, **options))
    for build in builds:
        found = stepped(build, theta, grads, rates)
        np.testing.assert_allclose(found, naive(theta, grads, rates, 0.3, **options), rtol=0, atol=1e-10)


@pytest.mark.parametrize("role", ["mlp", "head"])
@pytest.mark.parametrize("decay", [{"weight_decay": 0.4}, {"omega": 0.4 * 0.05 * 60}])
def test_the_trainers_names_are_the_same_rule(role, decay):
    def made(name):
        return lambda params: create_optimizer(
            name, [{"params": params, "role": role}], lr=0.05, total_steps=60, fused=False, **decay
        )

    theta, grads, rates = problem((12, 4))
    rates[0] = 0.05  # the peak, which the paper's decay follows
    adanaw = naive_adanaw(theta, grads, rates, 0.4)
    muon = naive_muon_danaw(theta, grads, rates, 0.4, adjust_lr_fn="match_rms_adamw") if role == "mlp" else adanaw
    for name, expected in (("adanaw", adanaw), ("muon-danaw", muon)):
        np.testing.assert_allclose(stepped(made(name), theta, grads, rates), expected, rtol=0, atol=1e-10)


def test_the_single_file_is_short_and_needs_torch_alone(tmp_path):
    text = Path(single_file.__file__).read_text()
    (tmp_path / "copied.py").write_text(text)
    subprocess.run(
        [sys.executable, "-c", "import sys; sys.modules['lit_adana'] = None; import copied"], cwd=tmp_path, check=True
    )
    assert len(text.splitlines()) < 200


def new_model(dtype=torch.float32):
    torch.manual_seed(0)
    return nn.Sequential(nn.Linear(6, 16, bias=False), nn.Tanh(), nn.Linear(16, 4, bias=False)).to(dtype)


def train(model, optimizer, seeds, scheduler=None):
    for seed in seeds:
        x = torch.randn(16, 6, generator=torch.Generator().manual_seed(seed)).to(model[0].weight)
        optimizer.zero_grad()
        (model(x) - x[:, :4]).square().mean().backward()
        optimizer.step()
        if scheduler:
            scheduler.step()
    return nn.utils.parameters_to_vector(model.parameters()).detach()


@pytest.mark.parametrize(("ours", "theirs"), PAIRS)
def test_it_has_torchs_arguments_and_its_first_step_is_torchs(ours, theirs):
    theirs = getattr(torch.optim, theirs)
    wanted, offered = (inspect.signature(kind).parameters for kind in (theirs, ours))
    assert list(wanted) == list(offered)[: len(wanted)]
    assert all(offered[name].default == wanted[name].default for name in wanted)
    start = train(new_model(), None, [])
    own = train(model := new_model(), ours(model.parameters(), 0.1, fused=False), [0]) - start
    rivals = train(model := new_model(), theirs(model.parameters(), 0.1), [0]) - start
    assert (own - rivals).norm() < (1e-5 if ours is ADanaW else 0.05) * rivals.norm()  # Muon's is in bfloat16


@needs_muon
def test_muon_danaw_without_its_long_momentum_goes_on_as_muon_would():
    train(model := new_model(), muon := torch.optim.Muon(model.parameters(), 0.05, momentum=0.9), range(20))
    ours = MuonDanaW((twin := copy.deepcopy(model)).parameters(), kappa=1, fused=False)
    ours.load_state_dict(muon.state_dict())
    start = train(model, None, [])
    own, rivals = train(twin, ours, [20]) - start, train(model, muon, [20]) - start
    assert (own - rivals).norm() < 0.05 * rivals.norm()


@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16])
@pytest.mark.parametrize(("ours", "theirs"), PAIRS)
def test_one_script_switches_and_restarts_any_number_of_times(ours, theirs, dtype):
    def start(model, saved):
        optimizer = ours(model.parameters(), lr=0.01, fused=False)
        optimizer.load_state_dict(copy.deepcopy(saved))
        return optimizer

    train(model := new_model(dtype), rival := getattr(torch.optim, theirs)(model.parameters(), lr=0.01), range(5))
    twin, unbroken, saved = copy.deepcopy(model), start(model, rival.state_dict()), rival.state_dict()
    for seeds in (range(5, 8), range(8, 11), range(11, 14)):
        restarted = start(twin, saved)
        assert torch.equal(train(twin, restarted, seeds), train(model, unbroken, seeds))
        saved = restarted.state_dict()


@pytest.mark.parametrize("kind", [ADanaW, MuonDanaW])
@pytest.mark.parametrize(
    "scheduler",
    [
        lambda optimizer: schedulers.OneCycleLR(optimizer, 0.05, total_steps=41),
        lambda optimizer: schedulers.CyclicLR(optimizer, 1e-4, 0.05, 10),
        lambda optimizer: schedulers.LambdaLR(optimizer, lambda t: 3 * t),
    ],
)
def test_any_scheduler_and_a_later_group_train_with_no_warning(kind, scheduler):
    model = new_model()
    optimizer, first = kind([{"params": [model[2].weight], "lr_scale": 0.1}], fused=False), model[0].weight.clone()
    train(model, optimizer, range(40), scheduler(optimizer))
    optimizer.add_param_group({"params": [model[0].weight], "lr": 0.3})
    train(model, optimizer, range(3))
    assert [state["step"] for state in optimizer.state.values()] == [43, 3] and not torch.equal(model[0].weight, first)


def test_what_cannot_be_honoured_is_refused():
    params = list(new_model().parameters())
    for option in ("amsgrad", "capturable", "differentiable"):
        with pytest.raises(InputError, match=f"{option}=True"):
            ADanaW(params, **{option: True})
    for faulty in ({"weight_decay": -1}, {"ns_steps": -1}, {"ns_coefficients": (1, 2)}, {"adjust_lr_fn": "rms"}):
        with pytest.raises(InputError, match=next(iter(faulty))):
            MuonDanaW(params, **faulty)
    with pytest.raises(InputError, match=r'2D parameters.*create_optimizer\("muon-danaw", model\)'):
        MuonDanaW([nn.Parameter(torch.ones(3))])
    with pytest.raises(InputError, match="Give one"):
        create_optimizer("adanaw", params, lr=1e-3, total_steps=100, omega=1, weight_decay=0.1)


def test_another_kind_of_state_is_refused():
    def state_of(kind, **options):
        train(model := new_model(), optimizer := kind(model.parameters(), lr=0.01, **options), range(2))
        return optimizer.state_dict()

    params, plain = list(new_model().parameters()), {"fused": False}
    others = [state_of(torch.optim.AdamW, amsgrad=True), state_of(torch.optim.SGD, momentum=0.9)]
    for saved in [*others, state_of(ADana, omega=0, **plain), state_of(MuonDanaW, **plain)]:
        with pytest.raises(InputError):
            ADanaW(params).load_state_dict(saved)
    with pytest.raises(InputError, match="another kind"):
        ADana(params, omega=0).load_state_dict(state_of(ADanaW, **plain))


def test_statistics_give_the_decay_the_momentum_and_the_update():
    optimizer = ADanaW((model := new_model(torch.float64)).parameters(), 0.02, weight_decay=0.5, fused=False)
    before = train(model, optimizer, range(5))
    change, numbers = train(model, optimizer, [5]) - before, statistics(optimizer)
    momentum = math.hypot(*(state["long_avg"].norm() for state in optimizer.state.values()))
    found = [numbers[tag] for tag in ("updates/decay", "updates/update_norm/all", "snr/m_norm/all", "snr/schedule")]
    assert found == pytest.approx([0.01, change.norm().item(), momentum, 6**0.15 - 1], rel=1e-5)
