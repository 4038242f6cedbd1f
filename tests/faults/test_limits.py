"""Each limit can be reached, and past it the refusal is clear under a 1 GiB memory cap."""

import pytest

PROGRAM = """
import survey
survey.cap_memory()
import numpy as np, operanda, operanda_groups
from operanda._operators.blocks import Stage, pack_stages_header

def write(name="v", data=np.ones(1), shape=None, **options):
    box = [shape, [0] * data.ndim, data.shape] if shape else []
    with operanda.Stream("run.bp", "w") as out:
        out.write(name, data, *box, **options)

def read(name="v", *box):
    with operanda.FileReader("run.bp") as reader:
        return reader.read(name, *box)

def round_trip(name="v", data=np.ones(1), **options):
    write(name, data, **options)
    assert np.array_equal(read(name), data)

def attribute(name):
    operanda.Adios().declare_io("io").define_attribute(name, 1)

def corner(shape):
    write(data=np.ones((1,) * len(shape)), shape=shape)
    assert read("v", [0] * len(shape), [1] * len(shape)) == 1

def block(stages=1, shape=(1,)):
    stage = Stage("null", 1, {{}}, shape, np.dtype("f8"))
    operanda.decode(pack_stages_header([stage] * stages) + bytes(8), (1,), "f8")

def config(text, load=operanda.Adios):
    with open("config", "w") as file:
        file.write(text)
    load("config")

def xml(body, **options):
    config(f"<adios-config/>{{body}}", **options)

def sparse_config(size):
    with open("config", "w") as file:
        file.truncate(size)
    operanda.Adios("config")

{within}
try:
    {past}
except operanda.Error as error:
    print(type(error).__name__, error)
"""
CASES = {
    "axes": (
        "round_trip(data=np.ones([1] * 32))",
        "write(data=np.ones([1] * 33))",
        "LimitError 'v': an array has 1 to 32 axes, not 33",
    ),
    "name": (
        r"round_trip('\xe9' * 2048)",
        r"write('n' + '\xe9' * 2048)",
        "LimitError a name may have at most 4096 bytes",
    ),
    "attribute name": (
        "attribute('n' * 4096)",
        "attribute('n' * 2**26)",
        "LimitError a name may have at most 4096 bytes",
    ),
    "chain": (
        "round_trip(data=np.ones(9), operations=['bzip2'] * 16)",
        "write(operations=['bzip2'] * 17)",
        "a chain may have at most 16 operators",
    ),
    "spec": (
        "operanda.get_operator('bzip2'.ljust(65536))",
        "operanda.get_operator('bzip2'.ljust(65537))",
        "LimitError a spec may have at most 65536 characters",
    ),
    "extent": ("corner([2**62])", "corner([2**62 + 1])", "is past 2**62"),
    "array bytes": ("corner([2**40, 2**40])", "read()", "LimitError no memory for 'v'"),
    "array over the cap": ("corner([2**28])", "read()", "read a smaller box"),
    "stages in a block": ("", "block(stages=255)", "LimitError the block claims 255 stages"),
    "axes in a block": ("", "block(shape=(1,) * 33)", "CorruptError the block claims 33 dim"),
    "bytes in a block": ("", "block(shape=(2**40,))", "CorruptError"),
    "config size": ("xml(' ' * (2**22 - 15))", "sparse_config(2**32)", "at most 4 MiB"),
    "xml depth": ("xml('<a>' * 32 + '</a>' * 32)", "xml('<a>' * 10**6)", "at most 32 deep"),
    "yaml depth": (
        "config('- a: ' + '[' * 30 + ']' * 30)",
        "config('[' * 4 * 10**6)",
        "at most 32 deep",
    ),
    "xml items": ("", "xml('<a/>' * 500_000)", "at most 500000 items"),
    "yaml items": ("", "config('- a\\n' * 500_000)", "at most 500000 items"),
    "adios 1 depth": ("", "xml('<a>' * 33, load=operanda_groups.init)", "at most 32 deep"),
}


@pytest.mark.parametrize(("within", "past", "message"), CASES.values(), ids=CASES)
def test_a_limit(within, past, message, run_here, tmp_path):
    said = run_here(PROGRAM.format(within=within, past=past), cwd=tmp_path).stdout
    assert message in said
    assert len(said) < 300
