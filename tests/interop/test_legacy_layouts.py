"""Layouts that no installable ADIOS writes any more, built here byte by byte."""

import bz2
import struct
import zlib

import blosc2
import imagecodecs
import numpy as np
import pytest
import zfpy

import operanda
from operanda.plugin import Kind, open_reader

CODES = {"u1": 50, "i4": 2, "f4": 5, "f8": 6, "c16": 11}
FIELD = np.sin(np.arange(60.0)).reshape(3, 4, 5)


class Builder:
    """A BP3 file with no subfiles, of one step and one group."""

    def __init__(self, path, release, order="<", fortran=False):
        self.path, self.release, self.order, self.fortran = path, release, order, fortran
        self.data, self.variables, self.attributes = bytes(8), [], []

    def pack(self, codes, *values):
        return struct.pack(self.order + codes, *values)

    def string(self, text):
        return self.pack("H", len(text)) + text.encode()

    def raw(self, array):
        return array.astype(array.dtype.newbyteorder(self.order)).tobytes()

    def dims(self, *columns):
        numbers = [number for axis in zip(*columns, strict=True) for number in axis]
        return self.pack(f"BH{len(numbers)}Q", len(numbers) // 3, 8 * len(numbers), *numbers)

    def whole(self, shape):
        return self.dims(shape, shape, [0] * len(shape))

    def entry(self, name, code, fields, group="g"):
        head = self.pack("I", len(self.variables) + 1) + self.string(group) + self.string(name)
        body = head + self.string("") + self.pack("BQBI", code, 1, 0, len(fields)) + fields
        return self.pack("I", len(body)) + body

    def add(self, name, code, fields, payload=b"", **more):
        place = self.pack("BIBQ", 8, 1, 6, len(self.data))
        self.variables.append(self.entry(name, code, place + fields, **more))
        self.data += payload

    def add_operated(self, operator, array, payload, metadata=b""):
        code, dims = CODES[array.dtype.str[1:]], self.whole(array.shape)
        listed = code, dims
        if self.release < (2, 0):
            listed = 0, self.dims([len(payload)], [0], [0])
            metadata = self.pack("Q", array.nbytes) + metadata
        else:
            metadata = self.pack("2Q", array.nbytes, len(payload)) + metadata
        fields = b"\4" + listed[1] + bytes([11, len(operator)]) + operator.encode() + bytes([code])
        self.add("a", listed[0], fields + dims + self.pack("H", len(metadata)) + metadata, payload)

    def open(self):
        group = self.string("g") + self.pack("ci", b"ny"[self.fortran :][:1], 0) + self.string("")
        indexes = [
            bytes(18) + group + self.pack("IQ", 1, 0),
            bytes(12) + b"".join(self.variables),
            bytes(12) + b"".join(self.attributes),
        ]
        starts = np.cumsum([len(self.data), *map(len, indexes[:2])])
        digits = bytes(n + (48 if self.release >= (2, 0) else 0) for n in self.release)
        footer = b"ADIOS-BP v".ljust(24) + digits + bytes(2) + self.pack("3Q", *starts)
        flags = bytes([self.order == ">", 0, 2, 3])
        self.path.write_bytes(self.data + b"".join(indexes) + footer + flags)
        return open_reader(self.path)

    def read(self, *box):
        with self.open() as reader:
            return reader.read(reader.find(0, "a"), *box)


@pytest.fixture
def build(tmp_path):
    return lambda *args, **options: Builder(tmp_path / "old.bp", *args, **options)


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize("fortran", [False, True])
@pytest.mark.parametrize("dtype", ["i4", "f8", "c16"])
def test_byte_order_and_axis_order(build, order, fortran, dtype):
    array = (FIELD * 100 + (3j if dtype == "c16" else 0)).astype(dtype)
    file = build((2, 5), order, fortran)
    shape = array.shape[::-1] if fortran else array.shape
    file.add("a", CODES[dtype], b"\4" + file.whole(shape), file.raw(array))
    file.add("value", CODES[dtype], b"\0" + file.raw(array[1, 1, 1:2]))
    three = b"\4" + file.dims([3], [0], [0]) + b"\0" + file.raw(array[:, 0, 0])
    file.attributes.append(file.entry("three", CODES[dtype], three))
    np.testing.assert_array_equal(file.read(), array, strict=True)
    np.testing.assert_array_equal(file.read((1, 1, 2), (2, 2, 3)), array[1:, 1:3, 2:])
    with file.open() as reader:
        np.testing.assert_array_equal(reader.read_whole(0, "a"), array, strict=True)
        assert reader.read(reader.find(0, "value")) == array[1, 1, 1]
        np.testing.assert_array_equal(reader.attributes(0)["three"], array[:, 0, 0], strict=True)


@pytest.mark.parametrize("fortran", [False, True])
def test_adios1_time_axis_is_dropped(build, fortran):
    file = build((1, 13), fortran=fortran)
    dims = ((5, 4, 1), (5, 6, 0), (0, 2, 0)) if fortran else ((1, 4, 5), (6, 5, 0), (2, 0, 0))
    file.add("a", 6, b"\4" + file.dims(*dims), file.raw(FIELD[0]))
    np.testing.assert_array_equal(file.read(), np.vstack([np.zeros((2, 5)), FIELD[0]]))


def test_adios1_statistics_with_a_histogram(build):
    file = build((1, 13))
    histogram = file.pack("I2d3I2d", 2, -1, 1, 10, 20, 30, -0.5, 0.5)
    statistics = file.pack("BIB2dI2d", 9, 0b1111111, 10, -1, 1, 60, 0, 0) + histogram + b"\1"
    file.add("a", 6, b"\4" + file.whole(FIELD.shape) + statistics, file.raw(FIELD))
    with file.open() as reader:
        assert reader.find(0, "a").extremes() == (-1, 1)


def test_adios1_groups_and_attributes_that_point_to_variables(build):
    file = build((1, 13))
    file.add("n", 2, file.pack("Bi", 0, 5))
    file.add("n", 2, file.pack("Bi", 0, 6), group="other")
    file.attributes.append(file.entry("size", 255, file.pack("BI", 5, 1)))
    with file.open() as reader:
        found = {name: (v.kind, reader.read(v)) for name, v in reader.variables(0).items()}
        assert found == {"n": (Kind.GLOBAL_VALUE, 5), "other/n": (Kind.GLOBAL_VALUE, 6)}
        assert reader.attributes(0) == {"size": 5}


@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("name", "compress", "metadata"),
    [
        ("identity", bytes, b""),
        ("zlib", zlib.compress, b"\1"),
        ("zlib", bytes, b"\0"),
        ("bzip2", bz2.compress, b"\1"),
    ],
)
def test_adios1_transforms(build, order, name, compress, metadata):
    file = build((1, 13), order)
    file.add_operated(name, FIELD, compress(file.raw(FIELD)), metadata)
    np.testing.assert_array_equal(file.read((1, 0, 0), (2, 4, 5)), FIELD[1:], strict=True)


def test_bzip2_in_batches_before_2_8(build):
    file = build((2, 7))
    file.add_operated("bzip2", FIELD, b"".join(bz2.compress(part.tobytes()) for part in FIELD))
    np.testing.assert_array_equal(file.read(), FIELD)


@pytest.mark.parametrize("head", [b"", struct.pack("<2I", 0, 1)], ids=["bare", "chunked"])
def test_blosc_before_2_8(build, head):
    file = build((2, 7))
    file.add_operated("blosc", FIELD, head + blosc2.compress(FIELD.tobytes(), 8))
    np.testing.assert_array_equal(file.read(), FIELD)


def test_png_before_2_8(build):
    image = np.arange(35, dtype="u1").reshape(5, 7)
    file = build((2, 7))
    file.add_operated("png", image, bytes(imagecodecs.png_encode(image)))
    np.testing.assert_array_equal(file.read(), image)


@pytest.mark.parametrize("shape", [(60,), (5, 12), (3, 4, 5), (1, 60), (6, 1, 10)])
@pytest.mark.parametrize(
    ("mode", "setting"), [(0, {"tolerance": 1e-4}), (1, {"precision": 30}), (2, {"rate": 32})]
)
def test_zfp_before_2_8(build, shape, mode, setting):
    stream = zfpy.compress_numpy(FIELD.reshape(shape[::-1]), write_header=False, **setting)
    file = build((2, 7))
    metadata = struct.pack("<i512s", mode, str(*setting.values()).encode())
    file.add_operated("zfp", FIELD.reshape(shape), stream, metadata)
    np.testing.assert_allclose(file.read(), FIELD.reshape(shape), rtol=0, atol=1e-4)


@pytest.mark.parametrize(
    ("release", "order", "name"),
    [((2, 7), "<", "mgard"), ((1, 13), "<", "zfp"), ((2, 9), ">", "zfp")],
)
def test_an_unreadable_operator_is_named(build, release, order, name):
    file = build(release, order)
    file.add_operated(name, FIELD, bytes(40))
    with pytest.raises(operanda.UnsupportedError, match=name):
        file.read()


@pytest.mark.parametrize(
    "stream",
    [zlib.compress(bytes(10**7)), zlib.compress(bytes(8)), zlib.compress(bytes(480))[:-2], b"junk"],
    ids=["long", "short", "cut", "junk"],
)
def test_a_stream_must_fill_its_block_exactly(build, stream):
    file = build((1, 13))
    file.add_operated("zlib", FIELD, stream, b"\1")
    with pytest.raises(operanda.CorruptError, match="variable 'a', step 0, block 0"):
        file.read()


@pytest.mark.parametrize(
    "dims",
    [
        ([2**63], [4], [0]),
        ([4], [2**63], [0]),
        ([4], [4], [2**63]),
        ([2**40, 2**40], [4, 4], [0, 0]),
        ([2, 2], [2**64 - 2, 2**64 - 2], [0, 0]),
        ([400], [400], [0]),
        ([1] * 33, [1] * 33, [0] * 33),
    ],
)
def test_impossible_boxes_are_refused(build, dims):
    file = build((2, 5))
    file.add("a", 6, b"\4" + file.dims(*dims), bytes(32))
    with pytest.raises((operanda.CorruptError, operanda.LimitError), match="old.bp"):
        file.read()
