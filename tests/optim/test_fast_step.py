"""The fast step, with its packs of small tensors, gives what the plain one gives a tensor at a time."""

import copy
import io
import pickle
import random
import weakref

import pytest
import torch
from torch import nn

from lit_adana.optim import ADana, ADanaW, MuonDanaW, create_optimizer, optimizer_names
from lit_adana.optim.registry import default_options
from lit_adana.optim.step import fused, packs

NAMES = [name for name in optimizer_names() if "fused" in default_options(name) and not name.startswith("adamw")]
SHAPES = [(), (1,), (0, 3), (5,), (7,), (4, 6), (4, 6), (6, 4), (3, 3), (9, 11)]


@pytest.fixture(autouse=True)
def small_limits(monkeypatch):
    """So that a few tiny tensors make several packs, and some go alone."""
    monkeypatch.setitem(packs.LIMITS, "cpu", packs.Limits(tensor=30, pack=60))
    monkeypatch.setitem(fused._EAGER_LENGTHS, "cpu", 37)


@pytest.fixture
def uncompiled(monkeypatch):
    """As without a compiler, since each kernel takes seconds."""
    monkeypatch.setattr(fused, "_kernel", lambda *_: None)


def params_of(optimizer):
    return [param for group in optimizer.param_groups for param in group["params"]]


def meddle(optimizer, rng):
    """What scripts do between steps."""
    param = rng.choice(params_of(optimizer))
    state, deed = optimizer.state.get(param, {}), rng.randrange(8)
    averages = [name for name, value in state.items() if torch.is_tensor(value) and value.shape == param.shape]
    averages = [name for name in averages if name in ("m", "v", "short", "tau", "exp_avg", "exp_avg_sq", "long_avg")]
    if deed == 0:
        param.data = param.data * 0.5
    elif deed == 1 and averages:
        name = rng.choice(averages)
        state[name] = state[name] * 0.5
    elif deed == 2 and averages:
        for name in averages:
            state[name].data = state[name].data.clone()
    elif deed == 3 and averages:
        state[rng.choice(averages)].mul_(0.5)
    elif deed == 4:
        optimizer.state.pop(param, None)
    elif deed == 5:
        optimizer.load_state_dict(copy.deepcopy(optimizer.state_dict()))
    elif deed == 6 and param.ndim == 2:
        param.data = param.data.t().contiguous().t()
    elif deed == 7 and state:
        state["step"] += 2


def trained(name, seed, is_fused, dtype=torch.float64):
    rng, generator = random.Random(seed), torch.Generator().manual_seed(seed)

    def group():
        shapes = rng.choices(SHAPES, k=rng.randint(1, 9))
        values = [torch.randn(shape, generator=generator).to(dtype) for shape in shapes]
        return {"params": list(map(nn.Parameter, values)), "role": rng.choice(["mlp", "embedding"])}

    options = {"bfloat16": False} if "bfloat16" in default_options(name) else {}
    optimizer = create_optimizer(name, [group(), group()], lr=0.01, total_steps=1000, fused=is_fused, **options)
    for step in range(12):
        if step == 6:
            optimizer.add_param_group(group())
        missing = rng.choice([0, 0, 0.3])
        for param in params_of(optimizer):
            grad = torch.randn(param.shape, generator=generator).to(dtype)
            param.grad = None if rng.random() < missing else grad
        optimizer.step()
        if rng.random() < 0.6:
            meddle(optimizer, rng)
    states = [dict(optimizer.state.get(param, {})) for param in params_of(optimizer)]
    return [param.detach() for param in params_of(optimizer)], states


@pytest.mark.parametrize("name", NAMES)
def test_every_optimizer_over_shapes_groups_missing_gradients_and_meddling(name, uncompiled):
    for seed in range(4):
        torch.testing.assert_close(trained(name, seed, True), trained(name, seed, False), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("name", ["adanaw", "muon-dana"])
def test_sixteen_bit_parameters(name, uncompiled):
    for seed in range(4):
        torch.testing.assert_close(*(trained(name, seed, each, torch.bfloat16) for each in (True, False)))


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[] if name == "adana" else pytest.mark.slow) for name in NAMES]
)
def test_the_compiled_kernel_is_built_once_whatever_the_shapes(name):
    graphs = torch._dynamo.utils.counters["stats"]["unique_graphs"]
    for seed in range(4):
        found, plain = (trained(name, seed, each, torch.float32)[0] for each in (True, False))
        torch.testing.assert_close(found, plain, rtol=1e-3, atol=1e-4)
    assert torch._dynamo.utils.counters["stats"]["unique_graphs"] - graphs <= 2  # a matrix method has two rules


def stepped(kind=ADanaW, count=6, steps=3, **options):
    torch.manual_seed(0)
    optimizer = kind([nn.Parameter(torch.randn(2, 5)) for _ in range(count)], **options)
    go_on(optimizer, range(steps))
    return optimizer


def go_on(optimizer, steps):
    for step in steps:
        generator = torch.Generator().manual_seed(step)
        for index, param in enumerate(params_of(optimizer)):
            grad = torch.randn(param.shape, generator=generator)
            param.grad = None if (index, step % 3) == (2, 0) else grad
        optimizer.step()


def test_calls_and_scratch_do_not_grow_with_the_tensors(uncompiled, monkeypatch):
    calls = []
    monkeypatch.setattr(fused, "_in_slices", lambda rule, param, *_: calls.append(len(param)))
    optimizer = ADanaW([nn.Parameter(torch.ones(2, 5)) for _ in range(60)])
    go_on(optimizer, [1])
    assert calls == [60] * 10 and [len(flat) for flat, _ in optimizer._scratch._kept.values()] == [60, 60]


def test_a_saved_tensor_does_not_carry_its_pack_and_a_moved_state_frees_it(uncompiled):
    optimizer = stepped()
    for state in (optimizer.state_dict()["state"], pickle.loads(pickle.dumps(optimizer)).state):
        assert all(value.untyped_storage().nbytes() == value.nbytes for own in state.values() for value in own.values())
    pack = weakref.ref(optimizer.state[params_of(optimizer)[0]]["exp_avg"].untyped_storage())
    assert pack().nbytes() == 60 * 4
    del state
    for own in optimizer.state.values():
        own["exp_avg"].data = own["exp_avg"].data.clone()
    assert pack() is None


def test_parameters_that_share_memory_each_get_their_step(uncompiled):
    def result(is_fused):
        shared = torch.ones(12)
        go_on(ADanaW([nn.Parameter(shared[:8]), nn.Parameter(shared[4:])], fused=is_fused), range(3))
        return shared

    assert torch.equal(result(True), result(False))


def test_a_misaligned_tensor_is_updated_through_a_copy():
    def kernel_of_torch_2_7(param, grad, state, packed):
        for each in (param, *state):
            (each.clone() if each.data_ptr() % 16 else each).add_(1)

    param, average = torch.zeros(9)[1:], torch.zeros(9)[1:]
    fused._aligned(kernel_of_torch_2_7, param, param, [average], None)
    assert param.tolist() == average.tolist() == [1] * 8


NARROW = {"state_dtype": torch.bfloat16}
KINDS = [(ADanaW, {}), (MuonDanaW, {}), (ADana, {"total_steps": 100})]


@pytest.mark.parametrize(("kind", "options"), KINDS)
def test_a_bfloat16_state_resumes_bit_for_bit_and_leaves_the_random_numbers_alone(kind, options, uncompiled):
    unbroken, stopped = (stepped(kind, steps=steps, **options, **NARROW) for steps in (9, 4))
    torch.save(stopped.state_dict(), file := io.BytesIO())
    resumed = kind([nn.Parameter(param.detach().clone()) for param in params_of(stopped)], **options, **NARROW)
    resumed.load_state_dict(torch.load(io.BytesIO(file.getvalue())))
    before = torch.get_rng_state()
    go_on(resumed, range(4, 9))
    assert torch.equal(before, torch.get_rng_state())
    torch.testing.assert_close(resumed.state_dict()["state"], unbroken.state_dict()["state"], rtol=0, atol=0)
    torch.testing.assert_close(params_of(resumed), params_of(unbroken), rtol=0, atol=0)


@pytest.mark.parametrize(("kind", "options"), KINDS)
@pytest.mark.parametrize(("saved", "loading", "dtype"), [({}, NARROW, torch.bfloat16), (NARROW, {}, torch.float32)])
def test_a_state_loads_into_the_other_precision(kind, options, saved, loading, dtype, uncompiled):
    source, target = stepped(kind, **options, **saved), stepped(kind, steps=0, **options, **loading)
    target.load_state_dict(source.state_dict())
    for new in target.state_dict()["state"].values():
        assert {value.dtype for value in new.values() if torch.is_tensor(value) and value.ndim} == {dtype}
    torch.testing.assert_close(
        target.state_dict()["state"], source.state_dict()["state"], rtol=2**-8, atol=0, check_dtype=False
    )
    go_on(target, [3])
    assert {value.dtype for own in target.state.values() for value in own.values() if getattr(value, "ndim", 0)} == {
        dtype
    }


@pytest.mark.parametrize("is_compiled", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_an_average_that_moves_by_less_than_bfloat16_shows_follows_its_closed_form(is_compiled):
    weight, start, steps = nn.Parameter(torch.zeros(4096)), 10_000, 500
    optimizer = ADana([weight], omega=0, fused=is_compiled, **NARROW)
    optimizer.state[weight] = {"step": start, "m": torch.ones(4096), "v": torch.ones(4096)}
    left = 1.0
    for t in range(start, start + steps):
        weight.grad = torch.zeros(4096)
        optimizer.step()
        left *= t / (8 + t)
    m, v = (optimizer.state[weight][name].float() for name in "mv")
    assert [m.mean().item(), v.mean().item()] == pytest.approx([left, left], rel=2e-3)
    # Each step's rounding is a coin of its own, with a variance of at most ρ·m times the spacing of 2⁻⁸.
    assert 0.5 < m.var() / (2**-8 * (1 - left) * left) < 1.2 and abs(torch.corrcoef(torch.stack([m, v]))[0, 1]) < 0.06


def test_another_state_dtype_is_refused():
    with pytest.raises(ValueError, match="state_dtype"):
        ADanaW([nn.Parameter(torch.ones(1))], state_dtype=torch.float16)
