"""Meshes, spaces and functions for the storage tests, here and under mpirun."""

import hashlib
import itertools
import sys
import textwrap

from mpi4py import MPI

import basix
import basix.ufl
import h5py
import numpy as np
import ufl
from dolfinx import fem, graph, mesh

from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.minimax.record import Status
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.spaces.cells import cell_nodes
from nwplmm_fenicsx.storage.folder import RunFolder

from support import ROOT, run

CELLS = ["interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"]
PROBLEM = {
    "kind": "solve",
    "domain": {"file": "part.msh", "sha256": "abc"},
    "equation": {"f": "u^3"},
    "parameters": {"omega": 8},
    "solver": {"method": "auto"},
}
IMPORT_PATH = {"PYTHONPATH": str(ROOT / "tests")}


def call(ranks, function, *arguments):
    """Run a function of a test module under mpirun; it gets its arguments as text."""
    module = function.__module__.removeprefix("tests.")
    # Abort at once on a failure: freeing a mesh on the way out would wait for the other ranks.
    code = f"""
        import sys, traceback, {module}
        from mpi4py import MPI
        try:
            {module}.{function.__name__}(*sys.argv[1:])
        except BaseException:
            traceback.print_exc()
            MPI.COMM_WORLD.Abort(1)
    """
    program = [sys.executable, "-c", textwrap.dedent(code), *arguments]
    done = run(ranks, *program, env=IMPORT_PATH)
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def unit_mesh(comm, cell, count):
    kind = mesh.CellType[cell]
    if cell == "interval":
        return mesh.create_unit_interval(comm, count)
    if cell in ("triangle", "quadrilateral"):
        return mesh.create_unit_square(comm, count, count, kind)
    return mesh.create_unit_cube(comm, count, count, count, kind)


def symmetries(cell):
    """The matrices and shifts that map a reference cell onto itself."""
    vertices = basix.geometry(basix.CellType[cell])
    dimension = vertices.shape[1]
    if len(vertices) == dimension + 1:
        return [(v[1:] - v[0], v[0]) for v in map(np.array, itertools.permutations(vertices))]
    axes = map(np.array, itertools.permutations(np.eye(dimension)))
    return [(turn * (1 - 2 * corner), corner) for turn in axes for corner in vertices]


def scrambled(
    comm, cell, count=2, *, order=1, variant="equispaced", warp=None, ghosts=False, seed=0
):
    """A unit mesh, warped, whose points, cells and cells' vertices come in a random order."""
    random = np.random.default_rng(seed)
    options = {"lagrange_variant": basix.LagrangeVariant[variant]}
    element = basix.ufl.element("Lagrange", cell, order, **options)
    nodes = fem.functionspace(unit_mesh(MPI.COMM_SELF, cell, count), element)
    points = nodes.tabulate_dof_coordinates()[:, : nodes.mesh.geometry.dim]
    points = warp(points) if warp else points
    reference = element.basix_element.points
    turns = np.array(
        [
            np.abs((reference @ turn + shift)[:, None] - reference).sum(axis=2).argmin(axis=1)
            for turn, shift in symmetries(cell)
        ]
    )
    cells = random.permutation(nodes.dofmap.list)
    cells = np.take_along_axis(cells, random.choice(turns, len(cells)), axis=1)
    shuffle = random.permutation(len(points))
    points, cells = points[shuffle], np.argsort(shuffle)[cells]
    geometry = basix.ufl.element("Lagrange", cell, order, shape=points.shape[1:], **options)
    mode = mesh.GhostMode.shared_facet if ghosts else mesh.GhostMode.none
    # ParMETIS, the default of some builds, fails on a mesh of one cell.
    scotch = graph.partitioner_scotch()
    partitioner = mesh.create_cell_partitioner(scotch, mode, 2) if comm.size > 1 else None
    share = slice(None if comm.rank == 0 else 0)
    return mesh.create_mesh(comm, cells[share], ufl.Mesh(geometry), points[share], partitioner)


def bend(points):
    return points + 0.05 * np.sin(3 * np.roll(points, 1, axis=1))


def lift(points):
    return np.column_stack([points, 0.3 * np.sin(2 * points.sum(axis=1))])


def components(u):
    count = u.function_space.num_sub_spaces
    return [part for index in range(count) for part in components(u.sub(index))] if count else [u]


def wave(x, number):
    return np.sin(number + 3 * x[0] + 2 * x[1] ** 2 + x[2] * x[0])


def sample(space, number=1, formula=wave):
    """A function that differs in every component, and jumps between cells where it may."""
    u = fem.Function(space)
    centres = space.mesh.geometry.x[cell_nodes(space.mesh)].mean(axis=1)
    for index, part in enumerate(components(u)):
        part.interpolate(lambda x, index=index: formula(x, number + index / 7))
        if part.ufl_element().discontinuous:
            u.x.array[part.function_space.dofmap.list] += formula(centres.T, 0)[:, None]
    u.x.scatter_forward()
    return u


def assert_sample(u, number=1, formula=wave, tolerance=1e-12):
    expected = sample(u.function_space, number, formula)
    np.testing.assert_allclose(u.x.array, expected.x.array, rtol=0, atol=tolerance)


def solution(space, number, **fields):
    dofs = space.dofmap.index_map.size_global * space.dofmap.index_map_bs
    fields = {"name": f"u{number}", "energy": float(number), "dofs": dofs, **fields}
    return Solution(status=Status.CONVERGED, u=sample(space, number), **fields)


def open_folder(path, comm=MPI.COMM_WORLD, *, resume=False, notify=lambda text: None):
    return RunFolder(path, comm, resume=resume, notify=notify)


def square_space(count=3, degree=2):
    return fem.functionspace(unit_mesh(MPI.COMM_WORLD, "triangle", count), ("Lagrange", degree))


def store(path, space, numbers=(1, 2), problem=PROBLEM, **options):
    """Run as the solver does: save the samples that are not stored yet. Return the others."""
    with open_folder(path, space.mesh.comm, **options) as folder:
        stored = folder.begin(problem, Domain(space.mesh), space)
        for number in numbers:
            if f"u{number}" not in [found.name for found in stored]:
                folder.save(solution(space, number))
                folder.save_exploration({"last": number})
        folder.finish({"total": 1.5})
    return stored


def snapshot(path):
    files = (file for file in path.rglob("*") if file.is_file())
    return {str(file.relative_to(path)): file.read_bytes() for file in files}


def change_dataset(path, dataset, change):
    """Change a dataset of an HDF5 file, and give the file the checksum of its new content."""
    with h5py.File(path, "r+") as file:
        changed = change(file[dataset][()])
        del file[dataset]
        file[dataset] = changed
    rest = path.read_bytes()[512:]
    checksum = f"sha256 {hashlib.sha256(rest).hexdigest()}\n".encode()
    path.write_bytes(checksum.ljust(512, b"\0") + rest)
