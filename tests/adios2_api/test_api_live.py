"""A reader that follows a running writer, each of either library."""

import subprocess
import sys

import pytest

import operanda

# Each does one step for every line that it is sent, and answers with a line.
WRITER = """
import sys, numpy as np, {module} as adios2
with adios2.Stream(sys.argv[1], "w") as out:
    print("open", flush=True)
    for k, _ in enumerate(sys.stdin):
        out.begin_step()
        out.write("v", np.full(3, k))
        out.write_attribute(f"a{{k}}", k)
        out.end_step()
        print("written", flush=True)
"""
READER = """
import sys, {module} as adios2
io = adios2.Adios().declare_io("io")
io.set_engine("BP5")
io.set_parameters({{"OpenTimeoutSecs": "60", "BeginStepPollingFrequencySecs": "0.01"}})
print("opening", flush=True)
with adios2.Stream(io, sys.argv[1], "r") as stream:
    for timeout in sys.stdin:
        status = stream.begin_step(timeout=float(timeout))
        if status == adios2.StepStatus.OK:
            print(stream.read("v").tolist(), *stream.available_attributes(), flush=True)
            stream.end_step()
        else:
            print(status.name, flush=True)
"""


class Program:
    def __init__(self, source, module, path):
        command = [sys.executable, "-c", source.format(module=module), path]
        pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE}
        self.process = subprocess.Popen(command, text=True, **pipes)
        assert self.answer().startswith("open")

    def send(self, line=""):
        print(line, file=self.process.stdin, flush=True)
        return self

    def answer(self):
        return self.process.stdout.readline().strip()

    def finish(self):
        self.process.communicate(timeout=60)
        return self.process.returncode


@pytest.fixture
def start(tmp_path):
    programs = []

    def start(source, module):
        programs.append(Program(source, module, tmp_path / "live.bp"))
        return programs[-1]

    yield start
    for program in programs:
        with program.process:
            program.process.kill()


@pytest.mark.parametrize(
    ("writes", "reads"), [("operanda", "operanda"), ("adios2", "operanda"), ("operanda", "adios2")]
)
def test_a_reader_follows_a_writer_that_starts_later(start, writes, reads):
    reader = start(READER, reads)
    writer = start(WRITER, writes)
    assert writer.send().answer() == "written"
    assert reader.send(60).answer() == "[0, 0, 0] a0"
    assert reader.send(0).answer() == "NotReady"
    assert reader.send(0.05).answer() == "NotReady"
    reader.send(-1)
    assert writer.send().answer() == "written"
    assert reader.answer() == "[1, 1, 1] a0 a1"
    assert writer.send().answer() == "written"
    assert writer.finish() == 0
    assert reader.send(60).answer() == "[2, 2, 2] a0 a1 a2"
    assert reader.send(60).answer() == "EndOfStream"
    assert reader.finish() == 0


def test_a_loop_that_times_out_says_so(tmp_path):
    with operanda.Stream(tmp_path / "live.bp", "w") as out:
        for _ in out.steps(2):
            out.write("n", out.current_step())
        out.write("n", 2)
        with operanda.Stream(tmp_path / "live.bp", "r") as stream:
            with pytest.warns(operanda.OperandaWarning, match="within 0.01 s"):
                assert [stream.read("n") for _ in stream.steps(timeout=0.01)] == [0, 1]
            assert stream.step_status() is operanda.StepStatus.NotReady
            out.close()
            assert stream.begin_step() is operanda.StepStatus.OK
            assert stream.read("n") == 2
