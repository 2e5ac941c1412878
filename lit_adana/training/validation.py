"""The validation loss, summed over all batches and ranks before it is divided."""

import math

import torch
from torch import Tensor
from torchmetrics import Metric

from lit_adana.models.loss import IGNORED


class ValidationLoss(Metric):
    """`token_bytes` is the length of each id's text, if the corpus knows it."""

    full_state_update = False
    sums: Tensor  # of the loss, the tokens and their bytes

    def __init__(self, token_bytes: object, device: torch.device, *, over_ranks: bool) -> None:
        super().__init__(sync_on_compute=over_ranks)
        dtype = torch.float32 if device.type == "mps" else torch.float64
        self.add_state("sums", torch.zeros(3, dtype=dtype, device=device), dist_reduce_fx="sum")
        self._token_bytes = None if token_bytes is None else torch.tensor(token_bytes, dtype=dtype, device=device)

    def update(self, nats: Tensor, targets: Tensor) -> None:
        counted = targets != IGNORED
        self.sums[0] += nats
        self.sums[1] += counted.sum()
        if self._token_bytes is not None:
            self.sums[2] += (self._token_bytes[targets.clamp(min=0)] * counted).sum()

    def compute(self) -> dict[str, float]:
        nats, tokens, text_bytes = self.sums.tolist()
        scalars = {"loss": nats / max(tokens, 1), "perplexity": perplexity(nats / max(tokens, 1))}
        if text_bytes:
            scalars["bits_per_byte"] = nats / text_bytes / math.log(2)
        return scalars


def perplexity(loss: float) -> float:
    return math.exp(loss) if loss < 700 else math.inf
