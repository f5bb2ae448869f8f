"""The functions of `entropy.exact`, on one Python float at a time, written from docs/format.md."""

import math
import struct
from math import factorial, inf, nan

LN_2 = 0.6931471805599453
LOG2_E = 1.4426950408889634
SQRT_2 = 1.4142135623730951
TWO_PI = 6.283185307179586
OVER_SQRT_PI = 0.5641895835477563
SQRT_2_OVER_PI = 0.7978845608028654
TINY = 2.0**-18


def clamp(x, least, most):
    return min(max(x, least), most)


def polynomial(x, coefficients):
    result = coefficients[-1]
    for coefficient in reversed(coefficients[:-1]):
        result = result * x + coefficient
    return result


def exp(x):
    b = clamp(x * LOG2_E, -1100, 1100)
    n = round(b)
    h = n // 2
    return polynomial((b - n) * LN_2, [1 / factorial(k) for k in range(9)]) * 2.0**h * 2.0 ** (n - h)


def log(x):
    if x < 0:
        return nan
    if x in (0, inf):
        return inf if x else -inf
    x = clamp(x, 2.0**-1022, 2.0**1021)
    n = math.frexp(x * SQRT_2)[1] - 1
    f = x * 2.0**-n
    s = (f - 1) / (f + 1)
    return polynomial(s * s, [2 / (2 * k + 1) for k in range(6)]) * s + n * LN_2


def sqrt(x):
    if x < 0:
        return nan
    if x in (0, inf):
        return x
    [bits] = struct.unpack("q", struct.pack("d", x))
    [r] = struct.unpack("d", struct.pack("q", (bits >> 1) + 1023 * 2**51))
    for _ in range(3):
        r = (x / r + r) / 2
    return r


def sin(x, more_turns=0):
    t = x * (1 / TWO_PI) + more_turns
    a = (t - round(t)) * TWO_PI
    return polynomial(a * a, [(-1) ** k / factorial(2 * k + 1) for k in range(11)]) * a


def cos(x):
    return sin(x, more_turns=1 / 4)


def erf(x):
    if abs(x) >= 2:
        return math.copysign(1 - erfc(abs(x)), x)
    return polynomial(x * x, [(-1) ** k / (factorial(k) * (2 * k + 1)) for k in range(25)]) * x * (2 * OVER_SQRT_PI)


def erfc(x):
    if x <= -2:
        return 2 - erfc(-x)
    if x < 2:
        return 1 - erf(x)
    d = x
    for k in range(24, 0, -1):
        d = k / 2 / d + x
    return exp(-x * x) / d * OVER_SQRT_PI


def phi(x):
    coefficients = [0, 0.254829592, -0.284496736, 1.421413741, -1.453152027, 1.061405429]
    z = abs(x) * (1 / SQRT_2)
    q = polynomial(1 / (z * 0.3275911 + 1), coefficients) * exp(-z * z) / 2
    return q if x < 0 else 1 - q


def expm1(x):
    return x + x * x / 2 if abs(x) < TINY else exp(x) - 1


def log1p(x):
    return x - x * x / 2 if abs(x) < TINY else log(x + 1)


def log2(x):
    return log(x) * LOG2_E


def rsqrt(x):
    return 1 / sqrt(x) if x else inf


def power(x, y):
    if y == 0 or x == 1:
        return 1.0
    magnitude = exp(log(abs(x)) * y)
    if x >= 0 or y % 2 == 0:
        return magnitude
    return -magnitude if y % 2 == 1 else nan


def sigmoid(x):
    return 1 / (exp(-x) + 1)


def tanh(x):
    if abs(x) < TINY:
        return x
    d = exp(-2 * abs(x))
    return math.copysign((1 - d) / (d + 1), x)


def plain_softplus(x):
    return log1p(exp(-abs(x))) + max(x, 0)


def softplus(x, beta=1, threshold=20):
    return x if x * beta > threshold else plain_softplus(x * beta) / beta


def logsigmoid(x):
    return -plain_softplus(-x)


def mish(x):
    return x * tanh(plain_softplus(x))


def silu(x):
    return x * sigmoid(x)


def gelu(x, approximate="none"):
    if approximate == "none":
        return x * phi(x)
    return x * sigmoid((x * x * x * 0.044715 + x) * (2 * SQRT_2_OVER_PI))


def elu(x, alpha=1):
    return x if x > 0 else expm1(x) * alpha


def celu(x, alpha=1):
    return x if x > 0 else expm1(x * (1 / alpha)) * alpha


def selu(x):
    return elu(x, 1.6732632423543772) * 1.0507009873554805


def hardsigmoid(x):
    return clamp(x + 3, 0, 6) / 6


def hardswish(x):
    return x * hardsigmoid(x)
