"""x^e for x ≥ 1 and 0 ≤ e ≤ 1, which the Star variants need for every parameter."""

import math
from typing import Any

import torch
from torch import Tensor

_MANTISSA_BITS, _EXPONENT_BIAS = 23, 127
_SQRT_HALF_BITS = 0x3F3504F3


def power(base: Tensor, exponent: Any) -> Tensor:
    if torch.compiler.is_compiling() and base.is_cpu and base.dtype == torch.float32:
        return inline_power(base, exponent)
    return torch.exp(exponent * base.log())


def inline_power(base: Tensor, exponent: Any) -> Tensor:
    """In float32, to 2e-6. On the CPU, calls to log and exp would cost more than the rest of the step.

    Forms that use the one exponent, with comparisons and a polynomial for it, are no faster and compile slower.
    """
    bits = base.view(torch.int32)
    k = (bits - _SQRT_HALF_BITS) >> _MANTISSA_BITS
    mantissa = (bits - (k << _MANTISSA_BITS)).view(torch.float32)  # base = 2^k·mantissa, within √2 of 1
    s = (mantissa - 1) / (mantissa + 1)
    c, s2 = 2 / math.log(2), s * s
    y = exponent * (k.float() + s * (c + s2 * (c / 3 + s2 * (c / 5 + s2 * (c / 7)))))  # log₂ by atanh's series
    whole = y.round()
    z = y - whole
    fraction: Any = math.log(2) ** 6 / math.factorial(6)
    for order in range(5, -1, -1):  # 2^z by Taylor's series
        fraction = fraction * z + math.log(2) ** order / math.factorial(order)
    return fraction * ((whole.int() + _EXPONENT_BIAS) << _MANTISSA_BITS).view(torch.float32)
