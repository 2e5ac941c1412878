"""Every number in the README and in our own results follows from a stored table, or is listed as cited or as a name.

Each function yields the phrases that one table gives. A page passes if no digit is left once they are struck out.
"""

import re
from functools import cache

import pandas as pd
import pytest
import torch
from scipy import stats
from support import ROOT
from support.printed_multipliers import as_printed, multiplier_cells, point_of

from benchmarks.drop_ins import _TOKENS as DROP_INS_TOKENS
from lit_adana.figures.drop_ins import gains as gains_of
from lit_adana.figures.results import Results
from lit_adana.optim import create_optimizer
from lit_adana.reports.reading.table import read_table

README, RESULTS = "README.md", "docs/results.md"
RIVALS = {"ADanaW": "AdamW", "MuonDanaW": "Muon"}
CITED = [
    "up to 1.4 times",
    "The paper's 1.4 is cited",
    'paper\'s "40%" is a multiplier of 1.4, which saves 29%',
    "524,288 tokens a step",
    "after 1,743 steps",
    "at about 1B parameters",
    "arXiv:2609.04577",
]
NAMES = [
    "torch 2.4",
    "torch 2.7",
    "Python 3.11",
    "Apache-2.0",
    "Linux 6.1",
    "GPT-2",
    "float32",
    "bfloat16",
    "95% interval",
]
RECOMMENDED = [("llama", name, 5000) for name in ("adanaw", "from-adamw")]
RECOMMENDED += [("headline", name, 14_000) for name in ("adana", "muon-dana")]
PAPERS_SMALLEST_MODEL, PAPERS_BATCH = 45.7e6, 65_536


@cache
def table(name):
    return pd.read_csv(ROOT / f"docs/results/{name}.csv")


def only(values):
    (value,) = set(values)
    return value


def searched(name, steps):
    """How many tuning runs each tuned optimizer had at that length, at any one batch."""
    return only(table(name).query("stage == 'search' and steps == @steps").value_counts(["optimizer", "tokens"]))


def words(text):
    return frozenset(text.split())


def lengths(runs):
    return sorted(runs["steps"].unique())


def drop_ins():
    runs = table("drop-ins")
    fresh, tuning = runs.query("seed < 1000"), runs.query("seed == 1000")
    losses = fresh.set_index(["optimizer", "family", "steps", "seed"])["val_loss"].sort_index()
    gaps = {name: losses[rival] - losses[name] for name, rival in RIVALS.items()}
    ranges = pd.DataFrame(gaps).groupby(["family", "steps"]).agg(lambda own: f"{own.min():+.3f} to {own.max():+.3f}")
    for (family, steps), cells in ranges.iterrows():
        yield RESULTS, f"| {family.title()} | {steps:,} | {' | '.join(cells)} |"
    for _, cell in fresh.groupby(["optimizer", "family", "steps"]):
        cell = cell.sort_values("seed")
        assert (cell["lr"] / cell["lr"].iloc[0]).tolist() == pytest.approx([1, 1, 2, 0.5, 1], rel=1e-3)
        assert cell["schedule"].tolist() == ["cosine"] * 4 + ["wsd"]
    assert (gaps["ADanaW"] > 0).all()
    yield RESULTS, f"in all {len(gaps['ADanaW'])} pairs"
    yield RESULTS, f"Muon in {(gaps['MuonDanaW'] > 0).sum()} of {len(gaps['MuonDanaW'])}"
    rivals = losses[list(RIVALS.values())].unstack("seed")
    noise = (rivals[0] - rivals[1]).abs()
    yield RESULTS, f"two seeds differ by {noise.min():.3f} to {noise.max():.3f}"
    yield RESULTS, f"Every run reads {DROP_INS_TOKENS:,} bytes"
    for family, own in runs.groupby("family"):
        yield RESULTS, f"{family.title()} has {only(own['params']):,}"
    yield RESULTS, f"tuned in {only(tuning.value_counts(['optimizer', 'family', 'steps']))} runs with"


def other_work():
    runs = table("other-work")
    losses = runs.pivot_table("val_loss", ["task", "seed"], "optimizer")
    assert (losses["ADanaW"] > losses["AdamW"])[["changing_labels", "rare_ids"]].all()
    labels = {"changing_labels": "every 1,000 steps", "rare_ids": "rare ids", "autoencoder": "An autoencoder"}
    for task, means in losses.groupby("task").mean().iterrows():
        yield RESULTS, f"{labels[task]} | {means['AdamW']:.3f} | {means['ADanaW']:.3f} |"
    yield RESULTS, f"second half of {only(runs['steps']):,} steps"


def batches():
    runs = table("batches")
    cells = pd.DataFrame(gains_of(Results(read_table(ROOT / "docs/results/batches.csv")[0], ROOT)))
    cells = cells.set_index(["batch_tokens", "steps", "optimizer"]).sort_index()
    fresh = runs.query("stage == 'final'").assign(batch_tokens=runs["tokens"] // runs["steps"])
    losses = fresh.pivot_table("val_loss", ["batch_tokens", "steps"], "optimizer").dropna()
    assert (cells["seeds"] == 3).all() and (losses["muon"] < losses["adanaw"]).all()
    for (batch, steps), loss in losses.iterrows():
        saved = {}
        for name, cell in cells.loc[batch, steps].iterrows():
            assert cell.gain == pytest.approx(loss[cell.rival] - loss[name])
            saved[name] = f"{cell.gain:+.3f} ± {(cell.gain_high - cell.gain_low) / 2:.3f}"
        place, over_adamw = f"| {batch:,} | {steps:,} |", f"{saved['adanaw']} | {saved['from-adamw']}"
        yield RESULTS, f"{place} {loss['adamw']:.3f} | {over_adamw} | {loss['muon']:.3f} | {saved['muon-danaw']} |"
    (small, short), (_, long), _, (large, shortest), (_, sustained) = losses.index
    yield README, f"have {small} tokens a step"
    last_row = cells.loc[large, sustained]
    swap, margin = last_row.loc["adanaw", "gain"], only((last_row["gain_high"] - last_row["gain"]).round(6))
    assert swap > margin > last_row.loc["muon-danaw", "gain"] and cells.loc[(large, shortest, "adanaw"), "gain_low"] < 0
    by_seed = fresh.query("steps == @sustained").pivot_table("val_loss", "seed", "optimizer")
    assert all((by_seed[name] < by_seed[rival]).all() for name, rival in last_row["rival"].items())
    assert (by_seed[["adanaw", "from-adamw"]].mean() - by_seed["muon"].mean()).abs().max() < margin
    yield README, f"At {large:,}, `ADanaW` still"
    yield README, f"by {swap:.3f} ± {margin:.3f} nats in a run of {sustained:,} steps"
    yield README, f"no gain in one of {shortest}"
    papers = table("papers-rule").pivot_table("val_loss", ["batch_size", "steps"], "optimizer")
    assert papers["adamw"].tolist() == pytest.approx(losses["adamw"].tolist()[:-1])
    *at_the_smallest, third, last = papers["adamw"] - papers["from-adamw"]
    assert at_the_smallest == pytest.approx((losses["adamw"] - losses["adanaw"]).tolist()[:2], abs=0.004)
    yield RESULTS, f"only {third:.3f} in the third row, and [lost {-last:.3f} nats"
    yield RESULTS, f"both have {short:,} steps"
    yield RESULTS, f"had {only(searched('batches', n) for n in (short, long))} tuning runs"
    yield RESULTS, f"had {searched('batches', shortest)}, which varied"
    yield RESULTS, f"last row they had {searched('batches', sustained)},"
    yield RESULTS, f"Enoki of {only(runs['total_params']):,} parameters"


def llama():
    runs = table("llama")
    size, (short, middle, long) = only(runs["total_params"]), lengths(runs)
    yield README, f"Llama of {size / 1e6:.1f}M parameters"
    yield README, f"is {round(PAPERS_SMALLEST_MODEL / size, -1):.0f} times our largest"
    yield RESULTS, f"Llama with {size / 1e6:.1f}M parameters"
    yield RESULTS, f"vocabulary of {only(runs['vocab_size']):,}"
    yield RESULTS, f"tuned in {searched('llama', short)} runs at {short:,} steps"
    yield RESULTS, f"then {searched('llama', middle)} at {middle:,} and {searched('llama', long)} at {long:,}"


def other_networks():
    runs = table("one-line")
    sizes = runs.groupby("family")["params"].agg(only)
    losses = runs.query("seed < 1000").pivot_table("val_loss", ["family", "seed"], "optimizer")
    gains = losses["adamw"] - losses["from_adamw"]
    yield RESULTS, f"GPT-2 of {sizes['gpt2']:,} parameters and a GPT-NeoX of {sizes['gpt_neox']:,}"
    yield RESULTS, f"{gains.min():.3f} to {gains.max():.3f} nats below AdamW after {only(runs['steps']):,} steps"
    yield RESULTS, f"was tuned, in {only(runs.query('seed == 1000').value_counts('family'))} runs"


def headline():
    runs = table("headline")
    size, (short, long, longer, longest) = only(runs["total_params"]), lengths(runs)
    yield README, f"transformer of {size:,} parameters"
    yield RESULTS, f"Enoki with {size:,} parameters"
    searches = runs.query("stage == 'search'")
    counts = searches.pivot_table("val_loss", "optimizer", "steps", aggfunc="count", fill_value=0)
    rivals = ["adamw", "muon"]
    first = counts.drop(rivals)[[short, long]].agg(only)
    further = counts.loc[rivals, [short, long]].agg(only) - first
    yield RESULTS, f"had {first[short]} tuning runs at {short:,} steps and {first[long]} at {long:,}, starting"
    yield RESULTS, f"then had {further[short]} and {further[long]} more"
    tried = searches.groupby(["optimizer", "steps"])[["beta1", "warmup_fraction"]].nunique()
    assert (tried.loc["adamw", short] >= 3).all() and (tried.loc["adamw", longest] == 1).all()
    adamws = counts.loc["adamw"]
    yield RESULTS, f"had {adamws[longer]} at {longer:,} steps and {adamws[longest]} at {longest:,}"
    settings = ["optimizer", "steps", "lr", *only(searches.query("optimizer == 'muon'")["tunable"].map(words))]
    twice = searches.groupby(settings, dropna=False)["val_loss"].agg(["count", "min", "max"]).query("count == 2")
    yield (
        RESULTS,
        f"The {len(twice)} runs that were made in both differ by at most {(twice['max'] - twice['min']).max():.3f}",
    )
    batch, seq_len = only(runs["batch_size"]), only(runs["seq_len"])
    yield RESULTS, f"has {batch} × {seq_len} tokens"
    yield RESULTS, f"batch is {PAPERS_BATCH // (batch * seq_len)} times as large"
    losses = table("long-momentum").pivot_table("val_loss", "seed", "optimizer")
    leads = losses["muon-dana"] - losses["benchmarks.candidates.soap_muon_dana"]
    yield RESULTS, "led `muon-dana` by {:.3f} and {:.3f} nats".format(*leads)


def more_rivals():
    yield RESULTS, f"At {only(table('horizon')['total_params']):,} parameters"
    shared = lengths(table("horizon").query("optimizer == 'muon'"))
    counts = [searched("horizon", steps) for steps in shared]
    yield RESULTS, "had {}, {} and {} tuning runs at {:,}, {:,} and {:,} steps".format(*counts, *shared)


def ladders():
    runs = table("tuned-scaling").query("stage == 'final'")
    yield RESULTS, f"at {only((runs['tokens'] / runs['total_params']).round()):.0f} tokens a parameter"
    yield RESULTS, f"and {only(runs['batch_size'] * runs['seq_len']):,} tokens a step"
    losses = runs.pivot_table("val_loss", "steps", "optimizer")
    gaps, shortest = losses["muon-dana"] - losses["muon"], losses.iloc[0]
    assert len(gaps) == 4 and shortest["adana"] > shortest["adamw"]
    yield RESULTS, f"{gaps.min():.3f} to {gaps.max():.3f} nats above `muon` at all four"
    yield RESULTS, f"of {shortest.name} steps, `adana` ended above"
    yield RESULTS, f"under {round(losses.index[-1], -3):,} steps, plain Muon mostly"
    losses = table("cpu-python-stdlib").query("seed > 0").pivot_table("val_loss", "steps", "optimizer")
    assert losses["adana"][shortest.name] > losses["adamw"][shortest.name]
    lost = losses["muon-dana"] > losses["muon"]
    yield RESULTS, "at {:,} and {:,} steps but won at {:,} and {:,}".format(*losses.index[lost], *losses.index[~lost])


def recommendations():
    for name, optimizer, steps in RECOMMENDED:
        yield README, as_printed(point_of(f"{name}.csv", "adamw", optimizer, steps))
    for steps in {steps for *_, steps in RECOMMENDED}:
        yield README, f"after {steps:,} steps"
    ratios = table("performance").set_index("measure")["median"]
    for name in ("adanaw", "adana"):
        yield README, f"{ratios[f'{name} over fused AdamW']:.2f}× fused AdamW's"
    yield README, f"{ratios['muon-dana over adana']:.1f}× `ADana`'s | {state_bytes('muon-dana')} |"
    yield README, f"takes {state_bytes('adamw')} bytes"
    for name in ("adanaw", "adana"):
        yield README, f"| {state_bytes(name)}, or {state_bytes(name, state_dtype=torch.bfloat16)} in"


def state_bytes(name, **options):
    matrix = torch.nn.Parameter(torch.ones(8, 8))
    groups = [{"params": [matrix], "role": "mlp"}]
    optimizer = create_optimizer(name, groups, lr=0.1, total_steps=100, fused=False, **options)
    matrix.grad = torch.ones(8, 8)
    optimizer.step()
    state = [each for each in optimizer.state[matrix].values() if torch.is_tensor(each)]
    return sum(each.element_size() for each in state if each.numel() == matrix.numel())


def prose_of(page):
    """Without its commands, its links' addresses and its line breaks."""
    text = re.sub(r"```(bash|python|bibtex)\n.*?```|\]\([^)]*\)", "", (ROOT / page).read_text(), flags=re.DOTALL)
    return " ".join(text.split())


@pytest.mark.parametrize("page", [README, RESULTS])
def test_every_number_on_the_page_follows_from_a_stored_table(page):
    left = prose_of(page).partition("## The paper's claims")[0]
    sources = (drop_ins, other_work, batches, llama, other_networks, headline, more_rivals, ladders)
    sources += (recommendations,)
    for phrase in (phrase for source in sources for place, phrase in source() if place == page):
        assert phrase in left
        left = left.replace(phrase, " ", 1)
    for printed, point in multiplier_cells((ROOT / page).read_text()):
        assert printed == as_printed(point)
        left = left.replace(printed, " ", 1)
    left = re.sub(r"Over `[\w-]+`, [\d,]+ steps", " ", left)  # the headings by which those points were found
    for phrase in CITED + NAMES:
        left = left.replace(phrase, " ")
    assert re.findall(r".{0,30}[0-9].{0,30}", left) == []


def test_the_readme_gives_only_multipliers_that_are_measured_to_fifteen_percent():
    for name, optimizer, steps in RECOMMENDED:
        point = point_of(f"{name}.csv", "adamw", optimizer, steps)
        assert not point.token_extrapolated
        assert point.token_low / point.token_multiplier > 0.85 and point.token_high / point.token_multiplier < 1.15


def test_the_cost_of_a_bfloat16_state_follows_from_its_table():
    losses = table("state-dtype").pivot_table("val_loss", ["ladder", "seed"], "optimizer_args.state_dtype")
    for _, gaps in (losses["bfloat16"] - losses["float32"]).groupby("ladder"):
        printed = f"{gaps.mean():+.3f} ± {stats.t.ppf(0.975, len(gaps) - 1) * gaps.sem():.3f}"
        assert printed.replace("-", "−") in prose_of(RESULTS)
