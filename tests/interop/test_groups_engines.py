"""Groups with the vtk and staging engines: every kind of mesh, and reading a stream."""

from concurrent.futures import ThreadPoolExecutor
from xml.etree import ElementTree

import numpy as np
import pytest

import operanda
from operanda_groups import Session

X, Y = np.meshgrid([0.0, 2, 4], [1.0, 4], indexing="ij")
GRID = '<var name="T" type="double" dimensions="nx,2" mesh="m"/><var name="nx" type="long"/>'
MESHES = {
    "uniform": (
        GRID,
        '<dimensions value="nx,2"/><origin value="0,1"/><spacing value="2,3"/>',
        {},
    ),
    "rectilinear": (
        GRID + '<var name="x" type="real" dimensions="nx"/>'
        '<var name="y" type="real" dimensions="2"/>',
        '<dimensions value="nx,2"/><coordinates-multi-var value="x,y"/>',
        {"x": X[:, 0], "y": Y[0]},
    ),
    "structured": (
        GRID + '<var name="x" type="real" dimensions="nx,2"/>'
        '<var name="y" type="real" dimensions="nx,2"/>',
        '<nspace value="2"/><dimensions value="nx,2"/><points-multi-var value="x,y"/>',
        {"x": X, "y": Y},
    ),
    "unstructured": (
        '<var name="T" type="double" dimensions="6" mesh="m"/><var name="nx" type="long"/>'
        '<var name="xy" path="grid" type="real" dimensions="2,6"/>'
        '<var name="cells" type="integer" dimensions="3,2"/>',
        '<nspace value="2"/><points-single-var value="xy"/>'
        '<uniform-cells count="2" data="cells" type="triangle"/>',
        {"xy": [X.ravel("F"), Y.ravel("F")], "cells": [[0, 1], [1, 2], [3, 5]]},
    ),
}


def config(folder, body, method):
    (folder / "c.xml").write_text(
        f'<adios-config host-language="Fortran"><adios-group name="g">{body}</adios-group>'
        f'<method group="g" method="{method}"/></adios-config>'
    )
    return folder / "c.xml"


@pytest.mark.parametrize("kind", MESHES)
def test_each_value_lies_on_its_point_of_the_mesh(tmp_path, kind):
    from vtkmodules.vtkIOXML import vtkXMLGenericDataObjectReader

    variables, mesh, values = MESHES[kind]
    xml = config(tmp_path, f'{variables}<mesh name="m" type="{kind}">{mesh}</mesh>', "vtk")
    with Session(xml) as session, session.open("g", tmp_path / "out.bp") as step:
        for name, value in {"nx": 3, "T": (10 * X + Y).ravel("F"), **values}.items():
            step.write(name, value)
    reader = vtkXMLGenericDataObjectReader()
    entry = next(ElementTree.parse(tmp_path / "out.pvd").iter("DataSet"))
    reader.SetFileName(str(tmp_path / entry.get("file")))
    reader.Update()
    grid = reader.GetOutput()
    field = grid.GetPointData().GetArray("T")
    found = {grid.GetPoint(n)[:2]: field.GetValue(n) for n in range(grid.GetNumberOfPoints())}
    assert found == {(x, y): 10 * x + y for x, y in zip(X.flat, Y.flat, strict=True)}
    assert grid.GetNumberOfCells() == 2


def test_a_program_reads_a_stream_step_by_step(tmp_path):
    xml = config(tmp_path, '<var name="x" type="long" dimensions="2"/>', "DATATAP")

    def produce():
        with Session(xml) as session:
            for number in range(3):
                with session.open("g", tmp_path / "run") as step:
                    step.write("x", [number, -number])

    with ThreadPoolExecutor(1) as pool, Session(xml) as session:
        producer = pool.submit(produce)
        for number in range(3):
            with session.open("g", tmp_path / "run", "r") as step:
                assert step.read("x").tolist() == [number, -number]
        with pytest.raises(operanda.SelectionError, match="has ended"):
            session.open("g", tmp_path / "run", "r")
    producer.result()
