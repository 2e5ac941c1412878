"""When a run with a finite loss has diverged all the same."""

import math

_TIMES_GUESSING = 2.0  # an untrained model lies within a nat of guessing


def is_hopeless(loss: float, vocab_size: float) -> bool:
    """Whether a final loss is far above that of guessing every token, ln(vocabulary)."""
    return loss > _TIMES_GUESSING * math.log(max(vocab_size, 4))
