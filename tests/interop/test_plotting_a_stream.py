"""`operanda convert` into a staging stream, which `operanda plot --follow` draws."""

import json
import subprocess
import sys

import numpy as np

from operanda_cli import main


def test_each_step_of_a_stream_is_drawn(tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    np.save("T.npy", np.arange(3 * 8 * 8.0).reshape(3, 8, 8))
    words = ["convert", "T.npy", "live", "--reader", "npy:StepDimension=t", "--engine", "staging"]
    with subprocess.Popen([sys.executable, "-m", "operanda_cli", *words]) as writer:
        assert main(["plot", "live", "T", "--follow", "--reader", "staging", "--json"]) == 0
    assert writer.returncode == 0
    assert [json.loads(line)["step"] for line in capsys.readouterr().out.splitlines()] == [0, 1, 2]
    assert (tmp_path / "T.png").read_bytes().startswith(b"\x89PNG")
