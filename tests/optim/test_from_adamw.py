"""`from_adamw`, against its rule worked out by hand. Needs torch alone."""

import copy
import math
import warnings

import pytest
import torch
from torch import nn
from torch.optim import AdamW
from torch.optim import lr_scheduler as schedulers

from lit_adana.errors import InputError
from lit_adana.optim import ADana, add_log_time_decay, create_optimizer, from_adamw

T = 10_000
RATIO = 1.76 / (1 + T**0.15)
NAMES = ["adana", "dana-mk4", "dana-star", "dana-star-mk4"]

pytestmark = pytest.mark.filterwarnings("error:.*(from_adamw|peak):UserWarning")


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


@pytest.mark.parametrize("scheduler", SCHEDULERS)
@pytest.mark.parametrize("done", [0, 20])
def test_peaks_and_decay_under_any_scheduler(scheduler, done):
    adamw = users()
    steps(adamw, done, old := SCHEDULERS[scheduler](adamw))
    adana = from_adamw(adamw, T, fused=False)
    assert column(adana, "peak_lr") == pytest.approx([3e-3 * RATIO, 6e-3 * RATIO])
    assert (
        column(adana, "omega") == pytest.approx([0.5 * 0.1 * 3e-3 * T, 0]) and adana.param_groups[0]["name"] == "blocks"
    )
    now = [RATIO * lr for lr in column(adamw, "lr")] if done else column(adana, "peak_lr")
    assert column(adana, "lr") == pytest.approx(now) and (old is None) == (scheduler == "none")


def test_a_rate_that_was_lowered_by_hand_is_pointed_out_or_given():
    adamw = AdamW([nn.Parameter(torch.ones(2))], lr=6e-4)
    adamw.param_groups[0]["lr"] = 1e-6
    with pytest.warns(UserWarning, match="0.0006 is taken for its peak"):
        assert column(from_adamw(adamw, T), "lr") == pytest.approx([6e-4 * RATIO])
    assert column(from_adamw(adamw, T, peak_lr=2e-3), "lr") == pytest.approx([2e-3 * RATIO])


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
    steps(from_adamw(adamw, T, fused=False), 1)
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


def test_a_scheduler_left_on_the_old_optimizer_is_warned_of_and_a_new_one_is_not():
    adamw = users()
    old = schedulers.CosineAnnealingLR(adamw, T)
    with warnings.catch_warnings(record=True) as said:
        warnings.simplefilter("always")
        steps(from_adamw(adamw, T, fused=False), 5, old)
    assert sum("still steering the old AdamW" in str(warning.message) for warning in said) == 1
    adana = from_adamw(adamw, T, fused=False)
    steps(adana, 5, schedulers.CosineAnnealingLR(adana, T))


def test_adamws_own_rate_set_by_hand_is_warned_of():
    adana = from_adamw(AdamW([nn.Parameter(torch.ones(2))], lr=3e-3, weight_decay=0.0), T, fused=False)
    adana.param_groups[0]["lr"] = 3e-3
    with pytest.warns(UserWarning, match="far above the peak"):
        steps(adana, 1)


def test_the_line_that_it_logs(caplog):
    from_adamw(users(), T, batch_tokens=512 * 2048)
    (long,) = caplog.messages
    assert f"{3e-3 * 1.76 / (1 + 2.5 * T**0.15):.3g}" in long and "omega 1.5, alpha_scale 2.5" in long
    assert "\n" not in long


def test_a_short_run_is_pointed_to_adanaw():
    with pytest.warns(UserWarning, match="300 steps is too short.*ADanaW"):
        from_adamw(users(), 300)


@pytest.mark.parametrize("name", NAMES)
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


def test_the_remedy_for_a_rate_set_by_hand_works():
    def run(rate_of):
        optimizer = from_adamw(users(), T, fused=False)
        for group in optimizer.param_groups:
            group["lr"] = rate_of(group)
        steps(optimizer, 2)

    with pytest.warns(UserWarning, match=r"set it to group\['peak_lr'\] times") as said:
        run(lambda group: 3e-3)
    assert all("ADanaW" in str(each.message) for each in said)
    run(lambda group: 0.9 * group["peak_lr"])


def test_this_packages_own_adamw_keeps_the_meaning_of_its_omega():
    def omega(optimizer):
        return column(from_adamw(optimizer, T), "omega")[0]

    assert omega(create_optimizer("adamw", nn.Linear(2, 2), lr=1e-3, total_steps=T, omega=3)) == 1.5
    assert omega(add_log_time_decay(users(), T, omega=3)) == 3


def test_what_is_refused_or_warned_of():
    params = [nn.Parameter(torch.ones(2))]
    for other in (torch.optim.SGD(params, 0.1), torch.optim.NAdam(params), ADana(params, omega=0), nn.Linear(1, 1)):
        with pytest.raises(InputError, match="AdamW or Adam"):
            from_adamw(other, T)
    with pytest.raises(InputError, match="maximize"):
        from_adamw(users(maximize=True), T)
    steps(adamw := users(), 5)
    with pytest.raises(InputError, match="must count those too"):
        from_adamw(adamw, 5)
    with pytest.warns(UserWarning, match="adds its weight_decay to the gradient"):
        assert math.isclose(column(from_adamw(users(torch.optim.Adam), T), "omega")[0], 1.5)


@pytest.mark.parametrize("lr_scale", [1, 3])
def test_the_named_optimizer_takes_the_steps_of_the_one_line(lr_scale, caplog):
    torch.manual_seed(0)
    models = [torch.nn.Sequential(torch.nn.Embedding(9, 4), torch.nn.Linear(4, 4), torch.nn.Linear(4, 9))]
    models.append(copy.deepcopy(models[0]))
    named = create_optimizer(
        "from-adamw", models[0], lr=3e-3, total_steps=2000, omega=0.6, lr_scales={"embedding": lr_scale}, fused=False
    )
    assert not caplog.records  # the trainer builds it for trial, with a learning rate that is not the run's
    embedding, *rest = models[1].parameters()
    groups = [
        {"params": [embedding], "weight_decay": 0, "lr": 3e-3 * lr_scale},
        {"params": [param for param in rest if param.ndim == 1], "weight_decay": 0},
        {"params": [param for param in rest if param.ndim == 2], "weight_decay": 0.1},
    ]
    line = from_adamw(torch.optim.AdamW(groups, 3e-3), 2000, fused=False)
    for _ in range(5):
        for pair in zip(*(model.parameters() for model in models), strict=True):
            pair[0].grad = pair[1].grad = torch.randn_like(pair[0])
        named.step()
        line.step()
    torch.testing.assert_close(*(list(model.parameters()) for model in models), rtol=1e-6, atol=0)
