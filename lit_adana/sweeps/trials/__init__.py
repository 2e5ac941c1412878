"""What a sweep runs: `fit`, or a user's command."""

from lit_adana.sweeps.spec import Sweep
from lit_adana.sweeps.trials.command import CommandTrials
from lit_adana.sweeps.trials.trial import Trials


def trials_of(sweep: Sweep, *, with_data: bool = True) -> Trials:
    if sweep.command:
        return CommandTrials(sweep)
    from lit_adana.sweeps.trials.fit import FitTrials  # which loads Lightning

    return FitTrials(sweep, with_data=with_data)
