"""The decay is what was asked for, whatever the scheduler, the scaler or the optimizer; or it is refused."""

import io
import math
import warnings

import pytest
import torch
from lightning.pytorch.core.optimizer import LightningOptimizer
from torch import nn
from torch.optim import lr_scheduler

from lit_adana.errors import InputError
from lit_adana.optim import ADana, add_log_time_decay, clipped_gradients, create_optimizer, parameter_groups

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
STEPS, OMEGA = 60, 0.05
BUILDERS = {
    "adana": lambda params, lr, **o: ADana(params, lr, STEPS, omega=OMEGA, fused=False, **o),
    "adamw-dw": lambda params, lr, **o: create_optimizer(
        "adamw-dw", params, lr=lr, total_steps=STEPS, omega=OMEGA, **o
    ),
    "added": lambda params, lr, **o: add_log_time_decay(torch.optim.AdamW(params, lr), STEPS, omega=OMEGA, **o),
}
every_kind = pytest.mark.parametrize("build", BUILDERS.values(), ids=BUILDERS)


def small():
    return nn.Parameter(torch.full((2, 2), 0.01, dtype=torch.float64))


def idle(optimizer, scheduler=None, steps=STEPS - 1):
    """Steps without a gradient. Returns the share of the first parameter that is left, and the learning rates."""
    rates, first = [], optimizer.param_groups[0]["params"][0]
    before = first[0, 0].item()
    for _ in range(steps):
        rates.append(float(optimizer.param_groups[0]["lr"]))
        for group in optimizer.param_groups:
            for param in group["params"]:
                param.grad = torch.zeros_like(param)
        optimizer.step()
        if scheduler:
            scheduler.step()
    return first[0, 0].item() / before, rates


def closed_form(rates, peak):
    return math.prod(1 - min(lr / peak, 1) * OMEGA / (STEPS / 10 + t) for t, lr in enumerate(rates))


@every_kind
@pytest.mark.parametrize("made_with", [0.0, 1e-3, 1.0])
@pytest.mark.parametrize(
    "schedule",
    [
        lambda o: lr_scheduler.OneCycleLR(o, 1e-2, total_steps=STEPS, cycle_momentum=False),
        lambda o: lr_scheduler.CyclicLR(o, 1e-3, 1e-2, step_size_up=7, cycle_momentum=False),
    ],
    ids=["one-cycle", "cyclic"],
)
def test_a_schedulers_own_maximum_is_the_peak(build, made_with, schedule):
    optimizer = build([small()], made_with)
    left, rates = idle(optimizer, schedule(optimizer))
    assert left == pytest.approx(closed_form(rates, 1e-2), rel=1e-9)


def inverse_square_root(optimizer):
    return lr_scheduler.LambdaLR(optimizer, lambda t: 0.04 * min((t + 1) ** -0.5, (t + 1) / 8))


@every_kind
def test_a_scheduler_whose_base_is_one_has_its_real_peak_from_the_first_step(build):
    made = [build([small()], 1.0), build([small()], 1.0, peak_lr=0.05)]
    for optimizer, peak in zip(made, (0.02, 0.05), strict=True):
        left, rates = idle(optimizer, inverse_square_root(optimizer))
        assert left == pytest.approx(closed_form(rates, peak), rel=1e-9)


def shares_taken(optimizer, rates, start=0):
    """s of each step, from what the decay takes at these rates, which are set by hand."""
    shares = []
    for t, lr in enumerate(rates, start):
        optimizer.param_groups[0]["lr"] = lr
        shares.append((1 - idle(optimizer, steps=1)[0]) * (STEPS / 10 + t) / OMEGA)
    return shares


@every_kind
@pytest.mark.parametrize("made_with", [0.0, 1e-5, 1e-3, 4e-3, 1.0])
@pytest.mark.parametrize("plateau", [0, 20])
def test_after_its_warm_up_a_schedule_set_by_hand_has_its_real_peak_also_across_a_restart(build, made_with, plateau):
    factors = [0.25, 0.5, 0.75, *[1.0] * (1 + plateau), *(0.9**t for t in range(1, 20))]
    rates, first, second = (
        [1e-3 * factor for factor in factors],
        build([small()], made_with),
        build([small()], made_with),
    )
    shares = shares_taken(first, rates[:4])
    second.load_state_dict(first.state_dict())
    shares += shares_taken(second, rates[4:], 4)
    known = 4 + min(plateau, STEPS // 10) if made_with > 1e-3 else 3  # a pause shows the peak only once it is long
    assert shares[known:] == pytest.approx(factors[known:], rel=1e-6)


@every_kind
def test_a_schedulers_phase_below_its_base_is_not_taken_for_the_peak(build):
    optimizer = build([small()], 1e-2)
    left, rates = idle(optimizer, lr_scheduler.ConstantLR(optimizer, 0.25, total_iters=30))
    assert left == pytest.approx(closed_form(rates, 1e-2), rel=1e-9)


@every_kind
def test_the_decays_clock_is_the_runs_for_a_group_that_joins_late_and_a_parameter_that_skips(build):
    early, late, skipping = small(), small(), small()
    optimizer = build([early, skipping], 1e-2)
    for t in range(40):
        if t == 10:
            optimizer.add_param_group({"params": [late]})
        stepping = [early, skipping] if t < 10 else [late] if t < 30 else [skipping]  # none has had every step
        before = [param[0, 0].item() for param in stepping]
        for param in stepping:
            param.grad = torch.zeros_like(param)
        optimizer.step(), optimizer.zero_grad()
        expected = [value * (1 - OMEGA / (STEPS / 10 + t)) for value in before]
        assert [param[0, 0].item() for param in stepping] == pytest.approx(expected, rel=1e-12)


@every_kind
@pytest.mark.parametrize("stage", [1, 3])
def test_the_clock_advances_once_a_step_when_zero_calls_step_for_each_part(build, stage):
    """ZeRO-1 shows the optimizer one group at a time. ZeRO-3 shows it all, with one flat tensor in one of them."""
    optimizer = build([{"params": [small()]}, {"params": [small()]}], 1e-2)
    groups, parts = optimizer.param_groups, [(index, small()) for index in ([0, 1] if stage == 1 else [0, 0, 0, 1])]
    for _ in range(10):
        for index, part in parts:
            for group in groups:
                group["params"] = []
            groups[index]["params"], part.grad = [part], torch.zeros_like(part)
            optimizer.param_groups = [groups[index]] if stage == 1 else groups
            optimizer.step()
    assert [part[0, 0].item() / 0.01 for _, part in parts] == pytest.approx([closed_form([1] * 10, 1)] * len(parts))


@every_kind
def test_a_long_warm_up_and_a_resume_in_the_tail_give_no_warning(build):
    optimizer = build([small()], 1e-2)
    scheduler = lr_scheduler.LambdaLR(optimizer, lambda t: min(t / 30, ((STEPS - t) / 30) ** 4))
    idle(optimizer, scheduler, 50)
    resumed = build([small()], 1e-2)
    resumed.load_state_dict(optimizer.state_dict())
    assert idle(resumed, steps=5)[0] < 1


@every_kind
def test_epochs_given_for_total_steps_are_pointed_out(build):
    with pytest.warns(UserWarning, match="not the epochs"):
        idle(build([small()], 1e-2), steps=2 * STEPS + 1)


def first_step(model, name="adana", **options):
    optimizer = create_optimizer(name, model, fused=name.startswith("adamw"), **options)
    for param in model.parameters():
        param.grad = torch.zeros_like(param)
    optimizer.step()
    return optimizer


@pytest.mark.parametrize("name", ["adana", "dana-mk4", "soap-dana", "adamw", "muon-dw", "added"])
@pytest.mark.parametrize(("lr", "steps", "omega"), [(2e-5, 1000, 0.004), (1e-3, 5000, 1), (3e-3, 10_000, 4)])
def test_the_default_omega_follows_from_the_peak_and_the_length(name, lr, steps, omega):
    for base in (lr, 1.0):
        weight = small()
        if name == "added":
            optimizer = add_log_time_decay(torch.optim.AdamW([weight], base), steps)
        else:
            groups = [{"params": [weight], "role": "head"}]
            optimizer = create_optimizer(name, groups, lr=base, total_steps=steps, fused=name == "adamw")
        left, _ = idle(optimizer, lr_scheduler.LambdaLR(optimizer, lambda _, base=base: lr / base), steps=1)
        assert 1 - left == pytest.approx(omega / (steps if name == "adamw" else steps / 10), rel=1e-6)


def test_an_omega_that_was_asked_for_acts_or_is_refused():
    for optimizer in (
        ADana([small()], 1e-2, STEPS, omega=OMEGA, weight_decay=0, fused=False),
        ADana([{"params": [small()], "omega": OMEGA, "weight_decay": 0}], 1e-2, STEPS, fused=False),
        create_optimizer("adamw-dw", [small()], lr=1e-2, total_steps=STEPS, omega=OMEGA, weight_decay=0),
        assigned := ADana([small()], 1e-2, STEPS, fused=False),
    ):
        assigned.param_groups[0]["omega"] = OMEGA
        left, rates = idle(optimizer)
        assert left == pytest.approx(closed_form(rates, 1e-2), rel=1e-9)
    undecayed = [{"params": [small()], "weight_decay": 0.0}]
    with pytest.raises(InputError, match="omega=2 applies to no parameter"):
        idle(ADana(undecayed, 1e-2, STEPS, omega=2, fused=False), steps=1)
    assert idle(ADana(undecayed, 1e-2, STEPS, fused=False), steps=2)[0] == 1
    assert idle(ADana([small()], 1e-2, STEPS, weight_decay=0, fused=False), steps=2)[0] == 1


def test_settings_that_would_be_ignored_are_refused():
    optimizer = BUILDERS["adana"]([small()], 1e-2)
    optimizer.param_groups[0]["weight_decay"] = 0.1  # as a weight-decay schedule does
    with pytest.raises(InputError, match="would have no effect"):
        idle(optimizer, steps=1)
    with pytest.raises(InputError, match="maximize"):
        ADana([{"params": [small()], "maximize": True}], omega=0)


@pytest.mark.parametrize(("saved", "loading"), [("adamw", "adana"), ("adana", "dana-star"), ("adana", "adamw")])
def test_another_optimizers_state_is_refused(saved, loading):
    model = nn.Linear(2, 2)
    state = first_step(model, saved, lr=1.0, total_steps=1000).state_dict()
    with pytest.raises(InputError, match="another kind of optimizer"):
        create_optimizer(loading, model, lr=1.0, total_steps=1000).load_state_dict(state)


class Decaying(torch.optim.Optimizer):
    """Sign descent, with a decay that is scaled as `share` says."""

    def __init__(self, params, share):
        super().__init__(params, {"lr": 1e-2, "weight_decay": 0.1})
        self.share, self.count = share, 0

    @torch.no_grad()
    def step(self):
        self.count += 1
        for group in self.param_groups:
            for p in group["params"]:
                p.mul_(1 - self.share(group["lr"], group["weight_decay"], self.count, p))
                p.sub_(group["lr"] * p.grad.sign())


class StepsThroughItsParent(torch.optim.AdamW):
    def step(self):
        return super().step()


@pytest.mark.parametrize(
    "build",
    [
        lambda p: pytest.importorskip("lion_pytorch").Lion(p, 1e-2, weight_decay=0.1),
        lambda p: pytest.importorskip("lion_pytorch").Lion(p, 1e-2, weight_decay=0.1, decoupled_weight_decay=True),
        lambda p: Decaying(p, lambda lr, decay, *_: decay),
        lambda p: torch.optim.RAdam(p, 1e-2, decoupled_weight_decay=True),
        lambda p: torch.optim.Adafactor(p, 1e-2),
        lambda p: (torch.optim.AdamW([small()]), StepsThroughItsParent(p, 1e-2))[1],
        lambda p: LightningOptimizer(torch.optim.AdamW(p, 1e-2)),
        lambda p: torch.optim.Adam(p, 1e-2, weight_decay=0.1),
        lambda p: torch.optim.SGD(p, 1e-2, momentum=0.9),
    ],
    ids=["lion", "lion-decoupled", "independent", "radam", "adafactor", "subclass", "wrapped", "adam", "sgd"],
)
def test_log_time_decay_is_exact_however_the_optimizer_scales_its_decay(build):
    state = torch.get_rng_state()
    optimizer = add_log_time_decay(build([small()]), STEPS, omega=OMEGA)
    assert torch.equal(state, torch.get_rng_state()) and not optimizer.state
    optimizer = getattr(optimizer, "optimizer", optimizer)
    left, rates = idle(optimizer, lr_scheduler.CosineAnnealingLR(optimizer, STEPS))
    assert left == pytest.approx(closed_form(rates, 1e-2), rel=1e-9)


class FromItsStart(torch.optim.SGD):
    """As in dual averaging, each step sets the parameters from where they began."""

    @torch.no_grad()
    def step(self):
        for param in self.param_groups[0]["params"]:
            param.copy_(self.state[param].setdefault("start", param.clone()) - 0.01 * param.grad)


def test_an_optimizer_that_would_undo_the_decay_is_refused():
    weight = nn.Parameter(torch.randn(8, 8))
    weight.grad = torch.randn(8, 8)
    with pytest.raises(InputError, match="own copy"):
        add_log_time_decay(FromItsStart([weight], 0.01), STEPS).step()
    with pytest.raises(InputError, match="own copy"):
        add_log_time_decay(pytest.importorskip("schedulefree").AdamWScheduleFree([weight]), STEPS)


def test_a_saved_weight_decay_does_not_act_beside_the_schedule():
    optimizer = add_log_time_decay(torch.optim.AdamW([small()], 1e-2), STEPS, omega=OMEGA)
    saved = optimizer.state_dict()
    saved["param_groups"][0]["weight_decay"] = 30.0  # release 88d4ca2 applied the schedule through it
    optimizer.load_state_dict(saved)
    left, rates = idle(optimizer)
    assert left == pytest.approx(closed_form(rates, 1e-2), rel=1e-9)


def regression(build, prepare_step):
    torch.manual_seed(0)
    model = nn.Linear(4, 4)
    optimizer = build(parameter_groups(model), 1e-2)
    step = prepare_step(model, optimizer)
    for t, x in enumerate(torch.randn(6, 2, 4)):
        step(x * 3**t)
        optimizer.zero_grad()
    return model.state_dict()


def plain_step(model, optimizer):
    def step(x):
        model(x).square().mean().backward()
        nn.utils.clip_grad_norm_(model.parameters(), 0.1)
        optimizer.step()

    return step


def fused_adamw(params, lr):
    return torch.optim.AdamW(params, lr, fused=True)


@pytest.mark.parametrize(
    "build", [*BUILDERS.values(), fused_adamw, lambda *a: add_log_time_decay(fused_adamw(*a), STEPS, omega=OMEGA)]
)
def test_a_grad_scaler_with_overflows_and_folded_clipping_takes_the_plain_steps(build):
    def scaled_step(model, optimizer):
        scaler = torch.amp.GradScaler("cpu")

        def step(x):
            for batch in (x * torch.inf, x):
                optimizer.zero_grad()
                scaler.scale(model(batch).square().mean()).backward()
                scaler.unscale_(optimizer)
                with clipped_gradients(optimizer, 0.1):
                    scaler.step(optimizer)
                scaler.update()

        return step

    torch.testing.assert_close(regression(build, scaled_step), regression(build, plain_step))


@every_kind
def test_clipping_reaches_through_a_wrapper(build):
    def wrapped_step(model, optimizer):
        def step(x):
            model(x).square().mean().backward()
            with clipped_gradients(LightningOptimizer(optimizer), 0.1):
                optimizer.step()

        return step

    torch.testing.assert_close(regression(build, wrapped_step), regression(build, plain_step))


@pytest.mark.parametrize("backend", ["aot_eager", pytest.param("inductor", marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", ["adana", "soap-dana", "adamw-dw"])
def test_a_compiled_step_with_a_tensor_lr_is_the_eager_one(name, backend):
    def train(compiled):
        torch.manual_seed(0)
        torch.compiler.reset()
        model = nn.Linear(8, 8)
        optimizer = create_optimizer(name, model, lr=torch.tensor(1e-2), total_steps=1000, fused=name == "adamw-dw")
        scheduler = lr_scheduler.LinearLR(optimizer, total_iters=3)

        def step():
            optimizer.step()
            scheduler.step()

        run = torch.compile(step, backend=backend) if compiled else step
        for _ in range(5):
            model.zero_grad()
            model(torch.randn(16, 8)).square().mean().backward()
            with warnings.catch_warnings(action="ignore"):  # torch's own, about tracing a scheduler
                run()
        return model.state_dict()

    torch.testing.assert_close(train(True), train(False))


@every_kind
def test_a_given_peak_survives_a_resume(build):
    first, second, file = build([small()], 1.0, peak_lr=2.0), build([small()], 1.0), io.BytesIO()
    torch.save(first.state_dict(), file)
    second.load_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    left, rates = idle(second, lr_scheduler.ConstantLR(second, 1.0), 5)
    assert left == pytest.approx(closed_form(rates, 2.0), rel=1e-9)
