"""What some ranks wrote, any others resume and load."""

import json
from pathlib import Path

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.errors import StorageError
from nwplmm_fenicsx.levels.transfer import transfer
from nwplmm_fenicsx.storage import distributed_rows, hdf5
from nwplmm_fenicsx.storage.loading import load

from storage import samples
from storage.samples import CELLS, PROBLEM, assert_sample, bend, lift, scrambled

WORLD = MPI.COMM_WORLD
# Only some cases, as more ranks than cores are slow: mixed tetrahedra, and empty ranks.
ON_THREE_RANKS = (21, 28)


def lagrange(cell, degree, **options):
    return basix.ufl.element("Lagrange", cell, degree, **options)


def mixed(cell):
    inner = basix.ufl.mixed_element([lagrange(cell, 1), lagrange(cell, 1, discontinuous=True)])
    return basix.ufl.mixed_element([lagrange(cell, 3, shape=(2,)), inner, lagrange(cell, 4)])


def cases():
    """Each case's element and the options of its mesh."""
    for cell in CELLS:
        for degree in (1, 2, 3, 4):
            yield lagrange(cell, degree), {"order": degree, "warp": bend, "ghosts": degree % 2}
    yield mixed("triangle"), {"order": 3, "variant": "gll_warped", "warp": bend}
    yield mixed("tetrahedron"), {"ghosts": True}
    yield lagrange("hexahedron", 3, shape=(3,)), {}
    yield lagrange("triangle", 2, shape=(2, 2), symmetry=True), {}
    yield lagrange("triangle", 0, discontinuous=True), {"ghosts": True}
    yield lagrange("quadrilateral", 3, discontinuous=True), {}
    yield lagrange("triangle", 3), {"order": 2, "warp": lift}
    yield lagrange("interval", 3), {"warp": lift, "count": 7}
    yield lagrange("triangle", 3), {"count": 1}
    yield lagrange("hexahedron", 2), {"count": 1, "ghosts": True}
    yield lagrange("triangle", 3), {"warp": lambda x: 1e-9 * x}


def energy(u):
    density = ufl.inner(ufl.grad(u), ufl.grad(u)) / 2 - u**4 / 4
    return WORLD.allreduce(fem.assemble_scalar(fem.form(density * ufl.dx(degree=6))))


def boundaries(domain_mesh):
    """Overlapping parts, one of them inside the mesh, and an empty one."""
    markers = {
        "left": lambda x: x[0] < 1e-9,
        "../ä": lambda x: (x[0] < 1e-9) | (x[1] > 1 - 1e-9),
        "wall": lambda x: np.isclose(x[0], 0.5),
        "none": lambda x: x[0] > 2,
    }
    dimension = domain_mesh.topology.dim - 1
    return {name: mesh.locate_entities(domain_mesh, dimension, at) for name, at in markers.items()}


def take_turn(root, turn):
    """Check the solutions of the earlier turns in every case, and add one."""
    root, turn = Path(root), int(turn)
    # Small pieces, so that these small meshes take several.
    hdf5.PIECE_BYTES, distributed_rows.BATCH = 16_000, 16
    for index, (element, options) in enumerate(cases()):
        if turn == 3 and index not in ON_THREE_RANKS:
            continue
        # Each turn builds its mesh anew, mostly with everything in another order.
        seed = turn if index % 5 else 0
        space = fem.functionspace(
            scrambled(WORLD, element.cell_type.name, seed=seed, **options), element
        )
        stored = samples.store(root / str(index), space, [turn], resume=True)
        loaded = load(root / str(index))
        assert (len(stored), len(loaded)) == (turn - 1, turn)
        for found in [*stored, *loaded]:
            assert_sample(found.u, found.energy)
    for cell in CELLS if turn < 3 else ["triangle"]:
        resume_stored_domain(root / cell, cell, turn)
    compare_energies(root / "energy", turn)
    if turn < 3:
        resume_refined(root / "refined", turn)
    if turn == 1:
        share_errors(root / "errors")


def resume_stored_domain(path, cell, turn):
    with samples.open_folder(path, resume=True) as folder:
        domain = folder.stored_domain(PROBLEM)
        assert (domain is None) == (turn == 1)
        if domain is None:
            built = scrambled(WORLD, cell, 4, order=2, ghosts=cell == "triangle")
            domain = Domain(built, boundaries(built))
        expected = boundaries(domain.mesh)
        assert list(domain.boundaries) == list(expected)
        for name, facets in domain.boundaries.items():
            assert facets.dtype == np.int32
            np.testing.assert_array_equal(facets, np.sort(expected[name]))
        space = fem.functionspace(domain.mesh, ("Lagrange", 3))
        stored = folder.begin(PROBLEM, domain, space)
        assert len(stored) == turn - 1
        for found in stored:
            assert_sample(found.u, found.energy)
        folder.save(samples.solution(space, turn))


def resume_refined(path, turn):
    """Refinement numbers cells and vertices by rank, and pads the coordinates to three."""
    coarse = samples.unit_mesh(WORLD, "triangle", 3)
    coarse.topology.create_entities(1)
    space = fem.functionspace(mesh.uniform_refine(coarse), ("Lagrange", 3))
    assert len(samples.store(path, space, [turn], resume=True)) == turn - 1
    for found in load(path):
        assert_sample(transfer(found.u, space), found.energy)


def compare_energies(path, turn):
    space = fem.functionspace(scrambled(WORLD, "triangle", 5, order=2, warp=bend), ("Lagrange", 4))
    with samples.open_folder(path, resume=True) as folder:
        folder.begin(PROBLEM, Domain(space.mesh), space)
        folder.save(samples.solution(space, turn, energy=energy(samples.sample(space, turn))))
    for found in load(path):
        assert energy(found.u) == pytest.approx(found.energy, rel=1e-12)
    assert json.loads((path / "results.json").read_text())["ranks"] == WORLD.size


def share_errors(path):
    """A fault that one rank sees is raised on all."""
    samples.store(path, samples.square_space())
    moved = samples.square_space()
    if WORLD.rank == WORLD.size - 1:
        moved.mesh.geometry.x[0, 0] += 1e-9
    with pytest.raises(StorageError, match="another mesh"):
        samples.store(path, moved, resume=True)
    with pytest.raises(StorageError, match="cannot write"):
        samples.open_folder(path / "results.json" / "below")
    if WORLD.rank == 0:
        (path / "stored/solution-0001.h5").write_bytes(b"")
    with pytest.raises(StorageError, match=r"solution-0001\.h5 is damaged"):
        load(path)


@pytest.mark.slow
def test_written_on_two_ranks_resumed_on_one_and_on_three(tmp_path):
    for turn, ranks in enumerate([2, 1, 3], start=1):
        samples.call(ranks, take_turn, tmp_path, turn)
    for index, (element, _) in enumerate(cases()):
        loaded = load(tmp_path / str(index))
        names = ["u1", "u2", "u3"] if index in ON_THREE_RANKS else ["u1", "u2"]
        assert [found.u.name for found in loaded] == names
        for found in loaded:
            assert found.u.function_space is loaded[0].u.function_space
            assert found.u.ufl_element() == element
            assert_sample(found.u, found.energy)
