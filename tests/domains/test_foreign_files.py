"""A file from another program is read whole, or refused with its true cause."""

import meshio
import numpy as np
import pytest

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.domains.files.cleaning import clean_mesh
from nwplmm_fenicsx.domains.files.defects import refuse_defects
from nwplmm_fenicsx.domains.files.isolation import isolated
from nwplmm_fenicsx.domains.files.readers.formats import read_mesh

from domains import plate
from domains.plate import FORMS, POINTS, QUADS, SPACE, TRIANGLES, assembly, part, write
from mesh_measures import build, facet_nodes, nodes_of, same_elements, volume
from reference import DISK

OCC = 'SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.3;\n'
FRAGILE = (".vtk", ".ply", ".avs", ".dat", ".wkt", ".mdpa", "ansys.msh")
# Only text with counts can show that a line is lost.
UNCOUNTED = (".inp", ".obj", ".bdf", ".nas", ".pvtu", ".meshb", "ry.stl", "n.ply")
UNCOUNTED += (".post", ".dato.gz", ".mdpa")
PLAIN = plate.nodes_and_cells()
FLUENT = (
    "(2 2)\n(10 (0 1 3 0 2))\n(12 (0 1 1 0))\n(10 (1 1 3 1 2)(\n0 0\n1 0\n0 1\n))\n"
    "(12 (2 1 1 1 1))\n(13 (3 1 3 3 2)(\n1 2 1 0\n2 3 1 0\n3 1 1 0\n))\n"
)


def is_fragile(path):
    return path.name.endswith(FRAGILE)


def read(path):
    """In this process, which is quicker, unless the reader may crash or hang on damage."""
    fragile = is_fragile(path)
    mesh = clean_mesh(isolated(read_mesh, path, seconds=1) if fragile else read_mesh(path))
    refuse_defects(mesh)
    return mesh


@pytest.mark.parametrize("name", FORMS)
def test_each_form_gives_the_plate_and_its_right_side(tmp_path, name):
    content, right = FORMS[name]
    domain = build(lmm.MeshFile(write(tmp_path / name, content)))
    single = name.startswith(("binary.stl", "pieces"))
    assert same_elements(nodes_of(domain.mesh), SPACE[TRIANGLES], 1e-6 if single else 1e-10)
    assert ["a cut would not show" in each for each in domain.notices] == [True] * (
        name == "plain.obj"
    )
    if right:
        assert same_elements(facet_nodes(domain, right), SPACE[plate.RIGHT], 1e-10)


@pytest.mark.slow
@pytest.mark.parametrize("name", FORMS)
def test_a_cut_or_a_lost_line_never_changes_the_mesh_in_silence(tmp_path, name):
    path = write(tmp_path / name, FORMS[name][0])
    whole, random = path.read_bytes(), np.random.default_rng(0)
    rows = whole.splitlines(keepends=True)
    count = 3 if is_fragile(path) else 12
    ends = {len(rows) - 1, len(rows) - 2, *random.integers(len(rows), size=count)}
    damaged = [whole[:end] for end in random.integers(1, len(whole), count)]
    damaged += [b"".join(rows[:end]) for end in ends if end > 0]
    if not name.endswith(UNCOUNTED):
        lost = random.integers(len(rows), size=count)
        damaged += [b"".join(rows[:k] + rows[k + 1 :]) for k in lost]
    for content in damaged:
        path.write_bytes(content)
        try:
            mesh = read(path)
        except (lmm.InputError, OSError):
            continue
        intact = len(mesh.cells) == len(TRIANGLES) and np.ptp(mesh.points, axis=0) == pytest.approx(
            [2, 1]
        )
        assert intact or mesh.notices, content[-200:]


def test_all_instances_are_read_and_keep_their_names(tmp_path):
    named = "*Nset, nset=end, generate\n7, 28, 7\n"
    text = part("a", more=named) + part("b", POINTS / 2, more=named) + part("spare")
    domain = build(lmm.MeshFile(write(tmp_path / "two.inp", text + assembly(a="", b="3, 0, 0\n"))))
    assert volume(domain.mesh) == pytest.approx(2.5)
    assert list(domain.boundaries) == ["a-1.end", "b-1.end"]
    assert facet_nodes(domain, "b-1.end")[..., 0] == pytest.approx(4)


@pytest.mark.parametrize("kind", ["CPE4", "CPS4R", "CPE4RH", "DC2D4", "S4R5", "M3D4", "AC2D4"])
def test_abaqus_element_types(tmp_path, kind):
    mesh = read(write(tmp_path / "a.inp", part("a", POINTS, QUADS, kind) + assembly(a="")))
    assert (mesh.cell_type, len(mesh.cells), mesh.notices) == ("quadrilateral", len(QUADS), ())


def test_an_included_file_is_read(tmp_path):
    write(tmp_path / "nodes.txt", plate.lines(POINTS, 1, ", "))
    write(tmp_path / "cells.inp", PLAIN[PLAIN.index("*Element") :])
    text = '*NODE,\n INPUT=nodes.txt\n*INCLUDE, INPUT="cells.inp"\n*STEP\n*END STEP\n'
    assert len(read(write(tmp_path / "a.inp", text)).cells) == len(TRIANGLES)


@pytest.mark.parametrize("suffix", [".inp", ".nas", ".mdpa"])
@pytest.mark.parametrize("corners", [3, 4])
def test_curved_cells_as_meshio_writes_them(tmp_path, suffix, corners):
    vertices = np.eye(4, 3, -1)[:corners]
    edges = [(0, 1), (1, 2), (2, 0), (0, 3), (1, 3), (2, 3)][: 3 * corners - 6]
    points = np.vstack([vertices, vertices[edges].mean(axis=1)])
    points[:, 1] += 0.1 * points[:, 0] ** 2  # a shear, which keeps the volume
    cells = {"triangle6" if corners == 3 else "tetra10": [range(len(points))]}
    cells |= {"line3": [[0, 1, corners]]} if suffix == ".inp" else {}
    meshio.write_points_cells(path := tmp_path / f"a{suffix}", points, cells)
    path.write_text(path.read_text() + "** end\n" * (suffix == ".inp"))
    mesh = build(lmm.MeshFile(path), 2).mesh
    assert volume(mesh) == pytest.approx(1 / 2 if corners == 3 else 1 / 6)
    assert same_elements(nodes_of(mesh), points[None], 1e-7)


def test_nastrans_axisymmetric_triangle_is_plane_with_a_notice(tmp_path):
    rim = [(0, 0), (0.5, 0), (1, 0), (0.6, 0.6), (0, 1), (0, 0.5)]
    nodes = "".join(f"GRID,{k},,{x:.1f},{y:.1f},0.\n" for k, (x, y) in enumerate(rim, 1))
    path = write(tmp_path / "a.bdf", f"BEGIN BULK\n{nodes}CTRIAX6,1,1,1,2,3,4,5,6\nENDDATA\n")
    domain = build(lmm.MeshFile(path), 2)
    # The parabola adds two thirds of its chord times its height.
    assert volume(domain.mesh) == pytest.approx(1 / 2 + 2 / 3 * 0.2)
    assert ["taken for plane ones" in each for each in domain.notices] == [True]


def test_flac3d_keeps_its_groups_and_shows_a_cut(tmp_path):
    points = [(x, y, z) for x in range(3) for y in range(2) for z in range(2)]
    nodes = plate.lines(np.array(points), 1, before="G ")
    zones = "Z B8 1 1 5 3 2 7 4 6 8\nZ B8 2 5 9 7 6 11 8 10 12\n"
    faces = 'F T3 1 1 2 4\nF Q4 2 9 10 12 11\nFGROUP "end" SLOT 1\n2\n'
    domain = build(lmm.MeshFile(write(tmp_path / "a.f3grid", nodes + zones + faces)))
    assert volume(domain.mesh) == pytest.approx(2)
    assert facet_nodes(domain, "face:end:1")[..., 0].tolist() == [[2] * 4]
    with pytest.raises(lmm.InputError, match="cut short"):
        read(write(tmp_path / "a.f3grid", nodes + zones.splitlines(keepends=True)[0]))


def tecplot_twice(path):
    plate.by_meshio()(path)
    path.write_text(path.read_text() + path.read_text().partition("\nZONE")[1][1:] + " NODES = 3\n")


def unread_by_meshio(path):
    plate.by_meshio()(path)
    path.write_bytes(path.read_bytes()[:-12])


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.inp", PLAIN + "*Ncopy, change number=100\n1, 0, 0\n", r"\*NCOPY.*Abaqus/CAE"),
        ("a.inp", "*System\n1, 0, 0\n" + PLAIN, r"\*SYSTEM"),
        ("a.inp", PLAIN.replace("*Node", "*Node, system=C"), "not in Cartesian"),
        ("a.inp", PLAIN.replace("CPS3", "U7"), "element type U7"),
        ("a.inp", PLAIN + "*Include, input=more.inp\n", r"more\.inp, which it includes"),
        ("a.inp", "*Include, input=a.inp\n", "include each other"),
        ("a.inp", part("a") + part("b"), "no assembly"),
        ("a.inp", part("a") + assembly(b=""), "part of its instance"),
        ("a.inp", part("a") + part("b") + assembly(a="", b="0.5, 0.1\n"), "overlap"),
        ("a.inp", part("a")[:-10], r"cut short: \*End Part"),
        ("a.inp", plate.nodes_and_cells(cells=TRIANGLES[:12]), "cut short.*belong to no element"),
        (
            "a.inp",
            plate.nodes_and_cells(cells=np.delete(TRIANGLES, 19, axis=0)),
            "cut short.*touches itself",
        ),
        ("a.inp", PLAIN[:-5], "cut short"),
        ("a.obj", plate.lines(SPACE, before="v ") + "f 1 2 9\n", "cut short"),
        ("a.bdf", plate.NASTRAN.replace("PSHELL", "CTRIAX"), "CTRIAX"),
        ("a.bdf", plate.NASTRAN.replace("$ a comment", "GRDSET,,7"), "coordinate system 7"),
        ("a.bdf", plate.NASTRAN.replace("$ a comment", "INCLUDE 'b.bdf'"), "includes other"),
        ("a.su2", plate.SU2 * 2, "several zones"),
        ("a.dat", tecplot_twice, "several zones.*save it as"),
        ("a.meshb", unread_by_meshio, "before GmfEnd"),
        ("a.msh", plate.FREEFEM + "1 2 3\n", "more than its counts"),
        ("a.msh", FLUENT, "only by their faces.*save it as"),
        ("a.msh", FLUENT.partition("(12 (2")[0], "fewer nodes, cells or faces"),
        ("a.mdpa", "Begin Nodes\n", "cut short"),
        ("a.mdpa", "Begin Nodes\n2 0 0 0\n1 1 0 0\nEnd Nodes\n", "numbered from 1"),
        ("a.post", "!\n$COOR\n1 0 0 0\n$COOR\n2 1 0 0\n$FIN\n", "several lists of nodes"),
        ("a.post", "!\n$COOR CYL\n1 1 90 0\n$FIN\n", "passes over.*CYL"),
        ("a.key", "*KEYWORD\n", "cannot be checked.*save it as"),
        ("a.step", "ISO-10303-21;", 'Merge "a.step"'),
        ("a.xml", "<svg/>", "<mesh> of DOLFIN's"),
        ("a.xml.gz", "plain", "not zipped"),
        ("a.xdmf", '<Xdmf xmlns:xi="x"><xi:include href="b.xml"/></Xdmf>', "includes other"),
        ("a.geo", OCC + "Rectangle(1) = {-1, -1, 0, 2, 2}; Disk(2) = {0, 0, 0, 0.5};\n", "overlap"),
        (
            "a.geo",
            OCC + "Box(1) = {0, 0, 0, 1, 1, 1}; Sphere(2) = {1, 0.9, 0.8, 0.4};\n",
            "overlap",
        ),
        (
            "a.geo",
            OCC + "Box(1) = {0, 0, 0, 1, 1, 1}; Box(2) = {1, .21, .33, 1, .4, .4};\n",
            "touch",
        ),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else None,
)
def test_refusals_name_the_cause(tmp_path, name, content, cause):
    with pytest.raises(lmm.InputError, match=cause):
        build(lmm.MeshFile(write(tmp_path / name, content)), 2)


@pytest.mark.parametrize("seed", range(30))
def test_two_plates_are_refused_exactly_if_they_overlap(tmp_path, seed):
    random = np.random.default_rng(seed)
    angle, scale = random.uniform(0, np.pi), 10 ** random.uniform(-1.3, 0.3)
    turn = np.array([[np.cos(angle), np.sin(angle)], [-np.sin(angle), np.cos(angle)]])
    other = (POINTS - [1, 0.5]) * [scale, 0.1] @ turn + random.uniform([-1, -1], [3, 2])
    # Two rectangles lie apart if they do so along the normal of some side.
    spans = ((POINTS @ axis, other @ axis) for axis in (*np.eye(2), *turn))
    apart = any(a.max() < b.min() or b.max() < a.min() for a, b in spans)
    kind, cells = [("triangle", TRIANGLES), ("quad", QUADS)][seed % 2]
    points = np.pad(np.vstack([POINTS, other]), ((0, 0), (0, 1))) * 10 ** random.uniform(-9, 9)
    meshio.write_points_cells(tmp_path / "a.vtu", points, {kind: np.vstack([cells, cells + 28])})
    if apart:
        assert len(read(tmp_path / "a.vtu").cells) == 2 * len(cells)
    else:
        with pytest.raises(lmm.InputError, match="overlap"):
            read(tmp_path / "a.vtu")


def test_a_thin_curved_gap_is_no_overlap(tmp_path):
    script = "Disk(1) = {0, 0, 0, 2}; Disk(2) = {0, 0, 0, 1.001}; Disk(3) = {0, 0, 0, 1};\n"
    script += "Rotate {{0, 0, 1}, {0, 0, 0}, 0.1} {Surface{3};}\n"
    script += "BooleanDifference{Surface{1}; Delete;}{Surface{2}; Delete;}\n"
    mesh = build(lmm.MeshFile(write(tmp_path / "a.geo", OCC + script)), 2).mesh
    assert volume(mesh) == pytest.approx(np.pi * (5 - 1.001**2), rel=1e-5)


def test_a_script_is_scaled_as_gmsh_would_save_it(tmp_path):
    script = 'SetFactory("OpenCASCADE"); Disk(1) = {0, 0, 0, 1000};\n'
    script += "Mesh.MeshSizeMax = 150; Mesh.ScalingFactor = 0.001;\n"
    (solution,) = lmm.solve(lmm.Problem(write(tmp_path / "a.geo", script), f="u^3"), morse=False)
    assert solution.energy == pytest.approx(DISK[0], rel=1e-3)


def test_a_files_notices_are_printed_once_and_stay_with_each_solution(tmp_path, capsys):
    script = OCC + "Rectangle(1) = {0, 0, 0, 1, 1}; Periodic Curve{3} = {1} Translate{0, 1, 0};\n"
    problem = lmm.Problem(write(tmp_path / "a.geo", script + 'Warning("mind the gap");\n'), f="u^3")
    lmm.solve(problem, [lmm.Search(), lmm.Search("u2")], out=tmp_path, plots=False, verbose=True)
    printed = capsys.readouterr().out
    for words in ("periodic sides, but these pairs are not used", "gmsh warns: mind the gap"):
        assert printed.count(words) == 1
        assert all(words in " ".join(each.notices) for each in lmm.load(tmp_path))
    with pytest.warns(UserWarning, match="periodic"):
        lmm.MeshFile(write(tmp_path / "b.geo", script)).mesh()


@pytest.mark.slow
@pytest.mark.parametrize("degree", [1, 2, 4])
def test_our_own_export_is_read(tmp_path, degree):
    first = lmm.Problem(lmm.Shape("disk", size=0.3), f="u^3", degree=degree)
    (before,) = lmm.solve(first, out=tmp_path, plots=False, morse=False)
    again = lmm.Problem(tmp_path / "solutions.vtu", f="u^3", degree=degree)
    assert lmm.solve(again, morse=False)[0].energy == pytest.approx(before.energy, rel=1e-9)


def test_a_resumed_run_reads_its_file_again(tmp_path):
    """So it notices new markers, which stand in a file that the digest does not cover."""
    path = write(tmp_path / "a.node", plate.triangle_files(1, ".edge"))

    def solve():
        problem = lmm.Problem(lmm.MeshFile(path, 1), f="u^3", boundary={"2": "neumann"})
        return lmm.solve(problem, out=tmp_path / "out", resume=True, plots=False)[0]

    assert solve().seconds == solve().seconds
    write(tmp_path / "a.edge", f"3 1\n{plate.lines(plate.LEFT + 1, 1, after=' 2')}")
    with pytest.raises(lmm.StorageError, match="does not solve this one"):
        solve()
