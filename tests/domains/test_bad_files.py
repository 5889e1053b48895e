"""A file that cannot be used ends in a message, never in a crash or a wrong mesh."""

import os

import meshio
import numpy as np
import pytest

from nwplmm_fenicsx.api.domains import MeshFile
from nwplmm_fenicsx.domains.files.cleaning import clean_mesh
from nwplmm_fenicsx.domains.files.defects import refuse_defects
from nwplmm_fenicsx.domains.files.isolation import isolated
from nwplmm_fenicsx.domains.files.raw_mesh import RawMesh
from nwplmm_fenicsx.domains.files.readers.meshio_files import named_block
from nwplmm_fenicsx.errors import InputError

from mesh_forms import write_disk
from mesh_measures import build

SQUARE = [[0, 0], [1, 0], [1, 1], [0, 1]]
HALVES = [[0, 1, 2], [0, 2, 3]]
DISK = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1};\n'


@pytest.mark.parametrize(
    ("points", "cells", "message"),
    [
        (SQUARE, {"vertex": [[0]]}, "no cells"),
        ([*SQUARE, [2, 0]], {"quad": [[0, 1, 2, 3]], "triangle": [[1, 4, 2]]}, "just one of"),
        (np.eye(6, 3), {"wedge": [range(6)]}, "wedge"),
        (np.eye(7, 2), {"triangle7": [range(7)]}, "7 nodes"),
        (SQUARE, {"triangle": [[0, 1, 4]]}, "nodes that it does not hold"),
        ([[0, 0], [1, 0], [np.nan, 1]], {"triangle": HALVES[:1]}, "NaN"),
        ([*SQUARE, [2, 0]], {"triangle": [*HALVES, [0, 1, 4]]}, r"zero volume, near \(1, 0\)"),
        (SQUARE, {"triangle": [*HALVES, [0, 1, 1]]}, "zero volume"),
        (SQUARE, {"quad": [[0, 1, 3, 2]]}, "inside out"),
        (SQUARE, {"triangle": [[0, 1, 2], [0, 1, 3]]}, "overlap"),
        ([*SQUARE, [2, 3]], {"triangle": [*HALVES, [0, 2, 4]]}, "more than two cells"),
        ([*SQUARE, [1, 1 + 1e-9]], {"triangle": [[0, 1, 2], [0, 4, 3]]}, "same place"),
        ([[0], [1], [1], [2]], {"line": [[0, 1], [2, 3]]}, "same place"),
        ([*SQUARE, [0.3, 0.3]], {"triangle": [[0, 1, 2], [0, 4, 3], [4, 2, 3]]}, "hangs"),
    ],
)
def test_defective_meshes(points, cells, message):
    blocks = [named_block(kind, nodes) for kind, nodes in cells.items()]
    with pytest.raises(InputError, match=message):
        refuse_defects(clean_mesh(RawMesh(np.array(points), blocks)))


@pytest.mark.parametrize(
    ("name", "text", "message"),
    [
        ("a.msh", None, "does not exist"),
        ("a.msh", "", "is empty"),
        ("a.msh", "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n", "no cells"),
        ("a.msh", "$MeshFormat\n4.1 0 8\n$EndMeshFormat\n$Nodes\n1 x\n$EndNodes\n", "gmsh reports"),
        ("a.mhs", "mesh", "unknown mesh format '.mhs'"),
        ("a.vtu", "mesh", "damaged"),
        ("a.stl", "solid\nfacet\nendfacet\n", "cut short"),
        ("a.xdmf", "<Xdmf><Domain>", "cut short"),
        ("a.xdmf", '<DataItem Format="HDF">a.h5:/x</DataItem>', r"a\.h5 does not exist"),
        ("a.geo", "Point(1) = {0, 0;\n", "syntax error"),
        ("a.geo", DISK + "Mesh.MeshSizeMax = 1e-9;\n", "limit"),
    ],
)
def test_damaged_files(tmp_path, name, text, message):
    if text is not None:
        (tmp_path / name).write_text(text)
    with pytest.raises(InputError, match=f"{name}: .*{message}"):
        build(MeshFile(tmp_path / name))


@pytest.mark.parametrize("binary", [0, 1])
def test_a_truncated_msh(tmp_path, binary):
    path = write_disk(tmp_path / "disk.msh", size=0.5, Binary=binary)
    whole = path.read_bytes()
    for length in (len(whole) // 3, len(whole) - 30):
        path.write_bytes(whole[:length])
        with pytest.raises(InputError, match="cut short"):
            build(MeshFile(path))


def test_a_forgotten_physical_surface(tmp_path):
    path = write_disk(tmp_path / "disk.msh", groups=[(1, "wall")], size=0.5)
    with pytest.raises(InputError, match="add a Physical Surface"):
        build(MeshFile(path))


def test_too_much_refinement(tmp_path):
    meshio.write_points_cells(tmp_path / "a.xdmf", np.array(SQUARE, float), {"triangle": HALVES})
    with pytest.raises(InputError, match="50,000,000 per rank"):
        build(MeshFile(tmp_path / "a.xdmf", refine=15))


def test_a_script_named_msh_is_not_run(tmp_path):
    (tmp_path / "a.msh").write_text(f'Printf("ran") > "{tmp_path / "trace"}";\n{DISK}')
    with pytest.raises(InputError, match=r"a\.msh"):
        build(MeshFile(tmp_path / "a.msh"))
    assert not (tmp_path / "trace").exists()


def test_a_script_that_exits_ends_only_its_own_process(tmp_path, child_processes):
    (tmp_path / "a.geo").write_text("Exit;\n")
    with pytest.raises(InputError, match=r"a\.geo: .*stopped early"):
        build(MeshFile(tmp_path / "a.geo"))


def test_a_reader_that_fails_crashes_or_never_ends():
    with pytest.raises(InputError, match=r"failed \(ValueError"):
        isolated(int, "x")
    with pytest.raises(InputError, match="crashed"):
        isolated(os.abort, seconds=5)
    with pytest.raises(InputError, match="did not finish"):
        isolated(sum, range(10**18), seconds=0.1)
