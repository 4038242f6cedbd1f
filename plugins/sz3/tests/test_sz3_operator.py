import struct
import warnings

import numpy as np
import pytest
from pysz import sz

import operanda
from operanda.plugin import block_operators, box_index
from operanda.testing import OperatorSuite, smooth

FIELD = smooth((30, 40, 50), np.dtype("f8"))
SPAN = np.ptp(FIELD)
# After the common 4 bytes, three dims with their count, the type and the version.
STREAM = 4 + 32 + 4 + 4


class TestSz3(OperatorSuite):
    name = "sz3"
    settings = [{"abs": 1e-2}, {"rel": 1e-3}, {"psnr": 60}, {"l2norm": 0.5}]
    libraries = ["pysz"]
    shape = (48, 60)


def through(array, spec, tile_bytes=0):
    back = np.empty_like(array)
    for tile in operanda.get_operator(spec).split(array, tile_bytes=tile_bytes):
        encoded = tile.encode()
        assert block_operators(encoded.data) == ("sz3",)
        back[box_index(tile.start, tile.shape)] = operanda.decode(
            encoded.data, tile.shape, array.dtype
        )
    return back


@pytest.mark.parametrize(
    ("pairs", "limit"),
    [
        ("", 1e-4),
        ("mode=EB_ABS", 1e-4),
        *((f"{key}=0.01", 0.01) for key in ("accuracy", "absolute", "abs", "absErrBound")),
        *((f"{key}=1e-3", 1e-3 * SPAN) for key in ("relative", "rel", "relErrBound")),
        ("mode=ABS,abs=0.01,rel=1e-9,psnr=300", 0.01),
        ("errorBoundMode=rel,abs=1e-9,rel=1e-3", 1e-3 * SPAN),
        ("abs=1e-3,rel=0.1", 1e-3),
        ("mode=ABS_AND_REL,abs=10,rel=1e-3", 1e-3 * SPAN),
        ("mode=ABS_OR_REL,abs=1e-9,rel=1e-3", 1e-3 * SPAN),
        ("mode=EB_ABS_OR_REL,abs=0.01,rel=1e-9", 0.01),
    ],
)
def test_each_key_sets_the_limit_for_all_tiles(pairs, limit):
    error = np.abs(through(FIELD, f"sz3:{pairs}".rstrip(":"), 2**16) - FIELD).max()
    assert 0.9 * limit < error <= limit


@pytest.mark.parametrize(
    ("pairs", "message"),
    [
        ("mode=REL", "needs relative"),
        ("mode=PSNR,abs=1", "needs psnr"),
        ("mode=ABS,rel=1e-3", "needs accuracy"),
        ("mode=ABS_OR_REL,abs=1", "needs relative"),
        ("abs=1,psnr=60", "accuracy and psnr"),
    ],
)
def test_an_unclear_bound_is_refused(pairs, message):
    with pytest.raises(operanda.ParameterError, match=message):
        operanda.get_operator(f"sz3:{pairs}")


def awkward_fields():
    rng = np.random.default_rng(3)
    yield FIELD
    yield rng.normal(size=FIELD.shape).astype("f4")
    yield (FIELD * (1 + 0.99j)).astype("c8")
    # Loud and quiet tiles, whose own ranges say nothing of the whole.
    yield FIELD * np.logspace(-3, 0, 30)[:, None, None]


@pytest.mark.parametrize("tile_bytes", [0, 2**16])
@pytest.mark.parametrize("array", list(awkward_fields()))
def test_psnr_and_l2_hold_for_the_whole_array(array, tile_bytes):
    def errors(spec):
        return through(array, spec, tile_bytes).view(real.dtype).astype("f8") - real

    real = array.view(array.real.dtype)
    psnr = 20 * np.log10(float(np.ptp(real)) / np.sqrt(np.mean(errors("sz3:psnr=60") ** 2)))
    assert 60 <= psnr < 75
    assert 0.1 < np.linalg.norm(errors("sz3:norm=0.7")) <= 0.7


def test_l2_holds_where_the_errors_are_not_evenly_spread():
    """SZ3's own L2NORM mode misses here: every error is near its limit."""
    array = np.zeros(20_000)
    rms = 1 / np.sqrt(array.size)
    array[1:] = np.random.default_rng(4).choice([-1.6, 1.6], array.size - 1) * rms
    assert np.linalg.norm(through(array, "sz3:l2norm=1") - array) <= 1


@pytest.mark.parametrize("fill", [-1e34, np.nan])
def test_fill_cells_do_not_count_towards_psnr(fill):
    array = FIELD + np.random.default_rng(5).normal(size=FIELD.shape) * SPAN / 100
    array[:, :30] = fill
    errors = (through(array, f"sz3:psnr=60,fill={fill}") - array)[:, 30:]
    assert np.sqrt(np.mean(errors**2)) <= 1e-3 * np.ptp(array[:, 30:])


def test_nan_inf_and_a_fill_value_need_no_mask_under_an_absolute_bound():
    array = FIELD.astype("f4")
    array[0, 0, :3], array[9, 5:20, 7:30] = (np.nan, np.inf, -np.inf), -1e34
    np.testing.assert_allclose(through(array, "sz3:abs=0.01"), array, rtol=0, atol=0.01)


def test_the_proof_that_skips_decoding_is_sound():
    """Wherever `proves` vouches for the installed pysz, the bound does hold."""
    rng, compressed = np.random.default_rng(6), 0
    for _ in range(400):
        rank, dtype = rng.integers(1, 5), rng.choice(["f4", "f8"])
        shape = rng.integers(2, [9000, 120, 30, 14][rank - 1], rank)
        noise = rng.normal(size=shape)
        kinds = noise, noise.cumsum(-1), noise.round(), noise.cumsum(0) + 1e5, noise**9
        array = (kinds[rng.integers(5)] * 2.0 ** rng.integers(-90, 70)).astype(dtype)
        limit = float(np.abs(array).max() or 1) * 2 ** -rng.uniform(0, 30)
        limit = 2.0 ** round(np.log2(limit)) if rng.random() < 0.3 else limit
        with warnings.catch_warnings(action="ignore"):
            block = operanda.get_operator("sz3", abs=limit).encode(array)
        back = operanda.decode(block, shape, dtype)
        assert np.abs(back.astype(np.longdouble) - array).max() <= limit
        compressed += block_operators(block) == ("sz3",)
    assert compressed > 200


@pytest.mark.parametrize(
    ("shape", "dtype", "dims", "code"),
    [
        ((1, 60, 1, 50), "f4", (60, 50), 9),
        ((60, 50), "c16", (60, 100), 13),
        ((3, 4, 5, 6, 7), "f8", (12, 5, 6, 7), 10),
    ],
)
def test_layout(shape, dtype, dims, code):
    array = smooth(shape, np.dtype(dtype))
    operator = operanda.get_operator("sz3", abs=0.1)
    block = operator.encode(array)
    head = struct.pack(f"<4B{len(dims) + 1}Qi", 11, 1, 0, 0, len(dims), *dims, code)
    assert block.startswith(head)
    version, stream = block[len(head) :][:3], np.frombuffer(block[len(head) + 4 :], "u1")
    assert ".".join(map(str, version)) in operator.stages[0].reader_needs()
    real = array.view(array.real.dtype).reshape(dims)
    assert np.abs(sz.decompress(stream, real.dtype, dims)[0] - real).max() <= 0.1


def test_a_block_that_would_grow_is_stored_plain_without_a_warning():
    noise = np.frombuffer(np.random.default_rng(7).bytes(8000), "f8")
    noise = noise[np.isfinite(noise)]
    block = operanda.get_operator("sz3", abs=1e-300).encode(noise)
    assert block_operators(block) == ("null",)


@pytest.mark.parametrize(
    ("version", "message"), [((0, 0, 9, 3), "3.9.0.*upgrade pysz"), ((0, 0, 2, 3), "3.2.0.*ADIOS2")]
)
def test_a_stream_of_another_version_says_what_reads_it(version, message):
    block = bytearray(operanda.get_operator("sz3", abs=0.1).encode(FIELD))
    block[STREAM + 4 : STREAM + 8] = version
    with pytest.raises(operanda.UnsupportedError, match=message):
        operanda.decode(block, FIELD.shape, FIELD.dtype)


def test_a_stream_that_is_larger_than_its_header_says_never_reaches_sz3():
    operator = operanda.get_operator("sz3", abs=0.1)
    block = operator.encode(FIELD[:10])[:STREAM] + operator.encode(FIELD)[STREAM:]
    with pytest.raises(operanda.CorruptError, match="does not hold the 20000 values"):
        operanda.decode(block, FIELD[:10].shape, FIELD.dtype)


def test_damage_inside_the_stream_leaves_later_reads_right():
    rng = np.random.default_rng(8)
    block = operanda.get_operator("sz3", abs=0.1).encode(FIELD)
    whole, refused = operanda.decode(block, FIELD.shape, FIELD.dtype), 0
    for position in rng.integers(STREAM + 16, len(block), 30):
        damaged = bytearray(block)
        damaged[position] ^= 0xFF
        try:
            operanda.decode(damaged, FIELD.shape, FIELD.dtype)
        except operanda.CorruptError:
            refused += 1
        np.testing.assert_array_equal(operanda.decode(block, FIELD.shape, FIELD.dtype), whole)
    assert refused
