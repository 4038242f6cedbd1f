"""The PNG operator, in ADIOS2's block layout."""

import math
import struct

import numpy as np

from operanda.plugin import (
    Array,
    CorruptError,
    Cursor,
    Declined,
    DType,
    Operator,
    Parameter,
    ParameterError,
    Shape,
    UnsupportedError,
    hookimpl,
    tile_shape,
)

_PREFIX = "PNG_COLOR_TYPE_"
_CHANNELS = {"GRAY": 1, "PALETTE": 1, "GRAY_ALPHA": 2, "GA": 2, "RGB": 3, "RGB_ALPHA": 4, "RGBA": 4}
_CHANNELS_OF_CODE = {0: 1, 4: 2, 2: 3, 6: 4}
# ADIOS2 records its libpng's version here, and writes 16-bit samples as they lie in memory.
_STANDARD_PNG = bytes(3)
_HEADER_BYTES = 4 + 8 + 3
_LIBPNG_MAX_EXTENT = 10**6


class Png(Operator):
    """Lossless compression of images: (height, width) or (height, width, channels)."""

    name = "png"
    block_id = 4
    ranks = (2, 3)
    parameters = (
        Parameter("compression_level", int, "The effort.", default=1, minimum=1, maximum=9),
        Parameter(
            "color_type",
            str,
            "What a pixel holds; by default inferred from the array.",
            choices=tuple(_PREFIX + name for name in _CHANNELS),
        ),
        Parameter("bit_depth", int, "Bits a sample, 8 or 16; by default inferred from the array."),
    )

    def configure(self) -> None:
        if (depth := self.settings["bit_depth"]) not in (None, 8, 16):
            raise ParameterError(f"png: bit_depth={depth} cannot hold whole bytes: use 8 or 16")

    def refuses(self, dtype: DType, shape: Shape) -> str | None:
        if refusal := super().refuses(dtype, shape):
            return refusal
        if self._pixel(dtype, shape):
            return None
        asked = [f"{k}={v}" for k in ("color_type", "bit_depth") if (v := self.settings[k])]
        return (
            f"png: {dtype} of shape {shape} has pixels of {_pixel_bytes(dtype, shape)} bytes, "
            f"which do not fit {' with '.join(asked) or '1 to 4 samples of 8 or 16 bits'}"
        )

    def tile(self, shape: Shape, dtype: DType, nbytes: int) -> Shape:
        return (*tile_shape(shape[:2], _pixel_bytes(dtype, shape), nbytes), *shape[2:])

    def encode(self, array: Array) -> bytes:
        import imagecodecs

        channels, sample_bytes = self._pixel(array.dtype, array.shape) or (1, 1)
        if sample_bytes == 2 and channels % 2 == 0:
            # ADIOS2's reader would multiply 16-bit samples by their alpha.
            channels, sample_bytes = 4, 1
        image = array.reshape(-1).view(f"u{sample_bytes}").reshape(len(array), -1, channels)
        if max(image.shape) > _LIBPNG_MAX_EXTENT:
            raise Declined
        level = self.settings["compression_level"]
        png: bytes = imagecodecs.png_encode(image[..., 0] if channels == 1 else image, level=level)
        return struct.pack("<Q", _HEADER_BYTES + len(png)) + _STANDARD_PNG + png

    def decode(self, payload: memoryview, shape: Shape, dtype: DType) -> Array:
        import imagecodecs

        cursor = Cursor(payload, "png block")
        length, version = cursor.unpack("<Q3s")
        png = cursor.take(length - _HEADER_BYTES)
        first_chunk, width, height, depth, code = Cursor(png, "PNG").unpack(">12x4sIIBB")
        if first_chunk != b"IHDR":
            raise CorruptError("the png block holds no PNG")
        if depth not in (8, 16) or code not in _CHANNELS_OF_CODE:
            raise UnsupportedError(
                f"the png block has colour type {code} at {depth} bits, which cannot hold an "
                "array: it is damaged, or was written with a bit_depth that lost data"
            )
        cursor.expect_bytes(width * height * _CHANNELS_OF_CODE[code] * depth // 8, shape, dtype)
        image: Array = imagecodecs.png_decode(np.frombuffer(png, np.uint8))
        return image if version == _STANDARD_PNG else image.astype(image.dtype.newbyteorder(">"))

    def _pixel(self, dtype: DType, shape: Shape) -> tuple[int, int] | None:
        """The samples in a pixel and the bytes in a sample; None if nothing fits."""
        colour, depth = self.settings["color_type"], self.settings["bit_depth"]
        allowed = (_CHANNELS[colour.removeprefix(_PREFIX)],) if colour else (1, 2, 3, 4)
        for sample_bytes in (depth // 8,) if depth else (2, 1) if dtype.itemsize == 2 else (1, 2):
            channels, spare = divmod(_pixel_bytes(dtype, shape), sample_bytes)
            if channels in allowed and not spare:
                return channels, sample_bytes
        return None


def _pixel_bytes(dtype: DType, shape: Shape) -> int:
    return dtype.itemsize * math.prod(shape[2:])


@hookimpl
def operanda_operators() -> list[type[Operator]]:
    return [Png]
