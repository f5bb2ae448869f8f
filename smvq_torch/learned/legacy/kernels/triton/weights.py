"""A model on a device, laid out for the kernels."""

from typing import NamedTuple

import numpy as np
import triton.language as tl
from torch import Tensor

from smvq_torch.bitstream.fixed_point import exp2_table, log2_table
from smvq_torch.learned import trellis
from smvq_torch.learned.kernels.triton.layers import DEPTH, as_bytes, padded, terms_of
from smvq_torch.learned.legacy import entry_tables
from smvq_torch.learned.legacy.entry_tables import LearnedModel, Network, PlaneModel
from smvq_torch.learned.legacy.wiring import AREA, CONTEXT, GUIDE_INPUT
from smvq_torch.runtime.memory.kept import kept
from smvq_torch.runtime.triton.device_queue import DeviceQueue
from smvq_torch.runtime.triton.jit import power_of_two, tiles

RUN = tl.constexpr(AREA)  # outputs of the state network that are made at once
OWN_INPUTS = tl.constexpr(power_of_two(GUIDE_INPUT))  # its inputs but for the guides, padded
GUIDE_INPUTS = tl.constexpr(2 * AREA)


class Tables(NamedTuple):
    """The format's constants, as int32."""

    log2: Tensor
    exp2: Tensor
    context: Tensor  # (OWN_INPUTS, 2): neighbour and sample
    gain_energy: Tensor
    next_state: Tensor
    entered_from: Tensor
    token_of: Tensor
    token_base: Tensor
    token_raw_bits: Tensor


@kept
def tables_on(queue: DeviceQueue) -> Tables:
    tables = [log2_table(), exp2_table(), padded(CONTEXT, OWN_INPUTS.value, 2), entry_tables.GAIN_ENERGY]
    tables += [
        trellis.NEXT_STATE,
        trellis.ENTERED_FROM,
        entry_tables.TOKEN_OF,
        entry_tables.TOKEN_BASE,
        entry_tables.TOKEN_RAW_BITS,
    ]
    return Tables(*(queue.upload(t.astype(np.int32)) for t in tables))


class Matrices(NamedTuple):
    """The state network. Rows run through the first layer and then the output, which both read the inputs."""

    own: Tensor
    guides: Tensor
    hidden: Tensor  # rows run through every later layer
    terms: Tensor  # and here through all
    embedding: Tensor


class DeviceEntries(NamedTuple):
    """See `entry_tables.EntryTables` and `entry_tables.Refinements`."""

    bases: Tensor
    buckets: Tensor
    basis_bias: Tensor
    starts: Tensor
    points: Tensor
    rates: Tensor
    estimates: Tensor
    means: Tensor
    spreads: Tensor
    table: Tensor
    tilt: Tensor
    likeness: Tensor
    slope: Tensor
    synthesis: Tensor


class Analysis(NamedTuple):
    """As `layers.product` takes them."""

    bases: Tensor
    means: Tensor
    weightings: Tensor


class Sizes(NamedTuple):
    """Of a plane's model. Kernels are compiled for them."""

    bases: int
    spreads: int
    means: int
    width: int  # padded to a power of two
    outputs: int  # padded to whole runs
    padded_outputs: int  # and on to a power of two
    depth: int
    tags: int
    wide: bool


def _sizes(plane: PlaneModel) -> Sizes:
    (first, *_, last), own = plane.network.layers, plane.refinements
    outputs = RUN.value * tiles(len(last.bias), RUN.value)
    return Sizes(
        bases=len(plane.codebook.bases),
        spreads=own.spreads.shape[2],
        means=own.means.shape[2],
        width=max(power_of_two(len(first.bias)), RUN.value),
        outputs=outputs,
        padded_outputs=power_of_two(outputs),
        depth=len(plane.network.layers) - 1,
        tags=plane.network.embedding.shape[1],
        wide=first.weight.itemsize > 1,
    )


def _matrices(network: Network, sizes: Sizes) -> list[np.ndarray]:
    first, *middle, last = network.layers
    inputs, width, outputs = first.weight.shape[1], sizes.width, sizes.outputs
    reading = np.concatenate([padded(first.weight, width, inputs), padded(last.weight[:, :inputs], outputs, inputs)])
    own, guides = (
        padded(reading[:, :GUIDE_INPUT], OWN_INPUTS.value),
        padded(reading[:, GUIDE_INPUT:], GUIDE_INPUTS.value),
    )
    hidden = [
        *(padded(layer.weight, width, width) for layer in middle),
        padded(last.weight[:, inputs:], outputs, width),
    ]
    terms = [*(terms_of(layer, width) for layer in (first, *middle)), terms_of(last, sizes.padded_outputs)]
    matrices = map(as_bytes, (own, guides, np.concatenate(hidden)))
    return [*matrices, np.concatenate(terms), padded(network.embedding, width)]


class DevicePlane:
    def __init__(self, plane: PlaneModel, queue: DeviceQueue) -> None:
        def upload(array: np.ndarray) -> Tensor:
            return queue.upload(array if array.size else np.zeros(1, array.dtype))

        own, codebook = plane.refinements, plane.codebook
        self.sizes, self.rate_weight = _sizes(plane), codebook.rate_weight
        self.matrices = Matrices(*map(upload, _matrices(plane.network, self.sizes)))
        tables = codebook._asdict() | own._asdict() | {"synthesis": plane.synthesis}
        self.entries = DeviceEntries(*(upload(tables[name]) for name in DeviceEntries._fields))
        means = padded(own.means, max(power_of_two(self.sizes.means), DEPTH.value))
        self.analysis = Analysis(*(upload(as_bytes(matrix)) for matrix in (codebook.bases, means, own.weightings)))


class DeviceModel:
    def __init__(self, model: LearnedModel, queue: DeviceQueue) -> None:
        self.model, self.tables = model, tables_on(queue)
        self.planes = [DevicePlane(plane, queue) for plane in (model.luma, model.chroma)]


on_device = kept(DeviceModel)
