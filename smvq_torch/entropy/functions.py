"""Elementary functions of float64 tensors, with the same bits on every machine, to about nine digits.

They use only operations that IEEE 754 rounds in one way, each as a kernel of its own, so that none can be fused.
None divides by a Python number, which CUDA would turn into a multiplication.
"""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

_FRACTION_BITS, _EXPONENT_BIAS = 52, 1023  # of a float64
_SMALLEST = 2.0**-1022  # normal float64
_LN_2, LOG2_E, SQRT_2 = 0.6931471805599453, 1.4426950408889634, 1.4142135623730951
_MOST_EXPONENT = 1100  # past float64's range
_NEWTON_STEPS = 3  # from an error of 6% to one of 1e-12
# Taylor series, from the constant term up.
_EXP = [1 / math.factorial(k) for k in range(9)]
_LOG = [2 / (2 * k + 1) for k in range(6)]  # of 2 atanh(s) / s, in s²
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]  # of sin(x) / x, in x²
_ERF = [(-1) ** k / (math.factorial(k) * (2 * k + 1)) for k in range(25)]  # of √π erf(x) / 2x, in x²
_NEAR_ZERO = 2.0**-18  # under this, 1 + x keeps too few of x's digits, and two terms of a series are enough
_ERF_SERIES_END = 2.0  # from here on, erfc's continued fraction takes over
_FRACTION_DEPTH = 24
_OVER_SQRT_PI = 0.5641895835477563
# Formula 7.1.26 of Abramowitz and Stegun, which is within 1.5e-7.
_ERFC_RATE = 0.3275911
_ERFC = [0.0, 0.254829592, -0.284496736, 1.421413741, -1.453152027, 1.061405429]


def _polynomial(x: Tensor, coefficients: Sequence[float]) -> Tensor:
    result = x * coefficients[-1]
    for coefficient in reversed(coefficients[1:-1]):
        result.add_(coefficient).mul_(x)
    return result.add_(coefficients[0])


def power_of_two(exponents: Tensor) -> Tensor:
    """2 to the power of each int64 from -1022 to 1023."""
    return (exponents + _EXPONENT_BIAS << _FRACTION_BITS).view(torch.float64)


def exponent_of(x: Tensor) -> Tensor:
    """The int64 floor of log2(x), for x of at least 2**-1022."""
    return (x.view(torch.int64) >> _FRACTION_BITS) - _EXPONENT_BIAS


def exp(x: Tensor) -> Tensor:
    bits = (x * LOG2_E).clamp_(-_MOST_EXPONENT, _MOST_EXPONENT)
    whole = bits.round()
    result = _polynomial(bits.sub_(whole).mul_(_LN_2), _EXP)
    exponents = whole.nan_to_num_().long()
    half = exponents >> 1  # two factors reach 0 and infinity
    return result.mul_(power_of_two(half)).mul_(power_of_two(exponents - half))


def log(x: Tensor) -> Tensor:
    normal = x.nan_to_num(1.0).clamp_(_SMALLEST, 1 / _SMALLEST / 2)
    exponents = exponent_of(normal * SQRT_2)
    fraction = normal * power_of_two(-exponents)  # from √½ to √2
    ratio = (fraction - 1) / (fraction + 1)
    result = _polynomial(ratio * ratio, _LOG).mul_(ratio).add_(exponents.double() * _LN_2)
    result = result.masked_fill_(x == 0, -math.inf).masked_fill_(x == math.inf, math.inf)
    return result.masked_fill_(~(x >= 0), math.nan)


def expm1(x: Tensor) -> Tensor:
    return torch.where(x.abs() < _NEAR_ZERO, x + x * x * 0.5, exp(x) - 1)


def log1p(x: Tensor) -> Tensor:
    return torch.where(x.abs() < _NEAR_ZERO, x - x * x * 0.5, log(x + 1))


def sqrt(x: Tensor) -> Tensor:
    """Newton's iteration, from the float whose exponent is half of x's."""
    root = ((x.abs().view(torch.int64) >> 1) + (_EXPONENT_BIAS << _FRACTION_BITS - 1)).view(torch.float64)
    for _ in range(_NEWTON_STEPS):
        root = (x / root).add_(root).mul_(0.5)
    return torch.where((x == 0) | (x == math.inf), x.abs(), root).masked_fill_(x < 0, math.nan)


def _sine_of_turns(turns: Tensor) -> Tensor:
    angle = (turns - turns.round()) * math.tau
    return _polynomial(angle * angle, _SINE).mul_(angle)


def sin(x: Tensor) -> Tensor:
    return _sine_of_turns(x * (1 / math.tau))


def cos(x: Tensor) -> Tensor:
    return _sine_of_turns(x * (1 / math.tau) + 0.25)


def sigmoid(x: Tensor) -> Tensor:
    return torch.ones_like(x).div_(exp(-x).add_(1))


def tanh(x: Tensor) -> Tensor:
    decay = exp(x.abs().mul_(-2))
    return torch.where(x.abs() < _NEAR_ZERO, x, (1 - decay).div_(decay + 1).mul_(x.sign()))


def softplus(x: Tensor) -> Tensor:
    return log1p(exp(-x.abs())).add_(x.clamp_min(0))


def _erf_series(x: Tensor) -> Tensor:
    return _polynomial(x * x, _ERF).mul_(x).mul_(2 * _OVER_SQRT_PI)


def _erfc_fraction(x: Tensor) -> Tensor:
    """Laplace's continued fraction for erfc, for x of at least `_ERF_SERIES_END`."""
    denominator = x
    for k in range(_FRACTION_DEPTH, 0, -1):
        denominator = torch.full_like(x, k / 2).div_(denominator).add_(x)
    return exp(-x * x).div_(denominator).mul_(_OVER_SQRT_PI)


def erf(x: Tensor) -> Tensor:
    far = (1 - _erfc_fraction(x.abs())).mul_(x.sign())
    return torch.where(x.abs() < _ERF_SERIES_END, _erf_series(x), far)


def erfc(x: Tensor) -> Tensor:
    tail = _erfc_fraction(x.abs())
    far = torch.where(x < 0, 2 - tail, tail)
    return torch.where(x.abs() < _ERF_SERIES_END, 1 - _erf_series(x), far)


def normal_cdf(x: Tensor) -> Tensor:
    """The standard normal distribution function to seven decimal places, in a quarter of the steps of `erfc`."""
    distance = x.abs().mul_(1 / SQRT_2)
    inverse = torch.ones_like(x).div_(distance * _ERFC_RATE + 1)
    tail = _polynomial(inverse, _ERFC).mul_(exp(-distance * distance)).mul_(0.5)
    return torch.where(x < 0, tail, 1 - tail)
