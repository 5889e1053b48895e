"""The exports, read back by VTK and by the csv module."""

import csv

from mpi4py import MPI

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from vtkmodules.util.numpy_support import vtk_to_numpy
from vtkmodules.vtkCommonCore import reference
from vtkmodules.vtkIOXML import vtkXMLUnstructuredGridReader

from nwplmm_fenicsx.display.exports import write_exports
from nwplmm_fenicsx.minimax.record import Status
from nwplmm_fenicsx.searching.solution import Solution

from support import run_python

CELLS = {"interval": 2, "triangle": 8, "quadrilateral": 4, "tetrahedron": 48, "hexahedron": 8}
NAMES = ["<b>x</b>", "../x", "a\"&'ü", "<AppendedData>_"]

WRITE = """
    import resource, signal, sys
    from pathlib import Path
    from mpi4py import MPI
    import basix.ufl, numpy as np
    from dolfinx import fem, mesh
    from nwplmm_fenicsx.domains.distribute import distribute
    from nwplmm_fenicsx.errors import StorageError
    from nwplmm_fenicsx.searching.solution import Solution
    from nwplmm_fenicsx.minimax.record import Status
    from nwplmm_fenicsx.display.exports import write_exports

    comm, root, names = MPI.COMM_WORLD, Path(sys.argv[1]), sys.argv[2:]

    def export(case, u, names=("u",)):
        found = [Solution(name=name, status=Status.CONVERGED, u=u) for name in names]
        lost = Solution(name="lost", status=Status.STALLED, u=u)
        write_exports(root / case, [lost, *found], comm)

    def power(domain, element, degree):
        u = fem.Function(fem.functionspace(domain, element))
        u.interpolate(lambda x: (0.3 + x[0] - 2 * x[1] + 0.7 * x[2]) ** degree)
        return u

    domains = {"interval": mesh.create_unit_interval(comm, 2)}
    for cell in ("triangle", "quadrilateral"):
        domains[cell] = mesh.create_unit_square(comm, 2, 2, mesh.CellType[cell])
    for cell in ("tetrahedron", "hexahedron"):
        domains[cell] = mesh.create_unit_cube(comm, 2, 2, 2, mesh.CellType[cell])
    for cell, domain in domains.items():
        for degree in (1, 2, 3, 4):
            export(f"{cell}{degree}", power(domain, ("P", degree), degree))
    square = domains["triangle"]
    export("names", power(square, ("P", 1), 1), names)
    export("broken", power(square, ("DG", 2), 2))

    nodes = np.array([[0, 0], [1, 0], [0, 1], [0.7, 0.7], [0, 0.5], [0.5, 0]])
    cells = np.arange(6).reshape(1, 6)
    if comm.rank:
        nodes, cells = nodes[:0], cells[:0]
    curved = distribute(comm, "triangle", nodes, cells, 2)
    export("curved", power(curved, ("P", 1), 1))

    parts = [basix.ufl.element("P", "triangle", p, shape=s) for p, s in ((3, (2,)), (1, None))]
    for case, element in (("vector", parts[0]), ("mixed", basix.ufl.mixed_element(parts))):
        u = fem.Function(fem.functionspace(square, element))
        (u.sub(0) if case == "mixed" else u).interpolate(lambda x: [x[0] ** 3, x[0] * x[1]])
        if case == "mixed":
            u.sub(1).interpolate(lambda x: 1 - x[1])
        export(case, u)

    export("full", power(square, ("P", 1), 1))
    large = power(mesh.create_unit_square(comm, 100, 100), ("P", 1), 1)
    signal.signal(signal.SIGXFSZ, signal.SIG_IGN)
    usual = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (50_000, usual[1]))
    try:
        export("full", large)
        raise AssertionError("the file cannot have been written")
    except StorageError as error:
        assert "solutions.vtu" in str(error)
    resource.setrlimit(resource.RLIMIT_FSIZE, usual)
    assert not {"vtk", "vtkmodules", "pyvista", "matplotlib"} & set(sys.modules)
"""


@pytest.fixture(
    scope="module", params=[2, *(pytest.param(ranks, marks=pytest.mark.slow) for ranks in (1, 3))]
)
def written(request, tmp_path_factory):
    root = tmp_path_factory.mktemp("exports")
    run_python(request.param, WRITE, root, *NAMES, timeout=120)
    return root


def read(folder):
    reader = vtkXMLUnstructuredGridReader()
    reader.SetFileName(str(folder / "solutions.vtu"))
    reader.Update()
    data = reader.GetOutput().GetPointData()
    names = map(data.GetArrayName, range(data.GetNumberOfArrays()))
    return reader.GetOutput(), {name: vtk_to_numpy(data.GetArray(name)) for name in names}


def inside_cells(grid, values, where=(0.13, 0.29, 0.41)):
    """A point inside each cell and the value there, by VTK's own shape functions."""
    points, found = [], []
    for cell in map(grid.GetCell, range(grid.GetNumberOfCells())):
        point, weights = [0.0] * 3, [0.0] * cell.GetNumberOfPoints()
        cell.EvaluateLocation(reference(0), where, point, weights)
        points.append(point)
        found.append(values[[cell.GetPointId(k) for k in range(len(weights))]] @ weights)
    return np.array(points).T, np.array(found)


@pytest.mark.parametrize("cell", CELLS)
def test_vtk_finds_the_polynomial_between_the_nodes(written, cell):
    for degree in (1, 2, 3, 4):
        grid, fields = read(written / f"{cell}{degree}")
        assert list(fields) == ["u"]
        assert grid.GetNumberOfCells() == CELLS[cell]
        assert grid.GetNumberOfPoints() == (2 * degree + 1) ** grid.GetCell(0).GetCellDimension()
        x, values = inside_cells(grid, fields["u"])
        assert values == pytest.approx((0.3 + x[0] - 2 * x[1] + 0.7 * x[2]) ** degree, abs=1e-11)


def test_a_curved_cell_keeps_its_shape_under_a_linear_function(written):
    grid, fields = read(written / "curved")
    x, values = inside_cells(grid, fields["u"], (0.5, 0.5, 0))
    assert x[:, 0] == pytest.approx([0.7, 0.7, 0])
    assert values == pytest.approx([(1.3 - 1.7) / 2])


def test_a_discontinuous_function_has_nodes_of_its_own_in_each_cell(written):
    grid, fields = read(written / "broken")
    x, values = inside_cells(grid, fields["u"])
    assert grid.GetNumberOfPoints() == 8 * 6
    assert values == pytest.approx((0.3 + x[0] - 2 * x[1]) ** 2)


@pytest.mark.parametrize(("case", "count"), [("vector", 2), ("mixed", 3)])
def test_each_component_is_a_field(written, case, count):
    grid, fields = read(written / case)
    assert list(fields) == [f"u[{index}]" for index in range(count)]
    for index, field in enumerate(fields.values()):
        x, values = inside_cells(grid, field)
        assert values == pytest.approx([x[0] ** 3, x[0] * x[1], 1 - x[1]][index])


def test_any_name_is_a_field(written):
    assert list(read(written / "names")[1]) == NAMES
    assert not (written / "x").exists()


def test_a_failed_write_leaves_the_earlier_file(written):
    assert read(written / "full")[0].GetNumberOfCells() == 8
    assert {path.name for path in (written / "full").iterdir()} == {"results.csv", "solutions.vtu"}


def test_a_run_without_solutions_keeps_no_old_fields(tmp_path):
    (tmp_path / "solutions.vtu").touch()
    write_exports(tmp_path, [], MPI.COMM_SELF)
    assert [path.name for path in tmp_path.iterdir()] == ["results.csv"]


@settings(derandomize=True, max_examples=60, deadline=None, database=None)
@given(
    st.sampled_from(["=", "+", "-", "@", " =", "\t=", "u"]),
    st.text(st.characters(codec="utf-8")),
    st.floats(allow_nan=False),
)
def test_the_table_keeps_every_bit_and_starts_no_formula(tmp_path_factory, first, rest, energy):
    folder = tmp_path_factory.getbasetemp()
    solution = Solution(name=first + rest, status=Status.DRIFTED, energy=np.float64(energy))
    write_exports(folder, [solution], MPI.COMM_SELF)
    with (folder / "results.csv").open(newline="", encoding="utf-8") as file:
        (row,) = csv.DictReader(file)
    assert row["name"] == ("" if first == "u" else "'") + first + rest
    assert (float(row["energy"]), row["status"], row["morse_index"]) == (energy, "drifted", "")
