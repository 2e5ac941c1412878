"""Planted answers, and how often the intervals cover them."""

import math

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

from lit_adana.analysis.compute import petaflop_hours
from lit_adana.analysis.damping import best_alpha_scales, damping_exponents
from lit_adana.analysis.loss_law import fit_loss_law
from lit_adana.analysis.lr_law import compute_lost, fit_rate_law, parabola
from lit_adana.analysis.multipliers import compute_multiplier
from lit_adana.analysis.runs import losses_by_rate, outliers

SIZES = 12 * (64 * np.arange(6, 25, 2.0)) ** 2 * (3 * np.arange(6, 25, 2) // 4)
COMPUTE = np.geomspace(0.01, 100, 10)


def assert_covers(hits, name):
    """95% intervals: no more than three standard errors below that, and not so wide that they never miss."""
    rate = np.mean(hits)
    print(f"{name}: {rate:.3f} of {len(hits)}")
    assert 0.95 - 3 * math.sqrt(0.95 * 0.05 / len(hits)) < rate < 0.995


def test_compute_formulas():
    counts = {
        name: petaflop_hours(100, 140, 3.6e18, name, attention=7) for name in ("kaplan", "chinchilla", "deepseek")
    }
    assert counts == pytest.approx({"kaplan": 600, "chinchilla": 720, "deepseek": 684})


@given(st.floats(0.1, 10), st.floats(0.02, 0.5))
def test_a_shifted_power_law_gives_its_shift(shift, exponent):
    found = compute_multiplier(50, [(50 * shift) ** -exponent], COMPUTE[::-1], COMPUTE[::-1, None] ** -exponent)
    assert found.multiplier == pytest.approx(shift) and math.isnan(found.low)
    assert found.extrapolated == (shift > 2) or shift == pytest.approx(2)


@pytest.mark.parametrize("shared", [0, 0.002])
def test_multiplier_intervals_cover(shared):
    rng, hits = np.random.default_rng(0), []
    for _ in range(1000):
        noise = np.exp(rng.normal(0, 0.002, (11, 3)) + rng.normal(0, shared, 3))
        found = compute_multiplier(1, 1.4**-0.07 * noise[10], COMPUTE, COMPUTE[:, None] ** -0.07 * noise[:10])
        hits.append(found.low < 1.4 < found.high)
    assert_covers(hits, "multiplier")


def planted_rate(size):
    return 22.5 * (3e6 + size) ** -0.618


def rate_sweeps(rng, sizes=SIZES):
    """The optimum scatters from size to size, the grid is offset at random, and the losses are noisy."""
    sweeps = {}
    for size in sizes:
        steps = 1.25 ** (np.arange(-5, 6) + rng.random())
        losses = 3 + 0.02 * (np.log(steps) - rng.normal(0, 0.05)) ** 2 + rng.normal(0, 2e-4, 11)
        sweeps[size] = pd.Series(losses, planted_rate(size) * steps)
    return sweeps


def test_the_rate_law_is_the_weighted_fit_of_the_best_five():
    from scipy.optimize import curve_fit

    sweeps = rate_sweeps(np.random.default_rng(1))
    rows = [
        (size, rate, (5 - k) ** 2 * size)
        for size in SIZES
        for k, rate in enumerate(sweeps[size].sort_values().index[:5])
    ]
    sizes, rates, weights = np.array(rows).T

    def log_law(size, log_a, log_b, d):
        return log_a + d * np.log(np.exp(log_b) + size)

    naive, _ = curve_fit(log_law, sizes, np.log(rates), [3, 15, -0.6], sigma=weights**-0.5)
    law = fit_rate_law(sweeps)
    assert law(SIZES) == pytest.approx(np.exp(log_law(SIZES, *naive)), rel=0.01)
    assert law(SIZES) == pytest.approx(planted_rate(SIZES), rel=0.15) and 0.02 < law.held_out_error < 0.2


@pytest.mark.parametrize(
    ("count", "draws"), [(10, 100), *(pytest.param(n, 600, marks=pytest.mark.slow) for n in (6, 10))]
)
def test_rate_law_intervals_cover(count, draws):
    rng, target = np.random.default_rng(0), 4 * SIZES[count - 1]
    intervals = [fit_rate_law(rate_sweeps(rng, SIZES[:count])).interval(target) for _ in range(draws)]
    assert_covers([low < planted_rate(target) < high for low, high in intervals], "rate law")


def test_curvature_and_its_cost():
    rates = 1e-3 * 2.0 ** np.arange(-2, 5)
    losses = pd.Series(3 + 0.019 * np.log(rates / 1.2e-3) ** 2, rates)
    losses.iloc[-2:] = 7, np.inf
    assert parabola(losses) == pytest.approx((0.019, 1.2e-3))
    assert compute_lost(0.019, 0.5, -0.043, 2.51, 0.2) == pytest.approx(0.019 * 0.1644 / 0.09933, rel=1e-3)


def planted_losses(rng, noise=0.001):
    laws = {"one": (1.5, 0.12), "two": (1.4, 0.13)}
    return {n: (COMPUTE, (1.7 + e * COMPUTE**-f) * np.exp(rng.normal(0, noise, 10))) for n, (e, f) in laws.items()}


def test_a_planted_single_law_is_recovered_and_its_intervals_cover():
    rng = np.random.default_rng(0)
    laws = [fit_loss_law(planted_losses(rng)) for _ in range(150)]
    assert laws[0].floor == pytest.approx(1.7, rel=0.03) and not laws[0].unidentified
    assert laws[0].terms["two"] == pytest.approx({"e": 1.4, "f": 0.13}, rel=0.04)
    assert laws[0].residual < laws[0].held_out_error < 0.003
    assert_covers([law.floor_interval[0] < 1.7 < law.floor_interval[1] for law in laws], "floor")
    assert_covers([low < 0.12 < high for low, high in (law.exponent_intervals["one"] for law in laws)], "exponent")


def test_a_broken_law_is_told_from_a_single_one_and_admits_what_it_cannot_pin_down():
    rng = np.random.default_rng(0)
    curves = {"x": (COMPUTE, (0.1 * COMPUTE**-0.5 + 3 * COMPUTE**-0.05) * np.exp(rng.normal(0, 2e-4, 10)))}
    broken = fit_loss_law(curves, broken=True, with_floor=False)
    assert broken.terms["x"] == pytest.approx({"b": 0.1, "c": 0.5, "e": 3, "f": 0.05}, rel=0.05)
    assert broken.held_out_error < fit_loss_law(curves).held_out_error / 5
    assert fit_loss_law(planted_losses(rng), broken=True).unidentified
    assert fit_loss_law({"x": (COMPUTE[:4], COMPUTE[:4] ** -0.1)}, broken=True) is None


def test_damping_exponents():
    rng = np.random.default_rng(0)
    rows = [
        (1, steps, batch, alpha, 3 + 0.01 * math.log(alpha / (steps**-0.8 * batch**0.33)) ** 2 + rng.normal(0, 2e-4))
        for steps in (1000, 4000, 16000)
        for batch in (8, 32, 128)
        for alpha in 2.0 ** np.arange(-13, -2)
    ]
    points = pd.DataFrame(rows, columns=["non_embedding_params", "steps", "batch_size", "alpha_scale", "val_loss"])
    found = damping_exponents(best_alpha_scales(points))
    for name, planted in (("kappa", 0.8), ("eta", 0.33)):
        assert found[name][1] < planted < found[name][2] < found[name][1] + 0.03


@pytest.mark.parametrize("index", range(10))
def test_one_outlier_is_found_anywhere_on_a_bent_curve(index):
    losses = 1.7 + 1.5 * COMPUTE**-0.12
    assert not outliers(COMPUTE, losses).any()
    losses[index] *= 1.3
    assert np.flatnonzero(outliers(COMPUTE, losses)).tolist() == [index]


def test_repeats_at_one_rate_do_not_move_the_choice():
    runs = pd.DataFrame({"lr": [1, 2, 2, 4], "seed": [0, 0, 1, 0], "val_loss": [3.0, 2.9, 3.3, np.nan]})
    assert losses_by_rate(runs).to_dict() == {1: 3.0, 2: 2.9, 4: np.inf}


def test_the_end_of_a_short_bent_curve_is_no_outlier():
    compute = np.array([1.0, 8.5, 44.0, 100.0])
    assert not outliers(compute, 1.0 + 1.1 * compute**-0.3).any()
    assert not outliers(compute, np.array([2.052, 1.584, 1.366, 1.296])).any()
