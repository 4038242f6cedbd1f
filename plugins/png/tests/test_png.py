import imagecodecs
import numpy as np
import pytest

import operanda
from operanda.plugin import block_operators
from operanda.testing import OperatorSuite

PNG_START = 4 + 8 + 3


class TestPng(OperatorSuite):
    name = "png"
    settings = [{}, {"compression_level": 9}]
    libraries = ["imagecodecs"]


class TestPngInColour(OperatorSuite):
    name = "png"
    settings = [{}, {"color_type": "PNG_COLOR_TYPE_RGB", "bit_depth": 16}]
    shape = (24, 36, 3)

    def sample(self, dtype=None):
        return super().sample(dtype or "u2")


def image(shape, dtype):
    return np.random.default_rng(0).integers(0, np.iinfo(dtype).max, shape, dtype)


@pytest.mark.parametrize(
    ("shape", "dtype"),
    [
        *(((5, 7, *channels), "u1") for channels in [(), (2,), (3,), (4,)]),
        *(((5, 7, *channels), "u2") for channels in [(), (3,)]),
        ((1, 3), "u1"),
        ((4, 1, 3), "u1"),
    ],
)
def test_block_holds_a_standard_png_of_the_image(shape, dtype):
    array = image(shape, dtype)
    block = operanda.get_operator("png").encode(array)
    np.testing.assert_array_equal(imagecodecs.png_decode(block[PNG_START:]), array, strict=True)


@pytest.mark.parametrize(
    ("shape", "dtype", "colour", "depth", "depth_and_code"),
    [
        ((5, 7), "u2", "GA", None, (8, 4)),
        ((5, 7), "u2", None, 8, (8, 4)),
        ((5, 7), "u4", None, None, (8, 6)),
        ((5, 7), "u1", "PALETTE", None, (8, 0)),
        ((5, 7, 2), "u1", "GRAY", 16, (16, 0)),
        ((5, 7, 6), "u1", None, None, (16, 2)),
        # ADIOS2 would premultiply 16-bit alpha, so those bytes go into 8-bit RGBA.
        ((5, 7, 2), "u2", "GRAY_ALPHA", 16, (8, 6)),
        ((5, 7, 4), "u2", "RGB_ALPHA", 16, (8, 6)),
    ],
)
def test_pixel_formats(shape, dtype, colour, depth, depth_and_code):
    array, colour = image(shape, dtype), colour and f"PNG_COLOR_TYPE_{colour}"
    block = operanda.get_operator("png", color_type=colour, bit_depth=depth).encode(array)
    assert tuple(block[PNG_START + 24 :][:2]) == depth_and_code
    np.testing.assert_array_equal(operanda.decode(block, shape, dtype), array)


@pytest.mark.parametrize(
    ("spec", "shape"),
    [
        ("png:color_type=PNG_COLOR_TYPE_RGBA", (4, 4, 3)),
        ("png:bit_depth=16", (4, 4)),
        ("png", (4, 4, 5)),
    ],
)
def test_pixel_that_does_not_fit_is_refused(spec, shape):
    with pytest.raises(operanda.UsageError, match="do not fit"):
        operanda.get_operator(spec).encode(np.zeros(shape, "u1"))


def test_depth_that_would_lose_bits_is_refused():
    with pytest.raises(operanda.ParameterError, match="8 or 16"):
        operanda.get_operator("png:bit_depth=4")


def test_tiles_keep_whole_pixels():
    tiles = operanda.get_operator("png").split(np.zeros((8, 8, 4), "u2"), tile_bytes=8)
    assert {tile.shape[2] for tile in tiles} == {4}


def test_image_too_wide_for_libpng_is_stored_plain():
    block = operanda.get_operator("png").encode(np.zeros((1, 10**6 + 1), "u1"))
    assert block_operators(block) == ("null",)
