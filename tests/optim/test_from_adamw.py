"""`from_adamw`, against its rule worked out by hand. Needs torch alone."""

import copy

import pytest
import torch
from torch import nn
from torch.optim import AdamW
from torch.optim import lr_scheduler as schedulers

from lit_adana.errors import InputError
from lit_adana.optim import ADana, ADanaW, add_log_time_decay, create_optimizer, from_adamw

T = 10_000
RATIO = 1.76 / (1 + T**0.15)
NAMES = ["adana", "dana-mk4", "dana-star", "dana-star-mk4"]

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
either_rule = pytest.mark.parametrize(("name", "ratio"), [(None, 1), ("adana", RATIO)])


def users(kind=AdamW, **options):
    weight, scale = nn.Parameter(torch.randn(4, 4) / 9), nn.Parameter(torch.ones(4))
    groups = [{"params": [weight], "name": "blocks"}, {"params": [scale], "lr": 6e-3, "weight_decay": 0.0}]
    return kind(groups, lr=3e-3, weight_decay=0.1, **options)


def steps(optimizer, count, scheduler=None):
    for _ in range(count):
        for group in optimizer.param_groups:
            group["params"][0].grad = torch.randn_like(group["params"][0])
        optimizer.step()
        scheduler and scheduler.step()


def column(optimizer, name):
    return [group[name] for group in optimizer.param_groups]


SCHEDULERS = {
    "none": lambda o: None,
    "lambda from 0": lambda o: schedulers.LambdaLR(o, lambda step: min(step / 100, 1)),
    "linear": lambda o: schedulers.LinearLR(o, 0.01, total_iters=100),
    "one cycle": lambda o: schedulers.OneCycleLR(o, [3e-3, 6e-3], total_steps=T),
    "cyclic": lambda o: schedulers.CyclicLR(o, 1e-5, [3e-3, 6e-3]),
}


@either_rule
@pytest.mark.parametrize("scheduler", SCHEDULERS)
@pytest.mark.parametrize("done", [0, 20])
def test_peaks_and_decay_under_any_scheduler(name, ratio, scheduler, done):
    adamw = users()
    steps(adamw, done, old := SCHEDULERS[scheduler](adamw))
    result = from_adamw(adamw, T, name, fused=False)
    assert column(result, "peak_lr") == pytest.approx([3e-3 * ratio, 6e-3 * ratio])
    assert column(result, "omega") == pytest.approx([0.5 * 0.1 * 3e-3 * T, 0])
    assert column(result, "lr") == pytest.approx([ratio * lr for lr in column(adamw, "lr")])
    assert result.param_groups[0]["name"] == "blocks" and (old is None) == (scheduler == "none")


def test_by_default_it_is_adanaw_at_adamws_settings_with_log_time_decay():
    weight, twin = (nn.Parameter(torch.ones(3, dtype=torch.float64)) for _ in range(2))
    options = {"lr": 3e-3, "betas": (0.6, 0.8), "eps": 0.01, "maximize": True}
    result = from_adamw(AdamW([weight], weight_decay=0.1, **options), T, fused=False)
    plain = ADanaW([twin], weight_decay=0, fused=False, **options)
    for t in range(60):
        weight.grad = twin.grad = torch.randn(3, dtype=torch.float64) ** 3
        twin.data *= 1 - 1.5 / (T / 10 + t)
        result.step(), plain.step()
    torch.testing.assert_close(weight, twin)


def run_in_order(order, scheduler, name, restart=False):
    torch.manual_seed(0)

    def made():
        adamw = users()
        if order == "before":
            made_first = scheduler(adamw)
            return from_adamw(adamw, T, name, fused=False), made_first
        result = from_adamw(adamw, T, name, fused=False)
        return result, scheduler(adamw if order == "after, for the AdamW" else result)

    optimizer, steering = made()
    steps(optimizer, 15, steering)
    if restart:
        with torch.random.fork_rng():
            saved, (optimizer, steering) = (optimizer, steering), made()
        optimizer.load_state_dict(saved[0].state_dict()), steering.load_state_dict(saved[1].state_dict())
        for new, old in zip(column(optimizer, "params"), column(saved[0], "params"), strict=True):
            new[0].data.copy_(old[0])
    steps(optimizer, 15, steering)
    return column(optimizer, "params"), column(optimizer, "lr")


STEERING = {
    "warm-up": lambda o: schedulers.LambdaLR(o, lambda step: min(step / 10, 1)),
    "cosine": lambda o: schedulers.CosineAnnealingLR(o, 40),
    "one cycle": lambda o: schedulers.OneCycleLR(o, 0.05, total_steps=40),
}


@pytest.mark.parametrize(
    ("name", "scheduler"), [*((None, each) for each in STEERING), ("adana", "warm-up"), ("adana", "cosine")]
)
@pytest.mark.parametrize("order", ["before", "after, for the AdamW"])
@pytest.mark.parametrize("restart", [False, True])
def test_the_order_of_the_scheduler_and_the_conversion_does_not_matter(name, scheduler, order, restart):
    expected = run_in_order("after, for the result", STEERING[scheduler], name)
    torch.testing.assert_close(run_in_order(order, STEERING[scheduler], name, restart), expected)


@either_rule
def test_a_scheduler_of_its_own_starts_from_the_peak_and_takes_over(name, ratio):
    adamw = users()
    old = STEERING["warm-up"](adamw)
    result = from_adamw(adamw, T, name, fused=False)
    steps(result, 20, schedulers.CosineAnnealingLR(result, 40))
    old.optimizer.param_groups[0]["lr"] = 1.0
    assert column(result, "lr") == pytest.approx([1.5e-3 * ratio, 3e-3 * ratio])


@either_rule
@pytest.mark.parametrize("way", ["from peak_lr", "in the AdamW"])
def test_the_decay_is_in_proportion_to_a_rate_that_the_loop_sets(name, ratio, way):
    made_with = 3e-3 if way == "from peak_lr" else 1e-5
    adamw = AdamW([weight := nn.Parameter(torch.ones(1, dtype=torch.float64))], made_with, weight_decay=0.1)
    result, expected = from_adamw(adamw, T, name, fused=False), 1.0
    for t, factor in enumerate([0.1, 0.5, 0.9, 0.5, 0.2, 0.1]):
        if way == "from peak_lr":
            result.param_groups[0]["lr"] = factor * result.param_groups[0]["peak_lr"]
        else:
            adamw.param_groups[0]["lr"] = factor * 3e-3
        weight.grad, expected = torch.zeros_like(weight), expected * (1 - factor * 1.5 / (T / 10 + t))
        result.step()
    assert (weight.item(), *column(result, "lr")) == pytest.approx((expected, 3e-4 * ratio), rel=1e-9)


def test_the_peak_of_a_rate_that_was_lowered_by_hand_is_the_constructors_or_is_given():
    adamw = AdamW([nn.Parameter(torch.ones(2))], lr=6e-4)
    adamw.param_groups[0]["lr"] = 1e-6
    assert column(from_adamw(adamw, T), "peak_lr") == pytest.approx([6e-4])
    assert column(from_adamw(adamw, T, "adana", peak_lr=2e-3), "lr") == pytest.approx([2e-3 * RATIO])


def test_it_goes_on_from_adamws_state_and_leaves_that_alone():
    steps(adamw := users(), 30)
    before, twin = copy.deepcopy(adamw.state_dict()), copy.deepcopy(adamw)
    loaded = from_adamw(AdamW(copy.deepcopy(twin.param_groups)), T, fused=False)
    loaded.load_state_dict(before)
    for optimizer in (result := from_adamw(adamw, T, fused=False), loaded):
        torch.manual_seed(1)
        steps(optimizer, 3)
    torch.testing.assert_close(column(result, "params"), column(loaded, "params"))
    torch.testing.assert_close(adamw.state_dict()["state"], before["state"])
    twin.load_state_dict(result.state_dict())
    steps(twin, 1)
    assert (
        column(twin, "weight_decay") == [0.1, 0] and [int(state["step"]) for state in twin.state.values()] == [34] * 2
    )


@pytest.mark.parametrize("options", [{}, {"fused": True}, {"amsgrad": True, "betas": (0.8, 0.9)}], ids=str)
@pytest.mark.parametrize("loaded", [False, True])
def test_during_a_run_it_is_adana_with_adamws_second_moment(options, loaded):
    adamw = users(**options)
    steps(adamw, 30)
    if loaded:
        adamw, state = users(**options), copy.deepcopy(adamw.state_dict())
        adamw.load_state_dict(state)
    weight = adamw.param_groups[0]["params"][0]
    before, second = weight.detach().clone(), adamw.state[weight]["exp_avg_sq"].clone()
    steps(from_adamw(adamw, T, "adana", fused=False), 1)
    rho, g, v = 8 / 38, weight.grad, second / (1 - options.get("betas", (0, 0.999))[1] ** 30)
    direction = (g + 31**0.15 * rho * g) / ((v + rho * (g * g - v)).sqrt() + 1e-8)
    torch.testing.assert_close(weight.detach(), before * (1 - 1.5 / (T / 10 + 30)) - 3e-3 * RATIO * direction)
    assert torch.equal(adamw.state[weight]["exp_avg_sq"], second)


@pytest.mark.parametrize("name", NAMES)
def test_the_first_steps_after_a_change_are_of_the_size_of_a_run_that_had_none(name):
    weight = nn.Parameter(torch.zeros(64, 64))
    adamw = AdamW([weight], lr=3e-3, weight_decay=0.0)
    whole = create_optimizer(name, [nn.Parameter(weight.clone())], lr=3e-3 * RATIO, omega=0, fused=False)
    steps(adamw, 400), steps(whole, 400)
    sizes = []
    for optimizer in (from_adamw(adamw, T, name, fused=False), whole):
        before = optimizer.param_groups[0]["params"][0].detach().clone()
        steps(optimizer, 1)
        sizes.append((optimizer.param_groups[0]["params"][0] - before).norm().item())
    assert sizes[0] == pytest.approx(sizes[1], rel=0.15)


def test_the_line_that_it_logs(caplog):
    from_adamw(users(), T, "adana", batch_tokens=512 * 2048)
    (long,) = caplog.messages
    assert f"{3e-3 * 1.76 / (1 + 2.5 * T**0.15):.3g}" in long and "omega 1.5, alpha_scale 2.5" in long
    assert "\n" not in long


@pytest.mark.parametrize("name", [None, *NAMES])
def test_a_switched_run_restarts_from_its_own_checkpoint_in_the_same_script(name):
    def script(weight, saved):
        adamw = AdamW([weight], lr=3e-3, weight_decay=0.1)
        adamw.load_state_dict(copy.deepcopy(saved))
        return from_adamw(adamw, T, name, fused=False)

    def train(optimizer, seed):
        torch.manual_seed(seed)
        for _ in range(4):
            (weight,) = optimizer.param_groups[0]["params"]
            weight.grad = torch.randn(4, 4)
            optimizer.step()
        return weight

    weight = train(adamw := AdamW([nn.Parameter(torch.randn(4, 4) / 9)], lr=3e-3, weight_decay=0.1), 0)
    train(unbroken := script(weight, adamw.state_dict()), 1)
    restarted = unbroken
    for seed in (2, 3):
        restarted = script(copy.deepcopy(weight), restarted.state_dict())
        assert torch.equal(train(restarted, seed), train(unbroken, seed))


def test_this_packages_own_adamw_keeps_the_meaning_of_its_omega():
    def omega(optimizer):
        return column(from_adamw(optimizer, T), "omega")[0]

    assert omega(create_optimizer("adamw", nn.Linear(2, 2), lr=1e-3, total_steps=T, omega=3)) == 1.5
    assert omega(add_log_time_decay(users(), T, omega=3)) == 3


def test_what_is_refused():
    params = [nn.Parameter(torch.ones(2))]
    for other in (torch.optim.SGD(params, 0.1), torch.optim.NAdam(params), ADana(params, omega=0), nn.Linear(1, 1)):
        with pytest.raises(InputError, match="AdamW or Adam"):
            from_adamw(other, T)
    for faulty, cause in [
        (lambda: from_adamw(users(maximize=True), T, "adana"), "maximize"),
        (lambda: from_adamw(users(amsgrad=True), T), "amsgrad"),
        (lambda: from_adamw(users(), T, convention="released"), "give a name"),
        (lambda: from_adamw(users(torch.optim.Adam), T), "L2 penalty"),
        (lambda: from_adamw(users(torch.optim.Adam), T, "adana"), "L2 penalty"),
    ]:
        with pytest.raises(InputError, match=cause):
            faulty()
    assert column(from_adamw(torch.optim.Adam(params), T), "omega") == [0]
    assert column(from_adamw(torch.optim.Adam(params), T, omega=2), "omega") == [2]
    steps(adamw := users(), 5)
    with pytest.raises(InputError, match="must count those too"):
        from_adamw(adamw, 5)


@pytest.mark.parametrize("name", [None, "adana"])
@pytest.mark.parametrize("lr_scale", [1, 3])
def test_the_named_optimizer_takes_the_steps_of_the_one_line(name, lr_scale, caplog):
    torch.manual_seed(0)
    models = [torch.nn.Sequential(torch.nn.Embedding(9, 4), torch.nn.Linear(4, 4), torch.nn.Linear(4, 9))]
    models.append(copy.deepcopy(models[0]))
    options = {"omega": 0.6, "lr_scales": {"embedding": lr_scale}, "rule": name, "fused": False}
    named = create_optimizer("from-adamw", models[0], lr=3e-3, total_steps=2000, **options)
    assert not caplog.records  # the trainer builds it for trial, with a learning rate that is not the run's
    embedding, *rest = models[1].parameters()
    groups = [
        {"params": [embedding], "weight_decay": 0, "lr": 3e-3 * lr_scale},
        {"params": [param for param in rest if param.ndim == 1], "weight_decay": 0},
        {"params": [param for param in rest if param.ndim == 2], "weight_decay": 0.1},
    ]
    line = from_adamw(torch.optim.AdamW(groups, 3e-3), 2000, name, fused=False)
    for _ in range(5):
        for pair in zip(*(model.parameters() for model in models), strict=True):
            pair[0].grad = pair[1].grad = torch.randn_like(pair[0])
        named.step()
        line.step()
    torch.testing.assert_close(*(list(model.parameters()) for model in models), rtol=1e-6, atol=0)
