"""Discovery, through real entry points in a new process."""

import os
import subprocess
import sys
import textwrap

import pytest

PLUGIN = """
from operanda.plugin import Operator, hookimpl

class Mine(Operator):
    name = {name!r}
    def encode(self, array): return array.tobytes()
    def decode(self, payload, shape, dtype): return payload

@hookimpl
def operanda_operators(): return [Mine]
"""


@pytest.fixture
def install(tmp_path):
    def install(package, source):
        info = tmp_path / f"{package}-1.dist-info"
        info.mkdir()
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {package}\nVersion: 1\n")
        (info / "entry_points.txt").write_text(f"[operanda]\n{package} = {package}\n")
        (tmp_path / f"{package}.py").write_text(source)

    return install


@pytest.fixture
def run(tmp_path):
    def run(program):
        source = "import sys, operanda\n" + textwrap.dedent(program)
        env = {**os.environ, "PYTHONPATH": str(tmp_path)}
        done = subprocess.run([sys.executable, "-c", source], env=env, capture_output=True)
        return (done.stdout + done.stderr).decode().strip().splitlines()

    return run


@pytest.mark.parametrize("source", ["import no_such_codec", "raise SystemExit('no_such_codec')"])
def test_a_broken_plugin_breaks_nothing_else(install, run, source):
    install("good", PLUGIN.format(name="good"))
    install("broken", source)
    lines = run("print(operanda.get_operator('GOOD').name); operanda.get_operator('broken')")
    assert lines[0] == "good"
    assert "broken failed to load" in lines[-1] and "no_such_codec" in lines[-1]


def test_two_plugins_with_one_name_are_both_named(install, run):
    install("first", PLUGIN.format(name="twin"))
    install("second", PLUGIN.format(name="Twin"))
    message = run("operanda.get_operator('twin')")[-1]
    assert "PluginError" in message and "first" in message and "second" in message


def test_an_unknown_name_gets_a_suggestion_and_imports_nothing(install, run, tmp_path):
    install("good", PLUGIN.format(name="good"))
    (tmp_path / "goood.py").write_text("print('imported')")
    lines = run("operanda.get_operator('goood')")
    assert "imported" not in lines and "did you mean 'good'" in lines[-1]


def test_importing_loads_no_plugin_and_listing_no_codec(run):
    assert run("""
        print([name for name in sys.modules if name.startswith(("operanda_", "pluggy", "yaml"))])
        list(operanda.operators()), list(operanda.engines())
        heavy = "zfpy pysz blosc2 numba imagecodecs nacl h5py zmq mpi4py typer xarray zarr"
        print([name for name in heavy.split() if name in sys.modules])
    """) == ["[]", "[]"]
