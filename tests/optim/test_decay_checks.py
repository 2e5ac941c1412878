"""The decay is what was asked for, whatever the scheduler, the scaler or the optimizer; or the user is told."""

import copy
import io
import math
import re
import warnings

import pytest
import torch
from lightning.pytorch.core.optimizer import LightningOptimizer
from torch import nn
from torch.optim import lr_scheduler

from lit_adana.errors import InputError
from lit_adana.models import Transformer, architecture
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
def test_a_schedule_far_below_the_peak_warns_once_and_peak_lr_is_the_remedy(build):
    optimizer = build([small()], 1.0)
    with pytest.warns(UserWarning, match="never passed 0.02.*peak_lr") as said:
        idle(optimizer, inverse_square_root(optimizer))
    assert len(said) == 1
    for optimizer in (build([small()], 1.0, peak_lr=0.02), build([{"params": [small()], "peak_lr": 0.02}], 1.0)):
        left, rates = idle(optimizer, inverse_square_root(optimizer))
        assert left == pytest.approx(closed_form(rates, 0.02), rel=1e-9)


@every_kind
def test_above_the_peak_the_factor_stays_at_one_and_it_warns_once(build):
    optimizer = build([small()], 1e-3)
    with pytest.warns(UserWarning, match="above its peak.*peak_lr") as said:
        left, rates = idle(optimizer, lr_scheduler.LambdaLR(optimizer, lambda t: 0.5 + t / 4))
    assert len(said) == 1 and left == pytest.approx(closed_form(rates, 1e-3), rel=1e-9)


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


def trained_looking():
    model = nn.Sequential(nn.Linear(64, 64), nn.LayerNorm(64))
    nn.init.normal_(model[0].weight, std=0.04)
    nn.init.normal_(model[1].weight, 0.8, 0.1)
    return model


@pytest.mark.parametrize("name", ["adana", "adamw", "muon-dw"])
@pytest.mark.parametrize("total_steps", [1000, 5000])
def test_a_decay_that_would_erase_a_model_is_refused_in_time_with_adamws_omega(name, total_steps):
    model = trained_looking()
    before = model[0].weight.clone()
    with pytest.raises(UserWarning, match="overwhelm") as said:  # as an error, the warning stops the step
        first_step(model, name, lr=2e-5, total_steps=total_steps)
    assert torch.equal(model[0].weight, before)
    omega = float(re.search(r"Pass omega=(\S+)", str(said.value))[1])
    group = first_step(model, name, lr=2e-5, total_steps=total_steps, omega=omega).param_groups[0]
    adamws_lr = 2e-5 * ((1 + total_steps**0.15) / 1.76 if name == "adana" else 1)
    assert omega == pytest.approx(0.01 * adamws_lr * total_steps / (2 if group["decay"] == "log-time" else 1), rel=0.05)


@pytest.mark.parametrize(("heads", "head_dim", "lr", "steps"), [(6, 64, 1.3e-3, 13_950), (4, 32, 2e-3, 800)])
def test_ordinary_pretraining_gives_no_warning(heads, head_dim, lr, steps):
    model = Transformer(architecture("enoki", heads, head_dim=head_dim, vocab_size=320))
    assert first_step(model, lr=lr, total_steps=steps).state


@every_kind
def test_the_checks_read_from_the_device_once(build, monkeypatch):
    optimizer, reads = build([small(), small()], 1e-2), []
    for name in ("item", "tolist", "__float__", "__bool__"):
        real = getattr(torch.Tensor, name)
        monkeypatch.setattr(torch.Tensor, name, lambda t, real=real: (reads.append(t.numel()), real(t))[1])
    checks = getattr(optimizer, "_checks", None) or optimizer._decay_schedule._checks
    for t in range(10):
        checks.before_step(optimizer, [t])
    assert len(reads) == 1


def test_an_omega_that_reaches_no_parameter_is_pointed_out():
    for build in (
        lambda: ADana([{"params": [small()], "weight_decay": 0.0}], 1e-2, STEPS, fused=False),
        lambda: ADana([small()], 1e-2, STEPS, omega=4, weight_decay=0, fused=False),
        lambda: create_optimizer("adamw", [small()], lr=1e-2, total_steps=STEPS, omega=2, weight_decay=0),
        lambda: create_optimizer("adamw", nn.Embedding(2, 2), lr=1e-2, total_steps=STEPS),
    ):
        with pytest.warns(UserWarning, match="omega=. (applies to no parameter|is not used)"):
            idle(build(), steps=1)
    assert idle(ADana([small()], 1e-2, STEPS, weight_decay=0, fused=False), steps=2)[0] == 1


def test_settings_that_would_be_ignored_are_pointed_out():
    optimizer = BUILDERS["adana"]([small()], 1e-2)
    optimizer.param_groups[0]["weight_decay"] = 0.1  # as a weight-decay schedule does
    with pytest.warns(UserWarning, match="has no effect"):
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
    ],
    ids=["lion", "lion-decoupled", "independent", "radam", "adafactor", "subclass", "wrapped"],
)
def test_log_time_decay_is_exact_however_the_optimizer_scales_its_decay(build):
    state = torch.get_rng_state()
    optimizer = add_log_time_decay(build([small()]), STEPS, omega=OMEGA)
    assert torch.equal(state, torch.get_rng_state()) and not optimizer.state
    optimizer = getattr(optimizer, "optimizer", optimizer)
    left, rates = idle(optimizer, lr_scheduler.CosineAnnealingLR(optimizer, STEPS))
    assert left == pytest.approx(closed_form(rates, 1e-2), rel=1e-9)


@pytest.mark.parametrize(
    "build",
    [
        lambda p: pytest.importorskip("prodigyopt").Prodigy(p, 1.0, weight_decay=0.1),
        lambda p: pytest.importorskip("schedulefree").AdamWScheduleFree(p, weight_decay=0.1),
        lambda p: torch.optim.Adam(p),
        lambda p: torch.optim.SGD(p, momentum=0.9),
        lambda p: torch.optim.RMSprop(p),
        lambda p: Decaying(p, lambda lr, decay, count, _: lr * decay / (1 - 0.9**count)),
        lambda p: Decaying(p, lambda lr, decay, _, param: lr * decay * (param * param.grad > 0)),
        lambda p: Decaying(p, lambda lr, *_: lr * 0.1),
    ],
    ids=["prodigy", "schedule-free", "adam", "sgd", "rmsprop", "bias-corrected", "cautious", "fixed"],
)
def test_any_other_decay_is_refused_and_the_optimizer_is_left_alone(build):
    optimizer = build([small()])
    before = copy.deepcopy(optimizer.state_dict())
    with pytest.raises(InputError, match="weight_decay"):
        add_log_time_decay(optimizer, STEPS)
    assert optimizer.state_dict() == before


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
