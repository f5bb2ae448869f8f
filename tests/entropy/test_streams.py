"""`entropy.Encoder` and `Decoder`, with each distribution, and `wavefronts`."""

import itertools
import math

import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from smvq_torch import LimitError, ModelError, OptionError, StreamError, SymbolError, entropy

from helpers import capped

INT32 = [-(2**31), 2**31 - 1]
KINDS = {entropy.Gaussian: torch.distributions.Normal, entropy.Laplace: torch.distributions.Laplace}


def encoded(parts, **settings):
    encoder = entropy.Encoder(**settings)
    for symbols, distribution in parts:
        encoder.write(symbols, distribution)
    return encoder.finish()


def decoded(stream, distributions, **settings):
    decoder = entropy.Decoder(stream, **settings)
    symbols = [decoder.read(distribution) for distribution in distributions]
    decoder.finish()
    return symbols


@st.composite
def parts(draw):
    """Symbols that have nothing to do with their distribution, or that follow it."""
    torch.manual_seed(draw(st.integers(0, 10**6)))
    shape = draw(st.sampled_from([(), (0,), (1,), (40,), (3, 0, 2), (2, 5, 7)]))
    dtype = draw(st.sampled_from([torch.float32, torch.float64, torch.bfloat16]))
    size = draw(st.sampled_from([0, 1e-30, 0.05, 1, 30, 1e4, 1e9, 1e36]))
    kind = draw(st.sampled_from([entropy.Categorical, *KINDS]))
    if kind is entropy.Categorical:
        logits = size * torch.randn(*shape, draw(st.sampled_from([1, 2, 65, 3000])))
        logits[..., 1::3] = -math.inf
        return torch.randint(logits.shape[-1], shape), kind(logits.to(dtype))
    means = draw(st.sampled_from([0, 3, 1e9, 1e36])) * torch.randn(shape)
    spread = draw(st.sampled_from([size, 2, 1e3, 1e12]))
    symbols = (means + spread * torch.randn(shape)).double().round().clamp(*INT32)
    return symbols.long(), kind((size * torch.rand(shape)).to(dtype), means=means.to(dtype))


@given(st.lists(parts(), max_size=12), st.booleans())
def test_random_symbols_survive_random_mixtures_of_models(written, checksum):
    found = decoded(encoded(written, checksum=checksum), [model for _, model in written], checksum=checksum)
    assert all(torch.equal(back, symbols) for back, (symbols, _) in zip(found, written, strict=True))


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("scale", "mean"), list(itertools.product([0, 1, 1e30], [*INT32, 0.5])))
def test_the_ends_of_int32(kind, scale, mean):
    symbols, model = torch.tensor([*INT32, 0]), kind(torch.full((3,), float(scale)), torch.tensor(float(mean)))
    assert torch.equal(decoded(encoded([(symbols, model)]), [model])[0], symbols)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("scale", [0.1, 0.5, 3, 20, 5000])
def test_a_continuous_model_takes_its_ideal_length(kind, scale):
    torch.manual_seed(0)
    means = 9 * torch.randn(50_000, dtype=torch.float64)
    density = KINDS[kind](means, scale)
    symbols = density.sample().round()
    ideal = -(density.cdf(symbols + 0.5) - density.cdf(symbols - 0.5)).log2().sum() / 8
    assert len(encoded([(symbols, kind(density.scale, means))], checksum=False)) == pytest.approx(
        float(ideal), rel=0.002
    )


@pytest.mark.parametrize(("alphabet", "sharpness"), [(2, 1), (256, 0), (256, 5), (50_000, 0), (50_000, 12)])
def test_a_categorical_model_takes_its_ideal_length(alphabet, sharpness):
    torch.manual_seed(0)
    logits = sharpness * torch.randn(20, 1, alphabet)
    symbols = torch.multinomial(logits[:, 0].softmax(1), 1000, replacement=True)
    ideal = -logits[:, 0].double().log_softmax(1).gather(1, symbols).sum() / math.log(256)
    stream = encoded([(symbols, entropy.Categorical(logits.expand(-1, 1000, -1)))], checksum=False)
    assert len(stream) == pytest.approx(float(ideal), rel=0.001, abs=2)


def test_how_the_symbols_are_split_into_calls_does_not_matter():
    symbols, logits = torch.randint(9, (6, 5)), torch.randn(1, 5, 9).expand(6, 5, 9)
    whole = encoded([(symbols, entropy.Categorical(logits))])
    assert encoded(zip(symbols, map(entropy.Categorical, logits.contiguous()), strict=True)) == whole


@pytest.fixture
def written():
    torch.manual_seed(0)
    logits, scales = torch.randn(20, 9), torch.rand(20) + 1
    return [(torch.randint(9, (20,)), entropy.Categorical(logits)), (torch.arange(20) % 5, entropy.Gaussian(scales))]


def test_any_damage_is_an_error(written):
    stream, models = encoded(written), [model for _, model in written]
    flipped = (
        stream[:k] + bytes([stream[k] ^ 1 << bit]) + stream[k + 1 :] for k in range(len(stream)) for bit in range(8)
    )
    for damaged in [*flipped, *(stream[:k] for k in range(len(stream))), stream + b"\0", stream * 2, b"\xff" * 40]:
        with pytest.raises(StreamError):
            decoded(damaged, models)


def test_other_probabilities_or_unread_symbols_are_an_error(written):
    stream, (first, second) = encoded(written), (model for _, model in written)
    others = ([first, entropy.Gaussian(torch.rand(20) + 1)] for _ in range(200))
    for models in [*others, [first], [second, first], [first, second, second]]:
        with pytest.raises(StreamError):
            decoded(stream, models)


def test_a_packet_without_a_checksum_takes_at_most_a_byte_more_than_its_symbols():
    model = entropy.Categorical(torch.zeros(3, 200))
    assert {len(encoded([(torch.randint(200, (3,)), model)], checksum=False)) for _ in range(50)} == {3}


@pytest.mark.parametrize(
    ("make", "value", "words"),
    [
        (entropy.Categorical, math.nan, r"logits\[1, 2\] is nan"),
        (entropy.Categorical, math.inf, r"logits\[1, 2\] is inf"),
        (lambda x: entropy.Categorical(x[..., None]), -math.inf, r"greatest of logits\[1, 2\] is -inf"),
        (entropy.Gaussian, math.nan, r"scales\[1, 2\] is nan"),
        (entropy.Laplace, -1, r"scales\[1, 2\] is -1"),
        (lambda x: entropy.Gaussian(torch.ones(1), means=x), math.nan, r"means\[1, 2\] is nan"),
        (lambda x: entropy.Gaussian(x, means=x.T), 1, "do not fit"),
    ],
)
def test_a_bad_parameter_is_named_by_its_place(make, value, words):
    parameters = torch.ones(2, 3)
    parameters[1, 2] = value
    with pytest.raises(ModelError, match=words):
        make(parameters)


@pytest.mark.parametrize(
    ("symbols", "words"), [([0, 4], r"symbols\[1\] is 4"), ([-1, 0], "is -1"), ([0, 0.5], "0.5"), ([0], "shape")]
)
def test_a_bad_symbol_is_named_and_nothing_is_written(symbols, words):
    encoder = entropy.Encoder()
    with pytest.raises(SymbolError, match=words):
        encoder.write(torch.tensor(symbols), entropy.Categorical(torch.zeros(2, 4)))
    assert encoder.finish() == encoded([])


@given(parts())
def test_no_symbols_take_fewer_bits_than_the_bound(part):
    _, distribution = part
    if distribution.shape.numel():
        assert 0 <= distribution.least_bits() <= 8 * len(encoded([part], checksum=False))


def expanded(kind, parameter, count):
    if kind is entropy.Categorical:
        return kind(torch.tensor([0, -1 / parameter]).expand(count, 2))
    return kind(torch.tensor(parameter).expand(count))


@pytest.mark.parametrize("kind", [entropy.Categorical, *KINDS])
@pytest.mark.parametrize("parameter", [1e-9, 0.11, 1.0])
def test_the_shortest_stream_of_many_symbols_is_not_refused(kind, parameter):
    distribution = expanded(kind, parameter, 300_000)
    likeliest = torch.zeros(distribution.shape, dtype=torch.long)
    stream = encoded([(likeliest, distribution)], checksum=False)
    assert 0.6 * len(stream) - 1 <= distribution.least_bits() / 8
    assert torch.equal(decoded(stream, [distribution], checksum=False)[0], likeliest)


@pytest.mark.parametrize("kind", [entropy.Categorical, *KINDS])
def test_a_shape_that_the_stream_cannot_hold_is_refused_before_it_is_allocated(kind):
    with pytest.raises(StreamError, match="too short for 1,000,000 more"):  # so that compiling is not counted
        decoded(bytes(1000), [expanded(kind, 0.3, 10**6)])
    with capped(), pytest.raises(StreamError, match="too short for 1,000,000,000 more"):
        decoded(bytes(1000), [expanded(kind, 0.3, 10**9)])
    with capped(), pytest.raises(LimitError, match="in parts"):
        expanded(kind, 1e-9, 10**13)


def test_torchs_own_distributions_are_refused():
    with pytest.raises(ModelError, match=r"not torch\.distributions"):
        encoded([(torch.tensor(0), torch.distributions.Categorical(logits=torch.zeros(2)))])


def test_the_waves_of_compressais_mask():
    waves = entropy.wavefronts(32, 48, (torch.arange(25) < 12).view(5, 5).expand(4, 2, 5, 5))
    assert [set((3 * rows + columns).tolist()) for rows, columns in waves] == [{wave} for wave in range(141)]


@given(st.integers(0, 9), st.integers(0, 9), st.integers(0, 10**6), st.integers(0, 3))
def test_each_position_comes_once_and_just_after_the_last_that_it_reads(height, width, seed, turns):
    torch.manual_seed(seed)
    mask = ((torch.arange(35) < 17) & (torch.rand(35) < 0.3)).view(5, 7).rot90(turns)
    offsets = (mask.nonzero() - torch.tensor(mask.shape) // 2).tolist()
    waves = [list(zip(*(x.tolist() for x in wave), strict=True)) for wave in entropy.wavefronts(height, width, mask)]
    assert sorted(itertools.chain(*waves)) == list(itertools.product(range(height), range(width)))
    number = {place: k for k, wave in enumerate(waves) for place in wave}
    for (row, column), own in number.items():
        assert own == 1 + max((number.get((row + down, column + across), -1) for down, across in offsets), default=-1)


@pytest.mark.parametrize(
    ("mask", "words"), [([[0, 1, 0]], "not causal"), ([[1, 0, 1]], "not causal"), ([[1, 0]], "odd")]
)
def test_a_mask_that_gives_no_order_is_refused(mask, words):
    with pytest.raises(OptionError, match=words):
        entropy.wavefronts(4, 4, torch.tensor(mask))
