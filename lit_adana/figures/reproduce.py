"""AdamW and DANA-MK4 at the authors' settings, beside the losses that they published.

The table beside this file is from their repository, mlexpos/adana (visualization/curvature_*.json).
"""

import math
from pathlib import Path
from typing import Any, NamedTuple

import torch

from lit_adana.analysis.compute import FLOPS_PER_PFH
from lit_adana.callbacks.peaks import peak_flops
from lit_adana.data.prepare import prepare
from lit_adana.errors import InputError, check_choice
from lit_adana.ownership import claim
from lit_adana.reports.drawing.tables import as_markdown
from lit_adana.run_folder.origins import saved_record
from lit_adana.run_folder.results import read_result
from lit_adana.storage import write_atomically
from lit_adana.sweeps.driver import run_sweep
from lit_adana.sweeps.spec import Sweep
from lit_adana.sweeps.trials import trials_of
from lit_adana.sweeps.trials.trial import Trial
from lit_adana.tables import Runs

_OPTIONS = {"adamw": {"omega": 4}, "dana-mk4": {"omega": 4, "kappa": 0.75, "convention": "released"}}
_SMOKE: dict[str, Any] = {"head_dim": 4, "model.compile": False, "seq_len": 32, "data.val_tokens": 4096}
_SMOKE |= {"trainer.max_steps": 60, "trainer.precision": "32-true"}
_BATCH = 32
_SPARE_TOKENS = 1.02  # 1% goes to validation
_ASSUMED_MFU = 0.3
_CAVEATS = """The published losses are by Ferbach et al. (arXiv:2602.05298), from their repository
mlexpos/adana. Each is the bottom of a parabola through their runs, which had κ = 0.75 and no z-loss, as
these have. Their validation text is not ours, so compare the gaps before the losses. Ours are of one seed, and have
no interval.
"""


class Run(NamedTuple):
    heads: int
    optimizer: str
    published_loss: float
    sweep: Sweep  # of this run alone, since each has a learning rate of its own

    def trial(self, *, with_data: bool) -> Trial:
        return trials_of(self.sweep, with_data=with_data).all()[0].at(self.sweep.lr)


def planned_runs(heads: list[int], data: str, out: Path, smoke: bool) -> list[Run]:
    rows = Runs.read(Path(__file__).with_name("enoki_published_losses.csv")).rows()
    published = {(str(row["heads"]), row["optimizer"]): row for row in rows}
    gpus = torch.cuda.device_count()
    devices = max(count for count in range(1, max(gpus, 1) + 1) if _BATCH % count == 0)
    shared: dict[str, Any] = {"base": "enoki", "store": str(out), "devices": devices, "workers": 1}
    runs = []
    for size in dict.fromkeys(heads):
        check_choice("number of heads with a published loss:", str(size), dict.fromkeys(each for each, _ in published))
        for name, options in _OPTIONS.items():
            row, axes = published[str(size), name], {"heads": size, "optimizer": name}
            fixed = {"data.path": data, "model.optimizer_args": options} | (_SMOKE if smoke else {})
            sweep = Sweep(str(out / "tables" / f"{size}-{name}"), axes, set=fixed, lr=float(row["lr"]), **shared)
            runs.append(Run(size, name, float(row["val_loss"]), sweep))
    return runs


def reproduce(heads: list[int], data: str | None, out: Path, *, smoke: bool, dry_run: bool) -> int:
    """Returns the exit status. Called again, it goes on where it stopped."""
    corpus = data or ("python-stdlib" if smoke else str(out / "fineweb"))
    runs = planned_runs(heads, corpus, out, smoke)
    sizes = [run.trial(with_data=False).size._asdict() for run in runs]
    wanted = 0 if data or smoke else math.ceil(_SPARE_TOKENS * max(size["tokens"] for size in sizes))
    download = f"the text of {wanted / 1e9:.2f} billion tokens of FineWeb, whose shards take {2 * wanted / 1e9:.1f} GB"
    print(f"To download: {download if wanted else 'nothing'}.")
    print(f"To train: {len(runs)} runs, {_duration(sum(size['pfh'] for size in sizes))}.", flush=True)
    if dry_run:
        return 0
    if not smoke and not torch.cuda.is_available():
        raise InputError("This needs a GPU. To try the command without one, give --smoke, or SCALE=smoke to make.")
    claim(out, "reproduce", ["reproduce.md"], lambda: any(out.glob("enoki-*/result.json")))
    if wanted:
        prepare("fineweb", corpus, max_tokens=wanted, append=True)
    results = []
    for run in runs:
        trial = run.trial(with_data=True)
        _adopt_earlier_run(trial, out)
        status = run_sweep(run.sweep)
        if not trial.outcome():  # one that has diverged goes into the page
            return status
        results.append(read_result(trial.folder) or {})
    write_atomically(out / "reproduce.md", text := page(runs, results, is_the_papers=not smoke))
    print(f"\n{text}\nThis page is {out / 'reproduce.md'}")
    return int(any(result["status"] != "finished" for result in results))


def _adopt_earlier_run(trial: Any, out: Path) -> None:
    """A larger size makes the corpus grow, and so renames the trials. A run that began before that is still theirs."""
    corpus = trial.point_config.token_data().corpus
    for folder in out.glob(f"{trial.plan.recipe.folder_name}*"):
        begun = saved_record(folder).get("settings", {})
        is_alike = begun | {"corpus": corpus.fingerprint} == trial.settings
        if is_alike and begun["corpus"] in (corpus.fingerprint, *corpus.earlier) and not trial.folder.exists():
            folder.rename(trial.folder)


def _duration(petaflop_hours: float) -> str:
    peak = torch.cuda.is_available() and peak_flops(torch.device("cuda", 0), torch.bfloat16)
    cost = f"{petaflop_hours:.2g} petaflop-hours"
    if not peak:
        return cost
    hours = petaflop_hours * FLOPS_PER_PFH / (3600 * _ASSUMED_MFU * peak)
    gpu = torch.cuda.get_device_name()
    return f"{cost}: about {hours:.1f} GPU-hours, at {_ASSUMED_MFU:.0%} of the peak of an {gpu}"


def page(runs: list[Run], results: list[dict[str, Any]], is_the_papers: bool) -> str:
    def shown(loss: float | None) -> str:
        return "diverged" if loss is None else f"{loss:.4f}"

    gaps = []
    for adamw, dana, *ours in zip(runs[::2], runs[1::2], results[::2], results[1::2], strict=True):
        first, second = (result["val_loss"] for result in ours)
        here = shown(None if None in (first, second) else first - second)
        published = shown(adamw.published_loss - dana.published_loss)
        gaps.append({"Heads": str(adamw.heads), "Here": here, "Published": published})
    each, made_with = [], []
    for run, result in zip(runs, results, strict=True):
        row = {"Heads": str(run.heads), "Optimizer": run.optimizer, "lr": f"{result['lr']:g}"}
        row |= {"Here": shown(result["val_loss"]), "Published": shown(run.published_loss)}
        row["Passes over the data"] = f"{result['data']['passes']:.2f}"
        row["Tokens a second"] = f"{result['tokens'] / 3600 / result['hours']:,.0f}" if result["hours"] else ""
        each.append(row | {"Hardware": f"{result['hardware']['world_size']} × {result['hardware']['device']}"})
        versions = result["versions"] | {"data": result["data"]["path"]}
        made_with.append(", ".join(f"{name} {value}" for name, value in versions.items()))
    warning = "" if is_the_papers else "**These are smoke runs of tiny models. They say nothing about the paper.**\n\n"
    tables = [("The gap: AdamW's validation loss minus DANA-MK4's.", gaps), ("Each run.", each)]
    tables.append(("What made them.", [{"Versions and corpus": line} for line in dict.fromkeys(made_with)]))
    return f"# Enoki beside its published losses\n\n{warning}{as_markdown(tables)}\n{_CAVEATS}"
