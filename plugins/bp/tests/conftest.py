import numpy as np
import pytest

from operanda.plugin import Operator, make_block, open_writer, registered


class Reversed(Operator):
    """Stands for a codec, since these tests run with no other plugin installed."""

    name = "reversed"
    tile_bytes = 2**14

    def encode(self, array):
        if array.size and array.flat[0] == -1:
            raise RuntimeError("out of order")
        return array.tobytes()[::-1]

    def decode(self, payload, shape, dtype):
        return bytes(payload)[::-1]


class Hidden(Reversed):
    name = "hidden"
    conceals = True


@pytest.fixture
def operators():
    with registered(Reversed, Hidden):
        yield


@pytest.fixture
def path(tmp_path):
    return tmp_path / "run.bp"


@pytest.fixture
def put():
    def put(writer, name, data, **where):
        data = np.asarray(data)
        writer.put(make_block(name, data.dtype, data.shape, **where), data)

    return put


@pytest.fixture
def write(path, put):
    """Each mapping becomes a step. A name that begins with `@` is an attribute."""

    def write(*steps, append=False, operator=None, **parameters):
        with open_writer(path, "bp", parameters, append=append) as writer:
            for step in steps:
                writer.begin_step()
                for name, data in step.items():
                    if name.startswith("@"):
                        writer.put_attribute(name[1:], data)
                    else:
                        put(writer, name, data, operator=operator)
                writer.end_step()

    return write
