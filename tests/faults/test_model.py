"""Random writes, appends, aborts and reads, held against a NumPy model."""

import shutil
import tempfile
from pathlib import Path

import numpy as np
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import RuleBasedStateMachine, initialize, invariant, precondition, rule

import operanda
from operanda.plugin import JOINED, Kind, make_block, open_reader, open_writer

ARRAYS = {
    "plain": (Kind.GLOBAL_ARRAY, "f8", None),
    "bytes": (Kind.GLOBAL_ARRAY, "u1", None),
    "complex": (Kind.GLOBAL_ARRAY, "c8", None),
    "packed": (Kind.GLOBAL_ARRAY, "i4", "bzip2"),
    "local": (Kind.LOCAL_ARRAY, "i2", None),
    "packed local": (Kind.LOCAL_ARRAY, "f4", "bzip2"),
    "joined": (Kind.JOINED_ARRAY, "f4", None),
}
SHAPE = 120, 150  # A plain array then has several checksum segments.
LAYOUTS = (
    lambda data: data,
    np.asfortranarray,
    lambda data: data[::-1].copy()[::-1],
    lambda data: data.astype(data.dtype.newbyteorder()),
)
PAIRS = st.fixed_dictionaries(
    {"TileSize": st.sampled_from([0, 4096]), "MaxBufferSize": st.sampled_from([0, 2**12, 2**27])}
)
# Few extents, so that a step often has the layout of an earlier one.
EXTENTS = st.tuples(*(st.sampled_from([3, n, 1, 0, n // 2]) for n in SHAPE))


def whole(name, blocks):
    if ARRAYS[name][0] is Kind.JOINED_ARRAY:
        return np.concatenate([data for _, data in blocks])
    array = np.zeros(SHAPE, ARRAYS[name][1])
    for (row, column), data in blocks:
        array[row : row + len(data), column : column + data.shape[1]] = data
    return array


class DataSet(RuleBasedStateMachine):
    """A step of the model maps a name to a value, to `(start, data)` blocks, or to an attribute."""

    @initialize(pairs=PAIRS)
    def create(self, pairs):
        self.random, self.steps, self.open_step = np.random.default_rng(0), [], {}
        self.writer = open_writer(self.path, "bp", pairs)

    def __init__(self):
        super().__init__()
        self.path, self.writer = Path(tempfile.mkdtemp()) / "run.bp", None

    def teardown(self):
        if self.writer:
            self.writer.abort(RuntimeError())
        shutil.rmtree(self.path.parent)

    @rule(
        name=st.sampled_from(list(ARRAYS)),
        extent=EXTENTS,
        far=st.booleans(),
        layout=st.sampled_from(LAYOUTS),
    )
    def put_array(self, name, extent, far, layout):
        kind, dtype, spec = ARRAYS[name]
        shape, start = SHAPE, [far * (n - e) for n, e in zip(SHAPE, extent, strict=True)]
        if kind is Kind.JOINED_ARRAY:
            shape, extent = (JOINED, 7), (extent[0], 7)
        data = self.random.integers(1, 200, extent).astype(dtype)
        operator = spec and operanda.get_operator(spec)
        block = make_block(
            name, dtype, extent, kind=kind, shape=shape, start=start, operator=operator
        )
        given = layout(data.copy())
        self.writer.put(block, given)
        given[...] = 0
        self.open_step.setdefault(name, []).append((start, data))

    @rule(value=st.integers(-5, 5) | st.text(st.characters(codec="utf-8", min_codepoint=1)))
    def put_value(self, value):
        name, data = type(value).__name__, np.array(value)
        self.writer.put(make_block(name, data.dtype), data)
        self.open_step[name] = value

    @rule(name=st.sampled_from("ab"), value=st.lists(st.sampled_from(["", "m/s", "é"]), max_size=3))
    def put_attribute(self, name, value):
        self.writer.put_attribute(name, value)
        self.open_step[f"@{name}"] = value

    @rule()
    def end_step(self):
        self.writer.end_step()
        self.steps.append(self.open_step)
        self.open_step = {}

    @precondition(lambda self: self.steps and not self.open_step)
    @rule(back=st.integers(1, 3))
    def repeat_a_step_with_new_data(self, back):
        for name, blocks in self.steps[-min(back, len(self.steps))].items():
            for start, data in blocks if name in ARRAYS else ():
                self.put_array(name, data.shape, any(start), LAYOUTS[0])
        self.end_step()

    @precondition(lambda self: self.steps)
    @rule(abort=st.booleans(), after=st.none() | st.integers(-4, 6), pairs=PAIRS)
    def append(self, abort, after, pairs):
        if abort:
            self.writer.abort(RuntimeError())
            self.open_step = {}
        else:
            if self.open_step:
                self.end_step()
            self.writer.close()
        if after is not None:
            pairs = pairs | {"AppendAfterSteps": after}
            del self.steps[after if after >= 0 else max(0, len(self.steps) + 1 + after) :]
        self.writer = open_writer(self.path, "bp", pairs, append=True)
        assert self.writer.first_step == len(self.steps)

    @invariant()
    def lists_the_finished_steps(self):
        with open_reader(self.path) as reader:
            assert reader.step_count() == len(self.steps)
            names = {name for step in self.steps for name in step if name[0] != "@"}
            assert set(reader.names()) == names
            for name in names:
                having = [number for number, step in enumerate(self.steps) if name in step]
                assert list(reader.steps_of(name)) == having

    @precondition(lambda self: self.steps)
    @rule()
    def read(self):
        with open_reader(self.path) as reader:
            for number in self.random.permutation(len(self.steps)).tolist():
                so_far = [pair for step in self.steps[: number + 1] for pair in step.items()]
                assert reader.attributes(number) == {n[1:]: v for n, v in so_far if n[0] == "@"}
                for name, expected in self.steps[number].items():
                    if name in ARRAYS:
                        self.check_array(reader, reader.find(number, name), expected)
                    elif name[0] != "@":
                        assert reader.read(reader.find(number, name)).item() == expected
            assert reader.verify() == []

    def check_array(self, reader, stored, blocks):
        assert stored.block_count == len(blocks)
        for number, (_, data) in enumerate(blocks):
            np.testing.assert_array_equal(reader.read(stored, block=number), data, strict=True)
        cells = np.concatenate([data for _, data in blocks], axis=None)
        if cells.size and cells.dtype.kind != "c":
            assert stored.extremes() == (cells.min(), cells.max())
        if stored.kind is Kind.LOCAL_ARRAY:
            return
        array = whole(stored.name, blocks)
        start, end = np.sort(self.random.integers(0, np.add(array.shape, 1), (2, 2)), axis=0)
        box = array[start[0] : end[0], start[1] : end[1]]
        np.testing.assert_array_equal(reader.read(stored, start, end - start), box)
        if stored.kind is Kind.GLOBAL_ARRAY:
            np.testing.assert_array_equal(reader.read_whole(stored.step, stored.name), array)


TestDataSet = DataSet.TestCase
TestDataSet.settings = settings(
    max_examples=40,
    stateful_step_count=40,
    derandomize=True,
    database=None,
    deadline=None,
    suppress_health_check=list(HealthCheck),
)
