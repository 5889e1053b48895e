"""Every format that gmsh writes comes back as the same mesh, or is refused with a way out."""

import gmsh
import numpy as np
import pytest

from nwplmm_fenicsx import InputError
from nwplmm_fenicsx.domains import reference_cell
from nwplmm_fenicsx.domains.files.cleaning import clean_mesh
from nwplmm_fenicsx.domains.files.defects import refuse_defects
from nwplmm_fenicsx.domains.files.readers.formats import read_mesh

from mesh_forms import gmsh_model, write_disk
from mesh_measures import same_elements

# By file name: gmsh's options, and what the side "wall" with the number 7 is called there.
WHOLE = {
    "a.msh": ({}, "wall"),
    "binary.msh": ({"Binary": 1}, "wall"),
    "a.msh1": ({}, "7"),
    "a.msh2": ({}, "wall"),
    "binary.msh2": ({"Binary": 1}, "wall"),
    "a.msh3": ({}, "wall"),
    "a.msh40": ({}, "wall"),
    "a.inp": ({}, "wall"),
    "nodes.inp": ({"SaveGroupsOfNodes": 1}, "wall"),
    "a.med": ({}, "wall"),
    "a.unv": ({}, "wall"),
    "a.cgns": ({}, "wall"),
    "a.vtk": ({}, "7"),
    "binary.vtk": ({"Binary": 1}, "7"),
    "a.mesh": ({"SaveElementTagType": 2}, "7"),
    "a.su2": ({}, "wall"),
    **{f"{k}.bdf": ({"SaveElementTagType": 2, "BdfFieldFormat": k}, "7") for k in (0, 1, 2)},
}
UNCHECKED = "key rad mail diff ir3 m wrl x3d ply2 dat pos".split()  # noqa: SIM905
CELLS = {
    "triangle": (2, {}),
    "quadrilateral": (2, {"SubdivisionAlgorithm": 1}),
    "tetrahedron": (3, {}),
    "hexahedron": (3, {"SubdivisionAlgorithm": 2}),
}


def read(path):
    mesh = clean_mesh(read_mesh(path))
    refuse_defects(mesh)
    return mesh


def write(folder, files, cell="triangle", order=1, partitions=0, **options):
    """A disk or a cylinder. Of its boundary, only the round part is in a group."""
    dimension, meshing = CELLS[cell]
    with gmsh_model(MeshSizeMin=0.7, MeshSizeMax=0.7, **meshing, **options) as model:
        model.occ.addDisk(0, 0, 0, 1, 1) if dimension == 2 else model.occ.addCylinder(
            0, 0, 0, 0, 0, 1, 1
        )
        model.occ.synchronize()
        model.addPhysicalGroup(dimension - 1, [1], 7, "wall")
        model.addPhysicalGroup(dimension, [1], 3, "body")
        model.mesh.generate(dimension)
        model.mesh.setOrder(order)
        gmsh.write(str(folder / "original.msh"))
        if partitions:
            model.mesh.partition(partitions)
        written = []
        for name, settings in files.items():
            # conda's gmsh is built without it.
            if name == "a.cgns" and "Cgns" not in gmsh.option.getString("General.BuildOptions"):
                continue
            before = {key: gmsh.option.getNumber(f"Mesh.{key}") for key in settings}
            for key, value in settings.items():
                gmsh.option.setNumber(f"Mesh.{key}", value)
            gmsh.write(str(folder / name))
            written.append(folder / name)
            for key, value in before.items():
                gmsh.option.setNumber(f"Mesh.{key}", value)
    return read(folder / "original.msh"), written


def cells(mesh):
    return np.pad(mesh.points, ((0, 0), (0, 3 - mesh.points.shape[1])))[mesh.cells]


def side(mesh, name):
    cell, facet = mesh.sides[name].T
    return cells(mesh)[cell[:, None], reference_cell.facets(mesh.cell_type)[facet]]


def middles(mesh):
    """A point of each cell that moves if its nodes are taken in a wrong order."""
    reference = reference_cell.nodes(mesh.cell_type, 1).mean(axis=0, keepdims=True)
    near_vertices = 0.7 * reference_cell.nodes(mesh.cell_type, 1) + 0.3 * reference
    return reference_cell.basis(mesh.cell_type, mesh.order, near_vertices) @ cells(mesh)


def assert_same(mesh, original, wall, path):
    slack = 1e-5 if path.suffix == ".bdf" else 1e-11  # its small fields have eight characters
    assert (mesh.order, mesh.notices) == (original.order, ()), path
    assert same_elements(middles(mesh), middles(original), slack), path
    assert same_elements(side(mesh, wall), side(original, "wall"), slack), path


@pytest.mark.parametrize("partitions", [0, 3])
@pytest.mark.parametrize("order", [1, 2])
@pytest.mark.parametrize("cell", CELLS)
def test_round_trips(tmp_path, cell, order, partitions):
    files = {name: options for name, (options, _) in WHOLE.items()}
    options = {"PartitionCreateGhostCells": 1, "SecondOrderIncomplete": 0}
    original, paths = write(tmp_path, files, cell, order, partitions, **options)
    curved_bricks = order == 2 and cell in ("quadrilateral", "hexahedron")
    for path in paths:
        if curved_bricks and cell == "hexahedron" and path.suffix in (".bdf", ".mesh"):
            with pytest.raises(InputError, match=r"nodes.*write.* \.msh"):
                read(path)
        elif curved_bricks and path.suffix == ".unv":  # gmsh writes them straight
            assert ["curvature, may be missing" in each for each in read(path).notices] == [True]
        else:
            assert_same(read(path), original, WHOLE[path.name][1], path)


@pytest.mark.parametrize("cell", ["quadrilateral", "hexahedron"])
def test_round_trips_of_cells_without_inner_nodes(tmp_path, cell):
    names = ["a.inp", "a.med", "a.unv", "a.vtk", "0.bdf", "a.cgns"]
    files = {name: WHOLE[name][0] for name in names}
    original, paths = write(tmp_path, files, cell, 2, SecondOrderIncomplete=1)
    for path in paths:
        assert_same(read(path), original, WHOLE[path.name][1], path)


@pytest.mark.parametrize("order", [1, 2])
def test_formats_of_surfaces_keep_the_straight_triangles(tmp_path, order):
    original, paths = write(
        tmp_path, {"a.stl": {}, "b.stl": {"Binary": 1}, "a.off": {}}, order=order
    )
    for path in paths:
        mesh = read(path)
        assert same_elements(cells(mesh), cells(original)[:, :3], 1e-6), path
        assert bool(mesh.notices) == (order == 2 and path.suffix == ".off")


@pytest.mark.parametrize("order", [1, 2])
def test_the_other_formats_are_refused_with_a_way_out(tmp_path, order):
    _, paths = write(tmp_path, {f"a.{suffix}": {} for suffix in UNCHECKED}, "tetrahedron", order)
    for path in paths:
        with pytest.raises(InputError, match=r"save it as \.msh"):
            read(path)


@pytest.mark.parametrize("version", [2.2, 4.1])
def test_a_file_with_one_of_the_partitions_is_refused(tmp_path, version):
    split = {"PartitionSplitMeshFiles": 1, "MshFileVersion": version}
    write(tmp_path, {"part.msh": split}, partitions=2)
    for number in (1, 2):
        with pytest.raises(InputError, match="only one partition"):
            read(tmp_path / f"part_{number}.msh")


@pytest.mark.parametrize(
    "suffix", [".msh2", ".msh1", ".inp", ".med", ".unv", ".mesh", ".vtk", ".bdf"]
)
def test_a_forgotten_surface_is_not_taken_for_a_curve(tmp_path, suffix):
    with pytest.raises(InputError, match="add a Physical Surface"):
        read(write_disk(tmp_path / f"a{suffix}", groups=[(1, "wall")], size=0.5))


def test_a_forgotten_volume_brings_a_notice_where_the_file_cannot_tell(tmp_path):
    with gmsh_model(MeshSizeMin=0.7) as model:
        model.occ.addSphere(0, 0, 0, 1)
        model.occ.synchronize()
        model.addPhysicalGroup(2, [1])
        model.mesh.generate(3)
        gmsh.write(str(tmp_path / "a.msh2"))
    assert ["add a Physical Volume" in each for each in read(tmp_path / "a.msh2").notices] == [True]


def test_an_inp_without_groups_is_whole_though_the_centre_of_its_arcs_is_unused(tmp_path):
    assert not read(write_disk(tmp_path / "a.inp", groups=[], size=0.5)).notices
    rows = (tmp_path / "a.inp").read_text().splitlines(keepends=True)
    for lost in range(1, 12):
        (tmp_path / "a.inp").write_text("".join(rows[:-lost]))
        try:
            assert "a cut would not show" in read(tmp_path / "a.inp").notices[0]
        except InputError as error:
            assert "cut short" in str(error)


@pytest.mark.parametrize("suffix", [".msh", ".msh2"])
def test_periodic_pairs_are_noticed(tmp_path, suffix):
    with gmsh_model(MeshSizeMax=0.5) as model:
        model.occ.addRectangle(0, 0, 0, 1, 1)
        model.occ.synchronize()
        model.mesh.setPeriodic(
            1, [3], [1], (np.eye(4) + np.outer([0, 1, 0, 0], [0, 0, 0, 1])).ravel()
        )
        model.mesh.generate(2)
        gmsh.write(str(tmp_path / f"a{suffix}"))
    assert ["periodic" in each for each in read(tmp_path / f"a{suffix}").notices] == [True]
