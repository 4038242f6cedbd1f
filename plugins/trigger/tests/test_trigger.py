import json
import os
import socket
import subprocess
import sys
import tempfile

import numpy as np
import pytest

import operanda
import operanda_trigger
from operanda.plugin import make_block, open_writer

NOTE = "import sys; print(*sys.argv[1:], sep='|', file=open('log', 'a'))"
UNTIL_GO = "import os, time\nwhile not os.path.exists('go'): time.sleep(0.01)\n"


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.delenv("OPERANDA_ALLOW_COMMANDS", raising=False)
    yield
    operanda_trigger.allow_commands(None)


def python(source, *arguments):
    return [sys.executable, "-S", "-c", source, *arguments]


def run(steps=1, path="run.bp", wait=True, **parameters):
    with open_writer(path, "trigger", parameters) as writer:
        for _ in range(steps):
            writer.begin_step()
            writer.put(make_block("T", "f8", (2,)), np.zeros(2))
            writer.end_step()
    assert not wait or operanda_trigger.wait(60)


def test_a_command_runs_for_each_step_with_no_shell(tmp_path):
    operanda_trigger.allow_commands()
    path = "a b;$(touch x) {step}.bp"
    run(2, path, Command=f'{sys.executable} -S -c "{NOTE}" {{path}} --step={{step}} $HOME >y')
    lines = [f"{tmp_path / path}|--step={step}|$HOME|>y" for step in range(2)]
    assert (tmp_path / "log").read_text().splitlines() == lines and os.listdir() == ["log"]


def test_commands_need_leave(monkeypatch):
    with pytest.warns(operanda.OperandaWarning, match="OPERANDA_ALLOW_COMMANDS=1"):
        run(Command=python(NOTE))
    monkeypatch.setenv("OPERANDA_ALLOW_COMMANDS", "1")
    operanda_trigger.allow_commands(False)
    with pytest.warns(operanda.OperandaWarning, match="will not run"):
        run(Command=python(NOTE))
    assert os.listdir() == []
    operanda_trigger.allow_commands(None)
    run(Command=python(NOTE))
    assert os.listdir() == ["log"]


@pytest.mark.parametrize("family", [socket.AF_INET, socket.AF_UNIX])
def test_a_socket_gets_a_json_line_for_each_step(tmp_path, family):
    with socket.socket(family) as server, tempfile.TemporaryDirectory() as short:
        server.bind(("127.0.0.1", 0) if family == socket.AF_INET else f"{short}/s")
        server.listen()
        server.settimeout(60)
        run(2, Socket=server.getsockname()[1] if family == socket.AF_INET else f"unix:{short}/s")
        for step in range(2):
            with server.accept()[0] as connection, connection.makefile() as lines:
                expected = {"path": str(tmp_path / "run.bp"), "step": step, "variables": ["T"]}
                assert json.loads(lines.readline()) == expected


@pytest.mark.parametrize(
    ("parameters", "reason"),
    [
        ({"Command": python("raise SystemExit(3)")}, "status was 3"),
        ({"Command": "./absent"}, "No such file"),
        ({"Command": python(UNTIL_GO), "TimeoutSecs": 0.05}, "TimeoutSecs=0.05"),
        ({"Socket": "unix:absent"}, "No such file"),
    ],
)
def test_a_failure_is_one_warning(parameters, reason):
    operanda_trigger.allow_commands()
    with pytest.warns(operanda.OperandaWarning, match=reason) as told:
        run(2, **parameters)
    assert len(told) == 1


def test_a_slow_command_holds_nothing_up_and_gets_the_newest_step(tmp_path):
    operanda_trigger.allow_commands()
    with pytest.warns(operanda.OperandaWarning, match="too slow"):
        run(9, wait=False, Command=python(UNTIL_GO + NOTE, "{step}"), QueueLimit=1)
    assert not operanda_trigger.wait(0)
    (tmp_path / "go").touch()
    assert operanda_trigger.wait(60)
    steps = (tmp_path / "log").read_text().split()
    assert len(steps) <= 2 and steps[-1] == "8"


def test_the_last_command_runs_before_the_program_exits(tmp_path, monkeypatch):
    monkeypatch.setenv("OPERANDA_ALLOW_COMMANDS", "1")
    pairs = {"Command": python(NOTE, "{step}"), "ExitWaitSecs": 60}
    program = f"import operanda.plugin as p; p.open_writer('x', 'trigger', {pairs}).end_step()"
    subprocess.run([sys.executable, "-c", program], check=True)
    assert (tmp_path / "log").read_text() == "0\n"


@pytest.mark.parametrize(
    "parameters", [{}, {"Socket": "nowhere"}, {"Command": "'"}, {"Command": " "}, {"Allow": 1}]
)
def test_bad_parameters(parameters):
    with pytest.raises(operanda.ParameterError):
        run(**parameters)
