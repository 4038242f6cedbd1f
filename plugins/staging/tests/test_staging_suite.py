"""The conformance suite. A stream has no file, so a reader records it while it is written."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

import operanda
from operanda.plugin import make_block, open_reader
from operanda.testing import EngineSuite


class TestStaging(EngineSuite):
    name = "staging"
    libraries = ["zmq"]
    lacks = ["append", "recognition", "abort"]

    @pytest.fixture(autouse=True)
    def _recorder(self):
        self.recording = None
        with ThreadPoolExecutor(1) as self.pool:
            yield

    def writer(self, path, *, append=False):
        writer = super().writer(path)
        self.recording = self.pool.submit(super().reader, path)
        return writer

    def reader(self, path):
        if self.recording is None:
            return open_reader(path, self.name, {"OpenTimeoutSecs": 0})
        return self.recording.result()

    def test_abort_delivers_the_finished_steps_and_says_so(self, path):
        with pytest.warns(operanda.OperandaWarning, match="did not close.*ZeroDivisionError"):  # noqa: PT031
            writer = self.writer(path)
            for step in range(2):
                writer.begin_step()
                writer.put(make_block("T", "f8", (3,)), np.ones(3))
                if not step:
                    writer.end_step()
            writer.abort(ZeroDivisionError())
            reader = self.reader(path)
        with reader:
            assert reader.step_count() == 1
            assert reader.read(reader.find(0, "T")).tolist() == [1, 1, 1]
