import re

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from support import ROOT

from lit_adana.figures.claims import CLAIMS, claims
from lit_adana.figures.results import Results
from lit_adana.reports.reading.table import read_table
from lit_adana.sweeps.spec import read_sweep

ADANA = {"optimizer": "adana", "ladder": "enoki", "heads": 6, "kappa": 0.85, "omega": 1, "decay": "log-time"}


def drawn(settings, folder):
    runs = [
        ADANA | {"lr": 1e-3, "seed": seed, "val_loss": loss} | changes
        for changes, losses in settings
        for seed, loss in enumerate(losses)
    ]
    pd.DataFrame(runs).to_csv(folder / "table.csv", index=False)
    return claims(Results(read_table(folder / "table.csv")[0], folder))


def judged(settings, folder):
    return {row["claim"]: row for row in drawn(settings, folder).rows}


@pytest.mark.parametrize("seed", range(3))
def test_two_settings_get_the_interval_of_a_paired_t_test(seed, tmp_path):
    rng = np.random.default_rng(seed)
    first, second = 3 + rng.normal(0, 0.1, 6) + rng.normal(0, 0.01, (2, 6))
    (row,) = judged([({}, first), ({"kappa": 1}, second)], tmp_path).values()
    assert (row["low"], row["high"]) == pytest.approx(stats.ttest_rel(second, first).confidence_interval())


def test_planted_differences_get_their_verdicts_whatever_the_seeds_luck(tmp_path):
    luck, noise = np.array([3.0, 3.2, 2.9]), np.array([1e-3, -1e-3, 0])
    planted = [({}, 0), ({"kappa": 0.7}, 0.05), ({"kappa": 1}, 0), ({"omega": 4}, 0.03)]
    planted += [({"optimizer": "dana-mk4"}, -0.02), ({"optimizer": "dana-mk4", "kappa": 0.7}, -0.01)]
    rows = judged([(own, luck + gap + np.roll(noise, i)) for i, (own, gap) in enumerate(planted)], tmp_path)
    assert {claim: (round(row["gain"], 9), row["verdict"]) for claim, row in rows.items()} == {
        "κ = 0.85 beats κ = 0.7": (0.05, "held"),
        "κ = 0.85 beats κ = 1": (0, "inconclusive"),
        "MK4 loses less than ADana at κ = 0.7": (0.04, "held"),
        "ω = 4 beats ω = 1": (-0.03, "did not hold"),
    }


def test_one_seed_settles_nothing(tmp_path):
    (row,) = judged([({}, [3.0]), ({"kappa": 1}, [4.0])], tmp_path).values()
    assert (row["gain"], row["verdict"]) == (1, "inconclusive")


GOOD, BAD = np.array([3.0, 3.011, 3.02, 3.029]), np.array([3.1, 3.11, 3.121, 3.13])


def test_a_failed_seed_withholds_the_verdict(tmp_path):
    drawing = drawn([({}, [*GOOD[:3], np.nan]), ({"kappa": 1}, BAD)], tmp_path)
    (row,) = drawing.rows
    assert row["low"] > 0 and (row["seeds"], row["verdict"]) == (3, "inconclusive")
    assert "a seed failed" in drawing.warnings[0] and any("Some seeds failed" in text for text in drawing.warnings)


@pytest.mark.parametrize(
    ("losses", "at_edge", "verdict"),
    [
        ((GOOD, BAD), 0, "held"),
        ((GOOD, BAD), 1, "inconclusive"),
        ((BAD, GOOD), 0, "inconclusive"),
        ((BAD, GOOD), 1, "did not hold"),
    ],
)
def test_a_side_that_more_tuning_might_save_has_not_lost(losses, at_edge, verdict, tmp_path):
    sides = list(zip([{}, {"kappa": 1}], losses, strict=True))
    changes, own = sides[at_edge]
    (row,) = judged([*sides, (changes | {"lr": 2e-3}, own + 0.5)], tmp_path).values()
    assert row["verdict"] == verdict


def test_each_claim_is_judged_or_named_as_missing(tmp_path):
    drawing = drawn([({}, GOOD), ({"kappa": 1}, BAD)], tmp_path)
    assert [claim.text for claim in CLAIMS if claim.text not in drawing.warnings[0]] == ["κ = 0.85 beats κ = 1"]


def test_the_sweep_trains_each_setting_of_a_claim_once():
    points = [point for point in read_sweep("sweeps/figures/claims", "cpu").points() if point["seed"] == 0]
    for setting in (setting for claim in CLAIMS for setting in claim.better + claim.worse):
        assert sum(setting.items() <= point.items() for point in points) == 1


def test_the_manual_prints_the_verdicts_of_the_committed_runs():
    rows = claims(Results(read_table(ROOT / "docs/results/claims.csv")[0], ROOT)).rows
    line = "| {claim} | {gain:.4f} ({low:.4f} to {high:.4f}) | {shown} |"
    printed = [
        text for text in (ROOT / "docs/results.md").read_text().splitlines() if re.search(r"\(-?\d\.\d+ to ", text)
    ]
    assert printed == [line.format(**row, shown=row["verdict"].capitalize()) for row in rows]
