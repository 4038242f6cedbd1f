"""Text from a file stays text, and may be in any script, whatever the locale."""

import json
import os

import numpy as np
import pytest

import operanda

ASCII_LOCALE = {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
COMMAND = "import sys, operanda_cli; sys.exit(operanda_cli.main(sys.argv[1:]))"
NAME = "größe温度"
SUFFIXES = [".bp", ".h5", ".nc"]


@pytest.mark.parametrize("name", ["planted", "./planted.py", "planted:main", "libplanted.so"])
@pytest.mark.parametrize("place", ["library", "stage", "engine", "operation", "method"])
def test_a_name_in_a_file_is_never_imported(place, name, tmp_path, monkeypatch):
    import operanda_groups
    from operanda._operators.blocks import Stage, pack_plugin_header, pack_stages_header

    def decode(header):
        operanda.decode(header + bytes(8), (1,), "f8")

    def configured(body):
        (tmp_path / "c.xml").write_text(f"<adios-config>{body}</adios-config>")
        return "c.xml"

    def write(body):
        io = operanda.Adios(configured(f'<io name="io">{body}</io>')).declare_io("io")
        with operanda.Stream(io, "run.bp", "w") as out:
            out.write("v", np.ones(3))

    def open_group(body):
        with operanda_groups.init(configured(f'<adios-group name="g"/>{body}')):
            operanda_groups.open("g", "run.bp", "w")

    (tmp_path / "planted.py").write_text("open('imported', 'w').close()")
    monkeypatch.chdir(tmp_path)
    monkeypatch.syspath_prepend(tmp_path)
    uses = {
        "library": lambda: decode(pack_plugin_header("label", name)),
        "stage": lambda: decode(pack_stages_header([Stage(name, 1, {}, (1,), np.dtype("f8"))])),
        "engine": lambda: write(f'<engine type="{name}"/>'),
        "operation": lambda: write(f'<variable name="v"><operation type="{name}"/></variable>'),
        "method": lambda: open_group(f'<method group="g" method="{name}"/>'),
    }
    with pytest.raises(operanda.Error, match="planted|starts with a name"):
        uses[place]()
    assert not (tmp_path / "imported").exists()


@pytest.mark.parametrize("suffix", [*SUFFIXES, ".pvd"])
def test_a_name_that_looks_like_a_path_leads_nowhere(suffix, tmp_path, run_python):
    """The audit hook sees the files that Python opens; the listing, those of native libraries."""
    program = """
        import json, os, sys, operanda_cli
        opened = []
        sys.addaudithook(lambda event, args: event == "open" and opened.append(str(args[0])))
        operanda_cli.main(["convert", "run.bp", sys.argv[1]])
        print(json.dumps(opened))
    """
    folder = tmp_path / "a" / "b"
    folder.mkdir(parents=True)
    with operanda.Stream(folder / "run.bp", "w") as out:
        for name in "../../stray", f"{tmp_path}/stray":
            out.write(name, np.ones((2, 2)))
            out.write_attribute("file", name, name)
    opened = json.loads(run_python(program, f"out{suffix}", cwd=folder).stdout.splitlines()[-1])
    assert any(file.endswith("md.0") for file in opened)
    assert not [file for file in opened if file.endswith("stray")]
    assert (os.listdir(tmp_path), os.listdir(folder.parent)) == (["a"], ["b"])


@pytest.mark.parametrize(
    "text",
    [
        '<adios-config><operator name="\x1b[2J" type="a"/><io name="a"><variable name="v">'
        '<operation operator="&#27;[2J"/><operation operator="&#27;[3J"/></variable></io>'
        "</adios-config>",
        '- {IO: a, "\\e[2J": 1}\n- {"\\e[3J": 1, "\\e[3J": 2}',
    ],
    ids=["xml", "yaml"],
)
def test_a_config_sends_no_control_character_to_the_terminal(text, tmp_path):
    (tmp_path / "config\x1b").write_text(text)
    with pytest.raises(operanda.ConfigError, match=r"config\\x1b:.*\\x1b\[3J") as caught:
        operanda.Adios(tmp_path / "config\x1b")
    assert str(caught.value).isprintable()


@pytest.mark.parametrize("suffix", SUFFIXES)
@pytest.mark.parametrize("source", ["sys.argv[1]", "name"])
def test_any_script_in_an_ascii_locale(source, suffix, tmp_path, run_python):
    config = f"""<adios-config><io name="{NAME}"><variable name="{NAME}">
        <operation type="bzip2"/></variable></io></adios-config>"""
    (tmp_path / f"{NAME}.xml").write_text(config, encoding="utf-8")
    program = f"""
        import sys, numpy as np, operanda
        assert sys.getfilesystemencoding() == "ascii"
        name = {NAME!a}
        path = {source} + {suffix!r}
        io = operanda.Adios({source} + ".xml").declare_io(name)
        for mode in "wa":
            with operanda.Stream(io, path, mode) as out:
                out.write(name, np.arange(999.0))
                out.write("text", name)
                out.write_attribute(name + "!", name)
        with operanda.open(path) as data:
            assert data[name][1, -1] == 998 and data["text"][0] == name == data.attrs[name + "!"]
    """
    run_python(program, NAME, cwd=tmp_path, env=ASCII_LOCALE)
    with operanda.open(tmp_path / f"{NAME}{suffix}") as data:
        assert data[NAME][0, -1] == 998


def test_the_command_line_in_an_ascii_locale(tmp_path, run_python):
    def command(*words):
        return run_python(COMMAND, *words, cwd=tmp_path, env=ASCII_LOCALE).stdout

    with operanda.Stream(tmp_path / f"{NAME}.bp", "w") as out:
        out.write(NAME, np.array([12345.0]))
    command("convert", f"{NAME}.bp", f"{NAME}2.bp")
    command("verify", f"{NAME}2.bp")
    assert "12345" in command("ls", f"{NAME}2.bp", f"{NAME[:-1]}*")
    assert "12345" in command("dump", f"{NAME}2.bp", NAME)
