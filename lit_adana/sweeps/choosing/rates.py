"""A sweep without `tune`: given learning rates, or the paper's search of one for each size."""

import warnings
from functools import partial

import pandas as pd

from lit_adana.analysis.lr_law import fit_rate_law
from lit_adana.grouping import listed
from lit_adana.sweeps.choosing.ladders import Ladder
from lit_adana.sweeps.running.runner import CrashedError, Runner
from lit_adana.sweeps.search.bracketing import rounded, search
from lit_adana.sweeps.spec import Sweep
from lit_adana.sweeps.trials.trial import Trial


def fixed_rates(sweep: Sweep, trial: Trial) -> list[Trial]:
    return [trial] if isinstance(sweep.lr, str) else [trial.at(float(lr)) for lr in dict.fromkeys(listed(sweep.lr))]


def climb(sweep: Sweep, runner: Runner, ladder: Ladder, start: float | None = None) -> None:
    """Search each size in turn, from the optimum of the one before."""
    is_further = start is not None  # a single point, for which no law can be fitted
    start, searched, pending = start or sweep.first_guess(ladder[0][0].optimizer)["lr"], {}, []
    for first, *others in ladder:
        if sweep.lr != "search":
            pending += [runner.start(trial) for seed in (first, *others) for trial in fixed_rates(sweep, seed)]
        elif sweep.is_searched(first.heads) or is_further:
            try:
                found = search(partial(runner.losses, first.at), start, sweep.lr_search_runs)
            except CrashedError:
                continue
            if not found.bracketed:
                warnings.warn(f"{first.label} reached search.max_runs before its best lr was bracketed.", stacklevel=1)
            if found.best:
                start, searched[int(first.size.non_embedding_params)] = found.best, pd.Series(found.losses)
                pending += [runner.start(trial.at(found.best)) for trial in others]
        elif law := fit_rate_law(searched):
            pending += [runner.start(t.at(rounded(law(first.size.non_embedding_params)))) for t in (first, *others)]
        else:
            runner.failures.append(f"Not run: {first.label} needs a law, and so two smaller searched sizes.")
    for future in pending:
        future.result()
