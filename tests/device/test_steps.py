"""Every optimizer's steps on the device, against the plain step in float64 on the CPU."""

import functools
from contextlib import ExitStack, contextmanager

import pytest
import torch
from torch import nn

from benchmarks.tensor_cores import imitated_tensor_cores
from lit_adana.compat.torch_versions import tf32_products
from lit_adana.optim import ADanaW, MuonDanaW, clipped_gradients, create_optimizer, optimizer_names
from lit_adana.optim.registry import default_options
from lit_adana.optim.step.fused import is_compiled

SHAPES = {"attention": (24, 24), "mlp": (48, 16), "head": (70, 64), "norm": (16,)}  # the head has a launch of its own
STEPS = 12  # past SOAP's first refresh
TORCHS_OWN = ("adamw", "adamw-dw", "sgd", "sgd-momentum")
SOME = ["adana", "adanaw", "adamw", "muon", "soap-dana"]
CASES = [(name, False) for name in optimizer_names()]
# On a CPU, each kernel takes seconds to compile.
CASES += [
    pytest.param(name, True, marks=[] if name in ("adana", "adamw") else [pytest.mark.slow])
    for name in optimizer_names()
    if "fused" in default_options(name)
]


def build(name, device, dtype, fused=False):
    generator = torch.Generator().manual_seed(0)
    groups = [
        {"params": [nn.Parameter(torch.randn(shape, generator=generator).bfloat16().to(device, dtype))], "role": role}
        for role, shape in SHAPES.items()
    ]
    options = {"fused": fused} if "fused" in default_options(name) else {}
    return create_optimizer(name, groups, lr=0.05, total_steps=1000, **options)


def parameters(optimizer):
    return [param for group in optimizer.param_groups for param in group["params"]]


def give_gradients(optimizer, step, scale=1.0):
    generator = torch.Generator().manual_seed(100 + step)
    for param in parameters(optimizer):
        param.grad = scale * torch.randn(param.shape, generator=generator).bfloat16().to(param)


def on_host(optimizer):
    return [param.detach().to("cpu", torch.float64, copy=True) for param in parameters(optimizer)]


def trained(optimizer):
    for step in range(STEPS):
        give_gradients(optimizer, step)
        optimizer.step()
    return on_host(optimizer)


@functools.cache
def exactly(name):
    optimizer = build(name, "cpu", torch.float64)
    return on_host(optimizer), trained(optimizer)


def assert_near(name, found, start, exact, roundings=0):
    """As a share of the way that the exact steps went, plus what rounding each parameter to bfloat16 can add."""
    for role, own, before, after in zip(SHAPES, found, start, exact, strict=True):
        # Muon's fifteen products round their factors to 10 bits on a GPU. Every other step has float32's 23.
        share = 2e-2 if "muon" in name and role in ("attention", "mlp") else 5e-4
        allowed = share * (after - before).norm() + roundings * 2**-8 * after.norm()
        assert (own - after).norm() <= allowed, role


@contextmanager
def tensor_cores(device, allowed):
    """As the user's script may have set them. A CPU imitates their rounding."""
    with ExitStack() as stack:
        stack.enter_context(tf32_products(allowed=allowed))
        if allowed and device == "cpu":
            stack.enter_context(imitated_tensor_cores())
        yield


@pytest.mark.filterwarnings("ignore:torch's own step rounds")
@pytest.mark.parametrize("dtype", [torch.float32, torch.bfloat16], ids=["float32", "bfloat16"])
@pytest.mark.parametrize(("name", "fused"), CASES)
def test_the_steps_are_those_of_float64(device, name, fused, dtype):
    # torch's own steps round the decay the same way each time, so those errors add up. Ours round the result once.
    roundings = 0 if dtype == torch.float32 else STEPS if name in TORCHS_OWN else 1
    for tf32 in (False,) if fused and device == "cpu" else (False, True):  # the imitation cannot be compiled
        with tensor_cores(device, tf32):
            assert_near(name, trained(build(name, device, dtype, fused)), *exactly(name), roundings)
    assert is_compiled(torch.device(device))


@pytest.mark.parametrize("kind", [ADanaW, MuonDanaW])
def test_the_drop_ins_with_torchs_arguments(device, kind):
    def run(device, dtype, fused):
        matrices = parameters(build("sgd", device, dtype))[:3]
        return on_host(optimizer := kind(matrices, lr=0.05, weight_decay=0.1, fused=fused)), trained(optimizer)

    (start, exact), (_, found) = run("cpu", torch.float64, False), run(device, torch.float32, device != "cpu")
    share = 5e-4 if kind is ADanaW else 0.1  # the second orthogonalises in bfloat16, with 8 bits
    assert all(
        (own - end).norm() < share * (end - before).norm() for own, before, end in zip(found, start, exact, strict=True)
    )


@pytest.mark.parametrize("name", ["soap", "soap-dana", "soap-muon"])
def test_soap_takes_no_step_in_directions_without_gradient(device, name):
    left, right = (torch.randint(1, 99, (64,), generator=torch.Generator().manual_seed(seed)) for seed in (0, 1))
    grad = torch.outer(left, right).double()

    def moved(device, dtype):
        weight = nn.Parameter(torch.zeros(64, 64, device=device, dtype=dtype))
        optimizer = create_optimizer(name, [{"params": [weight], "role": "mlp"}], lr=1.0, omega=0, fused=False)
        for _ in range(25):
            weight.grad = grad.to(weight)
            optimizer.step()
        return weight.norm().item()

    # A full step in all 64 × 64 directions is 64 times the true one. float32's own rounding leaves a thirtieth of it.
    with tensor_cores(device, allowed=True):
        assert moved(device, torch.float32) < 4 * moved("cpu", torch.float64)


@pytest.mark.parametrize("name", SOME)
def test_clipping_is_torchs_in_float64(device, name):
    ours, exact = (
        build(name, device, torch.float32, device != "cpu" or name == "adamw"),
        build(name, "cpu", torch.float64),
    )
    start = on_host(exact)
    for step in range(6):
        for optimizer in (ours, exact):
            give_gradients(optimizer, step, scale=4.0 ** (step - 4))  # Adam would not notice a constant factor
        with clipped_gradients(ours, 1.0) as norm:
            ours.step()
        assert norm.item() == pytest.approx(nn.utils.clip_grad_norm_(parameters(exact), 1.0).item(), rel=1e-5)
        exact.step()
    assert_near(name, on_host(ours), start, on_host(exact))


@pytest.mark.parametrize("name", SOME)
def test_a_step_that_a_grad_scaler_skips_leaves_no_trace(device, name):
    optimizer, scaler = (
        build(name, device, torch.float32, device != "cpu" or name == "adamw"),
        torch.amp.GradScaler(device, 1024.0),
    )
    scaler.scale(torch.zeros((), device=device))
    for step in [0, 1, None, *range(2, STEPS)]:
        give_gradients(optimizer, step or 0, scaler.get_scale())
        if step is None:
            parameters(optimizer)[0].grad[0, 0] = torch.inf
        scaler.step(optimizer)
        scaler.update()
    assert scaler.get_scale() == 512
    assert_near(name, on_host(optimizer), *exactly(name))
