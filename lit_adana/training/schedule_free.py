"""Schedule-free optimizers, which train at one set of parameters and are judged at an average of them."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor, nn

from lit_adana.optim.step.hooks import is_schedule_free


@contextmanager
def averaged_parameters(optimizer: Any, model: nn.Module) -> Iterator[dict[str, Tensor]]:
    """Inside, the model holds the average. Yields the training parameters; none for any other optimizer.

    They are put back from a copy. The optimizer's own way back rounds, so validating would change the run.
    """
    if not is_schedule_free(optimizer):
        yield {}
        return
    params = dict(model.named_parameters())
    training = {name: param.detach().clone() for name, param in params.items()}
    optimizer.eval()
    try:
        yield training
    finally:
        optimizer.train()
        with torch.no_grad():
            for name, param in params.items():
                param.copy_(training[name])
