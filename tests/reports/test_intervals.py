"""Seeded studies with planted multipliers: the intervals cover, are narrow, and hide no bias."""

import json
import re

import numpy as np
import pandas as pd
import pytest

from lit_adana.analysis.runs import with_labels
from lit_adana.reports import judge
from lit_adana.reports.drawing.tables import as_latex, as_markdown
from lit_adana.reports.judging.findings import compared_points
from lit_adana.storage import Records

STEPS, SIZES = (875, 1750, 3500, 7000, 14000, 28000), (2e7, 6e7, 1.8e8, 5.4e8)
GAINS = {"a": 1.25, "b": 1.35, "c": 1.5, "d": 1.6, "e": 1.7}


def at_budget(optimizer, steps, gain=1.0, noise=0.0, **more):
    loss = (1.19 + 0.58 * (gain * steps / 875) ** -0.61) * np.exp(noise)
    return {"optimizer": optimizer, "params": 86_016, "tokens": 512 * steps, "val_loss": loss} | more


def at_size(optimizer, size, gain=1.0, noise=0.0, **more):
    loss = 30 * (gain * 120 * size**2) ** -0.055 * np.exp(noise)
    return {"optimizer": optimizer, "params": size, "tokens": 20 * size, "val_loss": loss} | more


def studies(over, rivals=GAINS, luck=0.0, noisy=None, seeds=range(3), count=100):
    """Each rival's points, in `count` studies that are told apart by their batch size. Noise falls with the size."""
    rng, rows, kind = np.random.default_rng(0), [], "token_" if over == "budgets" else ""
    for study in range(count):
        lucks = rng.normal(0, luck, 8)
        for name, gain in ({"adamw": 1.0} | rivals).items():
            places = {
                "budgets": STEPS if name == "adamw" else STEPS[:5:2],
                "sizes": SIZES if name == "adamw" else SIZES[:3],
            }
            for place, seed in ((p, s) for p in places[over] for s in (range(3) if name == "adamw" else seeds)):
                spread = (0.0075 if kind else 0.005 * (place / SIZES[0]) ** -0.3) * (3 if name == noisy else 1)
                noise = rng.normal(0, spread) + lucks[seed]
                rows.append((at_budget if kind else at_size)(name, place, gain, noise, seed=seed, batch_size=study))
    table = pd.DataFrame(rows).eval("total_params = params\nnon_embedding_params = params")
    found = pd.DataFrame(compared_points(with_labels(table), None)).query("not baseline").dropna(subset=f"{kind}low")
    low, high = found[f"{kind}low"], found[f"{kind}high"]
    assert len(found) > 0.95 * 3 * count * len(rivals)
    return found.assign(covers=found["optimizer"].map(rivals).between(low, high), width=np.sqrt(high / low) - 1)


@pytest.mark.parametrize(("over", "widest"), [("budgets", 0.18), ("sizes", 0.13)])
@pytest.mark.parametrize("luck", [0, 0.03])
def test_intervals_cover_are_narrow_and_a_shared_luck_cancels(over, widest, luck):
    found = studies(over, luck=luck)
    narrowest = found.nsmallest(len(found) // 5, "width")["covers"].mean()
    print(f"covered {found['covers'].mean():.3f}, narrowest fifth {narrowest:.3f}, at ±{found['width'].median():.3f}")
    assert 0.93 < found["covers"].mean() < 0.99 and narrowest > 0.85 and found["width"].median() < widest


@pytest.mark.parametrize("over", ["budgets", "sizes"])
def test_a_noisy_optimizer_keeps_its_own_wide_interval(over):
    found = studies(over, noisy="c").groupby("optimizer")
    assert found["covers"].mean().min() > 0.89
    assert found["width"].median()["c"] > 2 * found["width"].median()["b"]


@pytest.mark.parametrize("over", ["budgets", "sizes"])
@pytest.mark.parametrize("seeds", [range(3), range(1, 6), range(3, 6)], ids=["same", "some shared", "none shared"])
def test_one_rival_is_covered_whatever_seeds_it_shares(over, seeds):
    found = studies(over, {"new": 1.4}, luck=0.005, seeds=seeds, count=150)
    print(f"covered {found['covers'].mean():.3f}, at ±{found['width'].median():.3f}")
    assert 0.92 < found["covers"].mean() < 0.999


def rivals(rows, **options):
    verdict = judge(pd.DataFrame(rows), **options)
    return verdict.multipliers.query("optimizer != 'adamw'"), verdict


def test_seeds_that_one_side_alone_has_count():
    rows = [at_budget("adamw", STEPS[k], noise=0.01 * (-1) ** (k + s), seed=s) for k in range(6) for s in range(2)]
    rows += [at_budget("new", 3500, 2, noise, seed=seed) for seed, noise in enumerate((0.01, 0.01, -0.01, -0.01))]
    assert rivals(rows)[0]["token_multiplier"].item() == pytest.approx(2, abs=0.002)


def test_the_report_says_how_many_seeds_would_settle_it_and_they_do():
    def study(seeds):
        noise = 0.01 * np.resize([1, -1], seeds)
        rows = [at_budget("adamw", steps, noise=noise[s], seed=s) for steps in STEPS[1:4] for s in range(seeds)]
        return rivals(rows + [at_budget("new", 3500, 1.1, -noise[s], seed=s) for s in range(seeds)])

    found, verdict = study(4)
    more = int(found["token_more_seeds"].item())
    assert f"about {more} more seeds" in str(verdict) and "do not settle" in verdict.answer
    assert study(4 + more + more % 2)[0]["token_low"].item() > 1 > study(6)[0]["token_low"].item()


def test_the_headline_is_the_largest_size_and_the_smooth_reading_stands_beside_the_papers():
    rows = [at_size("adamw", size) for size in SIZES] + [at_size("new", SIZES[0], 1.4), at_size("new", SIZES[3], 1.1)]
    assert re.search(r"540,000,000 parameters.* 1.10 times as much compute.*extrapolated", rivals(rows)[1].answer)
    (found,) = rivals([at_budget("adamw", steps) for steps in STEPS] + [at_budget("new", 3500, 1.4)])[0].itertuples()
    assert found.token_multiplier > 1.435 and found.token_smooth_multiplier == pytest.approx(1.4, abs=0.005)


def test_a_longer_budget_is_not_credited_to_the_optimizer():
    rows = [at_budget("adamw", steps, seed=seed) for steps in (3000, 3300, 3900) for seed in range(3)]
    found, verdict = rivals(rows + [at_budget("new", 3500 + 100 * (seed > 0), seed=seed) for seed in range(3)])
    assert found["token_multiplier"].item() == pytest.approx(1, abs=0.004) and "merged" in " ".join(verdict.warnings)


@pytest.mark.parametrize("slow", [("adamw", 7000), ("new", 875), ("new", 3500)])
def test_a_slow_stretch_counts_for_nobody(slow):
    def timed(name, steps, gain, pace):
        return at_budget(name, steps, gain, hours=steps * pace * (1.5 if (name, steps) == slow else 1))

    rows = [timed("adamw", steps, 1, 1.0) for steps in STEPS] + [timed("new", steps, 2, 1.25) for steps in STEPS[:3]]
    assert rivals(rows)[0]["time_multiplier"].tolist() == pytest.approx([1.6] * 3)


def law(size, tokens):
    return 1.95 + 70 / size**0.26 + 250_000 / tokens**0.6


def exponents(verdict):
    (found,) = verdict.fits["size_data_laws"]
    return [found[name] for name in ("E", "alpha", "beta")]


@pytest.mark.parametrize("budget", ["tokens", "steps and batch"])
def test_checkpoints_are_points_only_at_a_constant_learning_rate(budget):
    rows = [
        {"run": f"r{size}", "optimizer": "adamw", "params": size, "step": step, "lr": min(step, 4000) / 4e6 or None}
        | ({"tokens": step * 2**22} if budget == "tokens" else {"batch_size": 2048, "seq_len": 2048})
        | {"val_loss": law(size, max(step, 1) * 2**22)}
        for size in SIZES
        for step in range(0, 80_001, 2000)
    ]
    assert exponents(judge(pd.DataFrame(rows), assume={"schedule": "constant"})) == pytest.approx(
        [1.95, 0.26, 0.6], abs=0.002
    )
    assert len(judge(pd.DataFrame(rows), assume={"schedule": "cosine"}).multipliers) == len(SIZES)


@pytest.mark.parametrize("spiked", [(), (0, 1, 6), (41, 47, 46), (5, 20, 33, 42)], ids=str)
def test_unstable_runs_are_named_and_do_not_bend_the_law(spiked):
    rng, grid = (
        np.random.default_rng(1),
        [(n, n * 5 * 2**k) for n in np.geomspace(5e7, 2e9, 8).round() for k in range(6)],
    )
    rows = [
        {
            "optimizer": "adamw",
            "params": n,
            "tokens": d,
            "val_loss": law(n, d) * rng.lognormal(0.15 * (i in spiked), 3e-4),
        }
        for i, (n, d) in enumerate(grid)
    ]
    verdict = judge(pd.DataFrame(rows))
    said = "".join(warning for warning in verdict.warnings if "far above" in warning)
    assert exponents(verdict) == pytest.approx([1.95, 0.26, 0.6], abs=0.02)
    assert said.count("parameters and") == len(spiked) and all(f"{grid[i][1]:,.0f} tokens" in said for i in spiked)


def test_the_page_shows_the_tuning_and_the_curves_and_keeps_each_as_a_file(tmp_path):
    rows = [
        at_budget(name, steps, gain, 0.01 * np.log(lr / 2e-3) ** 2 - omega / 1e3, lr=lr, omega=omega)
        | {"run": f"{name}-{steps}-{lr}-{omega}"}
        for name, gain in (("adamw", 1), ("new", 1.5))
        for steps in STEPS[:2]
        for lr in (1e-3, 2e-3, 4e-3)
        for omega in (1, 4)
    ]
    for row in rows:
        for step in (1, 2, 4):
            Records(tmp_path / "kept" / row["run"] / "metrics/val.jsonl").append(
                step, {"loss": row["val_loss"] * 4 / step}
            )
    pd.DataFrame(rows).to_csv(tmp_path / "results.csv")
    (tmp_path / "sweep.json").write_text(json.dumps({"store": "kept"}))
    page = judge(tmp_path, tune="omega").write(out := tmp_path / "report").read_text()
    line = "| new | 12 (6 at each point) | lr 0.001 to 0.004; omega 1 to 4 | lr 0.002; omega 4 | omega (2 of 2) | 1 |"
    assert (
        line in (out / "methods.md").read_text()
        and "omega (2 of 2)" in page
        and "omega 1 to 4" in (out / "methods.tex").read_text()
    )
    losses, curves = (pd.read_csv(out / f"{name}.csv").query("series == 'new'") for name in ("sensitivity", "curves"))
    best = at_budget("new", 875, 1.5, -0.004)["val_loss"]
    assert losses.query("tokens == 448000 and setting == 'lr'")["val_loss"].tolist() == pytest.approx(
        best * np.exp(0.01 * np.log([0.5, 1, 2]) ** 2)
    )
    assert curves.query("horizon == 448000")[["tokens", "loss"]].values.tolist()[-1] == pytest.approx([448_000, best])
    assert {"loss-by-lr", "loss-by-setting", "curves"} <= {file.stem for file in (out / "figures").iterdir()}


def test_names_stay_text_in_markdown_and_latex():
    table = [("", [{"Optimizer": "a|b <i>*c*\n\\input{x} 5% & $_"}])]
    assert r"| a\|b \<i\>\*c\* \\input{x} 5% \& \$\_ |" in as_markdown(table)
    assert r"\textbackslash{}input\{x\} 5\% \& \$\_" in as_latex({"names": table[0]})
