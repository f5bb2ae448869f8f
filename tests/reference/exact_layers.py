"""The sums and layers of `entropy.exact`, an output at a time, written from docs/format.md.

Exact sums are in Python's integers. A row is a NumPy vector, whose `dtype.type` rounds to the network's type.
"""

import itertools
import math

import numpy as np

from reference.exact_functions import exp, log, sqrt

INPUT_UNIT = 2.0**-22


def log2_ceiling(n):
    return (n - 1).bit_length()


def unit_for(bits, values):
    greatest = max(2.0**-960, *map(abs, values))
    return 2.0 ** (math.frexp(greatest)[1] - bits)


def in_units(values, unit):
    return [round(float(value) / unit) for value in values]


def slices(inputs, n):
    """For each slice from the lowest up, its whole numbers of `INPUT_UNIT`."""
    bits = min(18, 33 - log2_ceiling(n))
    wholes = in_units(inputs, INPUT_UNIT)
    length = max((abs(whole).bit_length() for whole in wholes), default=0)
    masks = [(2**bits - 1) << shift for shift in range(0, length, bits)]
    return [[abs(whole) & mask if whole > 0 else -(abs(whole) & mask) for whole in wholes] for mask in masks]


def sliced_sum(left_slices, right_slices):
    result = 0.0
    for left, right in itertools.product(left_slices, right_slices):
        result += float(sum(a * b for a, b in zip(left, right, strict=True)))
    return result


def of_inputs(left, right):
    """The float64 sum of the products of two rows of inputs."""
    return sliced_sum(slices(left, len(left)), slices(right, len(left))) * INPUT_UNIT * INPUT_UNIT


def weighted(inputs, weights):
    """The float64 sum of the products of a row of inputs and all the weights of an output."""
    unit = unit_for(20, weights.tolist())
    return sliced_sum(slices(inputs, len(weights)), [in_units(weights, unit)]) * unit * INPUT_UNIT


def matmul(left, right):
    return np.array([[of_inputs(row, column) for column in right.T] for row in left], left.dtype)


def linear(x, weight, bias):
    return np.array([[weighted(row, weights) for weights in weight] for row in x], x.dtype) + bias


def convolution(x, weight, bias, stride, padding):
    """Of one picture, (channels, rows, columns)."""
    padded = np.pad(x, [(0, 0), (padding, padding), (padding, padding)])
    side = weight.shape[-1]
    result = np.empty((len(weight), *((length - side) // stride + 1 for length in padded.shape[1:])), x.dtype)
    for channel, row, column in np.ndindex(result.shape):
        window = padded[:, row * stride :, column * stride :][:, :side, :side]
        result[channel, row, column] = weighted(window.ravel(), weight[channel].ravel())
    return result + bias[:, None, None]


def transposed_convolution(x, weight, bias, stride, padding, output_padding):
    """A convolution of the inputs with zeros between them, by the mirrored weights."""
    spread = np.zeros((len(x), *((length - 1) * stride + 1 + output_padding for length in x.shape[1:])), x.dtype)
    spread[:, ::stride, ::stride] = x
    mirrored = weight.swapaxes(0, 1)[:, :, ::-1, ::-1]
    return convolution(spread, mirrored, bias, 1, weight.shape[-1] - 1 - padding)


def total(terms):
    terms = [float(term) for term in terms]
    unit = unit_for(min(30, 53 - log2_ceiling(len(terms))), terms)
    return sum(in_units(terms, unit)) * unit


def mean(terms):
    return total(terms) / len(terms)


def squares(row):
    return [float(x) * float(x) for x in row]


def centred(row):
    centre = mean(row)
    return [float(x) - centre for x in row]


def variance(row, correction=1):
    return total(squares(centred(row))) / max(len(row) - correction, 0)


def norm(row):
    return sqrt(total(squares(row)))


def lowered(row):
    return [float(x) - float(max(row)) for x in row]


def softmax(row):
    weights = [exp(x) for x in lowered(row)]
    return [weight / total(weights) for weight in weights]


def log_softmax(row):
    return [x - log(total(map(exp, lowered(row)))) for x in lowered(row)]


def logsumexp(row):
    return log(total(map(exp, lowered(row)))) + float(max(row))


def over_rms(row, eps):
    rms = sqrt(mean(squares(row)) + eps)
    return [float(x) / rms for x in row]


def layer_norm(row, weight, bias, eps):
    return np.array(over_rms(centred(row), eps), row.dtype) * weight + bias


def rms_norm(row, weight):
    eps = 2.0**-23 if row.dtype == np.float32 else 2.0**-52
    return np.array(over_rms(row, eps), row.dtype) * weight


def batch_norm(row, running_mean, running_variance, weight, bias, eps):
    """Of one value of each channel."""
    gains = [1 / sqrt(float(v) + eps) * float(w) for v, w in zip(running_variance, weight, strict=True)]
    return (row - running_mean) * np.array(gains, row.dtype) + bias


def weight_norm(direction, length):
    return direction * direction.dtype.type(float(length) / norm(direction))


def average_pool(x, side, stride, padding):
    """Of one plane. The divisor does not count the padding."""
    tops, lefts = (range(-padding, length + padding - side + 1, stride) for length in x.shape)

    def average(top, left):
        window = x[max(top, 0) : top + side, max(left, 0) : left + side].ravel()
        return sliced_sum(slices(window, side * side), [[1] * len(window)]) * INPUT_UNIT / len(window)

    return np.array([[average(top, left) for left in lefts] for top in tops], x.dtype)


def adaptive_average_pool(x, height, width):
    """Of one plane."""

    def means(line, count):
        return [mean(line[k * len(line) // count : math.ceil((k + 1) * len(line) / count)]) for k in range(count)]

    columns = np.array([means(column, height) for column in x.T])
    return np.array([means(row, width) for row in columns.T], x.dtype)


def attention(query, key, value, mask):
    """Of one head. The mask is added."""
    scores = matmul(query, key.T).astype(np.float64) * (1 / math.sqrt(query.shape[1])) + mask
    p = np.array([softmax(row) if max(row) > -math.inf else [0.0] * len(row) for row in scores])
    return matmul(p, value).astype(query.dtype)
