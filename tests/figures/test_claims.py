import numpy as np
import pandas as pd
import pytest
from scipy import stats

from lit_adana.figures.claims import CLAIMS, judged_claims
from lit_adana.figures.results import Results
from lit_adana.reports.reading.table import read_table
from lit_adana.sweeps.spec import read_sweep

ADANA = {"optimizer": "adana", "ladder": "enoki", "heads": 6, "kappa": 0.85, "omega": 1, "decay": "log-time"}


def judged(settings, folder):
    runs = [
        ADANA | changes | {"lr": 1e-3, "seed": seed, "val_loss": loss}
        for changes, losses in settings
        for seed, loss in enumerate(losses)
    ]
    pd.DataFrame(runs).to_csv(folder / "table.csv", index=False)
    return {row["claim"]: row for row in judged_claims(Results(read_table(folder / "table.csv")[0], folder))}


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


def test_the_sweep_trains_each_setting_of_a_claim_once():
    points = [point for point in read_sweep("sweeps/figures/claims", "cpu").points() if point["seed"] == 0]
    for setting in (setting for claim in CLAIMS for setting in claim.better + claim.worse):
        assert sum(setting.items() <= point.items() for point in points) == 1
