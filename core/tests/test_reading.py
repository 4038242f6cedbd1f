"""Selection arithmetic and `operanda.open`, over an engine that holds its blocks in memory."""

import numpy as np
import pytest

import operanda
from operanda.plugin import Engine, Kind, Reader, Stored, box_index, open_reader, registered

STEPS = []


class Memory(Engine, Reader):
    name = "memory"
    thread_safe = True

    def reader(self, path, options):
        Reader.__init__(self, options)
        return self

    def step_count(self):
        return len(STEPS)

    def variables(self, step):
        return STEPS[step]

    def attributes(self, step):
        return {"title": "test", "g/T/units": "K", "g/note": np.array(3)}

    def read_piece(self, stored, piece, start, out):
        out[...] = stored.handle[piece][box_index(start, out.shape)]


@pytest.fixture(autouse=True)
def memory():
    STEPS.clear()
    with registered(Memory):
        yield


def add_step(shape, blocks, kind=Kind.GLOBAL_ARRAY):
    starts, arrays = zip(*blocks, strict=True)
    counts = np.array([array.shape for array in arrays])
    stored = Stored("g/T", len(STEPS), kind, arrays[0].dtype, shape, np.array(starts), counts)
    stored.handle = arrays
    STEPS.append({"g/T": stored})
    return stored


def opened():
    return operanda.open("anything", engine="memory")


@pytest.mark.parametrize("side", [8, 400])
def test_the_later_block_wins_and_gaps_are_left_alone(side):
    rng = np.random.default_rng(side)
    for _ in range(10):
        model, blocks = np.full((2 * side, 2 * side), -1.0), []
        for number in range(1, 7):
            start, count = rng.integers(0, side, 2), rng.integers(side // 3, side, 2)
            blocks.append((start, np.full(count, float(number))))
            model[box_index(start, count)] = number
        stored = add_step((side, side), blocks)
        start = rng.integers(0, side // 2, 2)
        expected = model[start[0] : side, start[1] : side]
        with open_reader("anything", "memory") as reader:
            assert np.array_equal(reader.read(stored, start), np.maximum(expected, 0))
            out = np.full(expected.shape, -1.0)
            assert np.array_equal(reader.read(stored, start, out=out), expected)
            assert np.array_equal(reader.read(stored, block=2), blocks[2][1])


@pytest.mark.parametrize(
    "key",
    [
        np.s_[-1],
        np.s_[:],
        np.s_[...],
        np.s_[..., 2],
        np.s_[1, 2, 3],
        np.s_[::-1, 1:, ::2],
        np.s_[0, ::-2, -1],
        np.s_[[2, 0], 1],
        np.s_[1, [3, 0, 0]],
        np.s_[0:0],
        np.s_[1, 3:1],
    ],
    ids=str,
)
def test_indexing_is_numpys(key):
    data = np.arange(60).reshape(3, 4, 5)
    for step in data:
        add_step((4, 5), [((0, 0), step[:1]), ((1, 0), step[1:])])
    with opened() as run:
        assert np.array_equal(run["g/T"][key], data[key])
        assert np.shape(run["g/T"][key]) == data[key].shape


def test_the_first_axis_counts_the_steps_that_have_the_variable():
    add_step((2,), [((0,), np.ones(2))])
    STEPS.append({})
    add_step((3,), [((0,), np.ones(3))])
    with opened() as run:
        assert (run.steps, len(run["g/T"]), run["g/T"][1].shape) == (3, 2, (3,))
        with pytest.raises(operanda.SelectionError, match="one at a time"):
            run["g/T"][:]
        assert (run["g/T"].attrs, run.attrs) == ({"units": "K"}, {"title": "test", "g/note": 3})


def test_a_local_array_is_given_by_block():
    add_step((), [((0,), np.arange(2)), ((0,), np.arange(5))], Kind.LOCAL_ARRAY)
    with opened() as run:
        assert [block.tolist() for block in run["g/T"][0]] == [[0, 1], [0, 1, 2, 3, 4]]
        assert run["g/T"][0, 1, -2:].tolist() == [3, 4]


def test_wrong_use_is_refused():
    stored = add_step((5, 8), [((0, 0), np.ones((5, 8)))])
    with opened() as run, open_reader("anything", "memory") as reader:
        with pytest.raises(operanda.SelectionError, match=r"\[4, 6\].*\[2, 3\].*\[5, 8\]"):
            reader.read(stored, (4, 6), (2, 3))
        with pytest.raises(operanda.UsageError, match="float32"):
            reader.read(stored, out=np.empty((5, 8), "f4"))
        with pytest.raises(KeyError, match="did you mean 'g/T'"):
            run["g/t"]
        for key in (1, (0, 5), (0, 0, 0, 0), (0, 1.5), (0, True)):
            with pytest.raises(IndexError):
                run["g/T"][key]
        variable = run["g/T"]
    with pytest.raises(operanda.StateError, match="closed"):
        variable[0]
