import copy
import json
import pickle
import subprocess
import sys

import numcodecs
import numpy as np
import pytest
import zarr
from zarr.codecs import TransposeCodec

import operanda
from operanda.testing import smooth
from operanda_zarr import Numcodec, ZarrCodec, set_keys

KEY = "5a" * 32
FIELD = (smooth((50, 70), np.dtype("f8")) * 3 + 1000).astype("f4")
NOISY = FIELD + np.random.default_rng(0).normal(0, 0.3, FIELD.shape).astype("f4")


@pytest.fixture(autouse=True)
def no_keys_left():
    yield
    set_keys()


def create(store, operators, **options):
    options = {"shape": FIELD.shape, "chunks": (32, 32), "dtype": "f4"} | options
    return zarr.create_array(store, serializer=ZarrCodec(operators), **options)


def error(found, wanted):
    return np.abs(np.asarray(found, "f8") - wanted).max()


def stored_bytes(folder):
    return sum(path.stat().st_size for path in folder.glob("c/*/*"))


def test_both_codecs_are_found_through_entry_points(tmp_path):
    create(tmp_path / "3", "zfp:accuracy=0.01")[:] = FIELD
    codec = Numcodec("zfp:accuracy=0.01")
    zarr.create_array(tmp_path / "2", data=FIELD, zarr_format=2, compressors=codec)
    np.save(tmp_path / "field.npy", FIELD)
    program = (
        "import numpy, zarr\n"
        "for name in '23': print(abs(zarr.open_array(name)[:] - numpy.load('field.npy')).max())"
    )
    errors = subprocess.check_output([sys.executable, "-c", program], cwd=tmp_path).split()
    assert [0 < float(text) <= 0.01 for text in errors] == [True, True]


@pytest.mark.parametrize("fill_value", [0, np.nan, -1e30])
@pytest.mark.parametrize("own_fill", ["", ",fill=-999"])
def test_padding_is_no_part_of_a_relative_bound_and_stays_exact(fill_value, own_fill):
    array = create({}, f"zfp:relative=1e-3{own_fill}", fill_value=fill_value)
    array[:] = NOISY
    for rows in (slice(0, 32), slice(32, 50)):
        for columns in (slice(0, 32), slice(32, 64), slice(64, 70)):
            wanted = NOISY[rows, columns]
            assert 0 < error(array[rows, columns], wanted) <= 1e-3 * np.ptp(wanted)
    array.resize((64, 96))
    np.testing.assert_array_equal(array[50:], np.float32(fill_value))


@pytest.mark.parametrize(("fill_value", "own_fill"), [(np.nan, ""), (-1e10, ""), (0, ",fill=nan")])
def test_missing_cells_stay_exact_without_a_fallback(fill_value, own_fill):
    holes = np.random.default_rng(1).random(FIELD.shape) < 0.2
    data = np.where(holes, np.float32(np.nan if own_fill else fill_value), FIELD)
    array = create({}, f"zfp:accuracy=0.01{own_fill}", fill_value=fill_value)
    array[:] = data
    np.testing.assert_array_equal(array[:][holes], data[holes])
    assert 0 < error(array[:][~holes], data[~holes]) <= 0.01


@pytest.mark.parametrize(
    "options",
    [{}, {"compressors": None}, {"shards": (64, 64)}, {"filters": TransposeCodec(order=(1, 0))}],
    ids=["plain", "alone", "sharded", "transposed"],
)
@pytest.mark.parametrize("spec", ["zfp:accuracy=0.05", "sz3:abs=0.05"])
def test_rewriting_part_of_a_chunk_leaves_the_other_cells_as_they_were(spec, options):
    rng, array, wanted = np.random.default_rng(2), create({}, spec, **options), NOISY.copy()
    array[:] = wanted
    for turn in range(6):
        before, touched = array[:], np.zeros(FIELD.shape, bool)
        if turn % 2:
            touched[rng.integers(50, size=40), rng.integers(70, size=40)] = True
        else:
            touched[5 * turn : 5 * turn + 21, 3:41] = True
        wanted[touched] += rng.normal(0, 1, touched.sum()).astype("f4")
        array.set_mask_selection(touched, wanted[touched])
        np.testing.assert_array_equal(array[:][~touched], before[~touched])
        assert error(array[:], wanted) <= 0.05


def test_steps_written_one_at_a_time_into_a_chunk_stay_compressed(tmp_path):
    array = create(tmp_path, "zfp:accuracy=0.05", shape=(8, 3500), chunks=(8, 3500))
    for step in range(8):
        array[step] = FIELD.ravel() + step
    assert error(array[:], FIELD.ravel() + np.arange(8, dtype="f4")[:, None]) <= 0.05
    assert stored_bytes(tmp_path) < array.nbytes / 2


def test_a_chunk_does_not_grow_for_ever(tmp_path):
    array = create(tmp_path, "zfp:accuracy=0.05", chunks=FIELD.shape, compressors=None)
    array[:] = wanted = NOISY.copy()
    for turn in range(70):
        array[0, turn] = wanted[0, turn] = turn
    assert int.from_bytes((tmp_path / "c/0/0").read_bytes()[4:12], "little") == 7
    assert error(array[:], wanted) <= 0.05


def test_a_whole_chunk_is_an_ordinary_block(tmp_path):
    array = create(tmp_path, "zfp:accuracy=0.01", compressors=None)
    array[:] = FIELD
    block = (tmp_path / "c/0/0").read_bytes()
    np.testing.assert_array_equal(operanda.decode(block, (32, 32), "f4"), array[:32, :32])


@pytest.mark.parametrize("dtype", ["i2", "u8", ">f8", "c8", "f2", "?", "M8[s]"])
@pytest.mark.parametrize("shape", [(), (9, 5)])
def test_lossless_chains_take_every_fixed_size_type(dtype, shape):
    data = np.arange(1, 1 + np.prod(shape, dtype=int)).astype(dtype).reshape(shape)
    array = create({}, "blosc", shape=shape, chunks=(4, 4)[: len(shape)], dtype=dtype)
    array[...] = data
    np.testing.assert_array_equal(array[...], data)
    codec = Numcodec("blosc")
    assert codec.decode(codec.encode(data)).tobytes() == data.tobytes()


def test_what_an_operator_cannot_take_is_refused_when_the_array_is_made():
    with pytest.raises(operanda.UsageError, match="cannot take bool"):
        create({}, "zfp:accuracy=1", dtype=bool)
    with pytest.raises(operanda.UsageError, match="needs an array"):
        Numcodec("zfp:accuracy=1").encode(b"bytes")


@pytest.mark.parametrize("order", "CF")
def test_numcodec_keeps_shape_order_and_configuration(order):
    codec, data = Numcodec(["zfp:accuracy=0.01", "blosc"]), np.asarray(FIELD, order=order)
    twin = numcodecs.get_codec(json.loads(json.dumps(codec.get_config())))
    assert twin == codec
    out = np.empty_like(data)
    twin.decode(codec.encode(data), out=out)
    assert 0 < error(out, data) <= 0.01
    array = zarr.create_array(
        {}, data=data, chunks=(32, 32), zarr_format=2, compressors=codec, order=order
    )
    assert error(array[:], data) <= 0.01


@pytest.mark.parametrize("zarr_format", [2, 3])
@pytest.mark.parametrize("parameter", ["SecretKey", "SecretKeyFile"])
def test_no_key_or_key_file_reaches_the_store(tmp_path, zarr_format, parameter):
    value = KEY if parameter == "SecretKey" else str(tmp_path / "private.key")
    chain, store = ["zfp:accuracy=0.01", ("encryption", {parameter: value})], tmp_path / "a"
    codec = ZarrCodec(chain) if zarr_format == 3 else Numcodec(chain)
    role = {"serializer" if zarr_format == 3 else "compressors": codec}
    zarr.create_array(store, data=FIELD, zarr_format=zarr_format, **role)
    written = b"".join(path.read_bytes() for path in store.rglob("*") if path.is_file())
    for trace in (value.encode(), bytes.fromhex(KEY), b"SecretKey"):
        assert trace not in written + repr(codec).encode()
    array = zarr.open_array(store)
    with pytest.raises(operanda.SecretError):
        array[:]
    with pytest.raises(operanda.SecretError):
        array[:] = FIELD
    set_keys(**{parameter: value})
    array[:3] = FIELD[:3]
    assert error(array[:], FIELD) <= 0.01


def test_a_pickle_has_no_key_but_a_copy_has():
    codec = Numcodec(f"encryption:SecretKey={KEY}")
    block, pickled = codec.encode(FIELD), pickle.dumps([codec, ZarrCodec(codec._recipe)])
    assert KEY.encode() not in pickled and bytes.fromhex(KEY) not in pickled
    with pytest.raises(operanda.SecretError):
        pickle.loads(pickled)[0].decode(block)
    np.testing.assert_array_equal(copy.deepcopy(codec).decode(block), FIELD)
    with pytest.raises(operanda.ParameterError, match="did you mean"):
        set_keys(SecretKye=KEY)


@pytest.mark.parametrize(
    "configuration",
    [
        {"operators": ["encryption:SecretKeyFile=made.key"]},
        {"operators": ["encryption: publickeyfile = made.key"]},
        {"operators": ["plugin:PluginLibrary=EncryptionOperator,SecretKeyFile=made.key"]},
        {"operators": [["encryption", {"SecretKeyFile": "made.key"}]]},
        {"operators": ["encryption"], "SecretKeyFile": "made.key"},
        {"operators": ["planted"]},
        {"operators": "blosc"},
        {"operators": []},
    ],
)
def test_metadata_names_no_key_file_and_imports_nothing(tmp_path, monkeypatch, configuration):
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    (tmp_path / "planted.py").touch()
    create("a", "blosc", compressors=None)
    metadata = json.loads((tmp_path / "a/zarr.json").read_text())
    metadata["codecs"][0]["configuration"] = configuration
    (tmp_path / "a/zarr.json").write_text(json.dumps(metadata))
    with pytest.raises((operanda.Error, zarr.errors.UnknownCodecError)):
        zarr.open_array("a")
    with pytest.raises(operanda.Error):
        numcodecs.get_codec({"id": "operanda", **configuration})
    assert not (tmp_path / "made.key").exists() and "planted" not in sys.modules


def test_damaged_chunks_give_an_error(tmp_path):
    array = create(tmp_path, "zfp:accuracy=0.01", compressors=None)
    array[:] = FIELD
    edge, codec = tmp_path / "c/1/2", Numcodec("blosc")
    layered, framed = edge.read_bytes(), codec.encode(FIELD)
    for at in range(3, 60):
        for damaged in (layered[:at], layered[:at] + b"\xf0" + layered[at + 1 :]):
            edge.write_bytes(damaged)
            with pytest.raises(operanda.Error):
                array[40, 66]
    for at in (*range(20), *range(28, 52)):
        for damaged in (framed[:at], framed[:at] + b"\xf0" + framed[at + 1 :]):
            with pytest.raises(operanda.Error):
                codec.decode(damaged)
