"""Dead writers, cut files and empty attributes that trip other libraries, as a user meets them."""

import os
import warnings

import numpy as np
import pytest

import operanda

WRITER = """
    import os, sys, numpy as np, {library} as library
    out = library.Stream(sys.argv[1], "w")
    for step in range(3):
        out.begin_step()
        out.write("x", np.full({length}, step + 1.0), [{length}], [0], [{length}])
        out.write("n", np.array(step + 1))
        out.end_step()
"""
both_writers = pytest.mark.parametrize("library", ["operanda", "adios2"])


@both_writers
def test_a_writer_that_exits_in_its_fourth_step(library, path, run_python):
    ending = """
    out.begin_step()
    out.write("x", np.full(10, 4.0), [10], [0], [10])
    os._exit(0)
    """
    run_python(WRITER.format(library=library, length=10) + ending, path)
    finished = [[1] * 10, [2] * 10, [3] * 10]
    with operanda.open(path) as data:
        assert data["x"][:].tolist() == finished
    # Only our writer leaves a lock to look at, so the other's stream ends with a warning.
    action = "error" if library == "operanda" else "ignore"
    with warnings.catch_warnings(action=action), operanda.Stream(path, "r") as stream:
        assert [stream.read("x").tolist() for _ in stream.steps(timeout=1)] == finished


@both_writers
@pytest.mark.parametrize("name", ["data.0", "md.0", "mmd.0", "md.idx"])
@pytest.mark.filterwarnings("ignore::operanda.OperandaWarning")
def test_listing_and_reading_a_cut_file(library, name, path, run_python):
    def read(step):
        try:
            with operanda.FileReader(path) as reader:
                if step >= reader.num_steps():
                    return f"{name} has fewer steps"
                assert reader.available_variables().keys() == {"x", "n"}
                assert reader.read("x", step_selection=[step, 1]).tolist() == [step + 1] * 1000
                assert reader.read("n", step_selection=[step, 1]) == step + 1
        except operanda.Error as error:
            return str(error)
        return None

    run_python(WRITER.format(library=library, length=1000) + "    out.close()", path)
    for size in (path / name).stat().st_size // 2, 0:
        os.truncate(path / name, size)
        errors = list(filter(None, map(read, range(3))))
        assert errors
        assert all(name in error for error in errors)


def test_an_attribute_with_no_elements_in_a_file_with_no_variable(path):
    with operanda.Stream(path, "w") as out:
        out.write_attribute("none", np.array([], str))
        out.write_attribute("speed", "m/s")
    with operanda.FileReader(path) as reader:
        facts = reader.available_attributes()["none"]
        assert (facts["Type"], facts["Elements"]) == ("string", "0")
        assert reader.read_attribute("speed") == "m/s"


def test_a_list_of_one_string_is_not_a_string(path):
    values = {"a": "", "b": [""], "c": ["x"], "d": ["a", "", "b"]}
    with operanda.Stream(path, "w") as out:
        for name, value in values.items():
            out.write_attribute(name, value)
    with operanda.FileReader(path) as reader:
        assert {name: reader.read_attribute(name) for name in values} == values
