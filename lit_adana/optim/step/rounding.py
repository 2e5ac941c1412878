"""Stochastic rounding to bfloat16. Rounded to the nearest, an average that moves by a thousandth would never move."""

from typing import Any

import torch
from torch import Tensor

_STEP_FACTOR, _MIXERS = 0x3C6EF35F, (0x7FEB352D, 0x2C1B3C6D)  # odd, so that no two inputs meet
_LOW_HALF = 0xFFFF


def _noise_for(like: Tensor, t: Any) -> Tensor:
    """32 bits for each element, from its place and the step's number alone. No generator is touched."""
    places = torch.arange(like.numel(), dtype=torch.int32, device=like.device).view(like.shape)
    return _mixed(_mixed(places + t.to(torch.int32) * _STEP_FACTOR, _MIXERS[0]))


def _mixed(bits: Tensor, factor: int = _MIXERS[1]) -> Tensor:
    """Other noise, as for a second tensor."""
    return (bits ^ ((bits >> 16) & _LOW_HALF)) * factor


def _rounded(values: Tensor, noise: Tensor) -> Tensor:
    """To one of the two nearest bfloat16 numbers, so that the mean is exact."""
    bits = values.float().view(torch.int32) + ((noise >> 16) & _LOW_HALF)
    return (bits & ~_LOW_HALF).view(torch.float32).bfloat16()


def stored(values: dict[str, Tensor], dtype: torch.dtype, t: Any) -> dict[str, Tensor]:
    """Averages of one shape, ready to be copied into a state of this dtype after `t` updates."""
    if dtype != torch.bfloat16 or not values:
        return values
    noise, kept = _noise_for(next(iter(values.values())), t), {}
    for name, value in values.items():
        kept[name], noise = _rounded(value, noise), _mixed(noise)
    return kept
