"""A folder that one number of ranks has written is resumed and loaded by any other number."""

import json
import resource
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
from nwplmm_fenicsx.storage.stored_space import gathered_on_root

from storage import samples
from storage.samples import (
    CELLS,
    PROBLEM,
    assert_sample,
    bend,
    lift,
    open_folder,
    scrambled,
    snapshot,
    square_space,
    store,
)

WORLD = MPI.COMM_WORLD
# Only some cases, as more ranks than cores are slow: mixed tetrahedra, and empty ranks.
ON_THREE_RANKS = (21, 28)
# The quick test has mixed elements on curved triangles, and a rank without cells.
QUICK = (20, 28)


def lagrange(cell, degree, **options):
    return basix.ufl.element("Lagrange", cell, degree, **options)


def mixed(cell):
    inner = basix.ufl.mixed_element([lagrange(cell, 1), lagrange(cell, 1, discontinuous=True)])
    return basix.ufl.mixed_element([lagrange(cell, 3, shape=(2,)), inner, lagrange(cell, 4)])


def cases():
    """Yield the element of each case, and the options of its mesh."""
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
    """Mark boundary parts that overlap. One lies inside the mesh, and one is empty."""
    markers = {
        "left": lambda x: x[0] < 1e-9,
        "../ä": lambda x: (x[0] < 1e-9) | (x[1] > 1 - 1e-9),
        "wall": lambda x: np.isclose(x[0], 0.5),
        "none": lambda x: x[0] > 2,
    }
    dimension = domain_mesh.topology.dim - 1
    return {name: mesh.locate_entities(domain_mesh, dimension, at) for name, at in markers.items()}


def resume_case(root, index, turn):
    """Check the solutions of the earlier turns in one case, and add one."""
    element, options = [*cases()][index]
    # Each turn builds its mesh anew, mostly with everything in another order.
    seed = turn if index % 5 else 0
    built = scrambled(WORLD, element.cell_type.name, seed=seed, **options)
    stored = store(root / str(index), fem.functionspace(built, element), [turn], resume=True)
    loaded = load(root / str(index))
    assert (len(stored), len(loaded)) == (turn - 1, turn)
    for found in [*stored, *loaded]:
        assert_sample(found.u, found.energy)


def take_turn(root, turn):
    """Check the solutions of the earlier turns in every case, and add one."""
    root, turn = Path(root), int(turn)
    # Small pieces, so that these small meshes take several.
    hdf5.PIECE_BYTES, distributed_rows.BATCH = 16_000, 16
    for index in ON_THREE_RANKS if turn == 3 else range(len([*cases()])):
        resume_case(root, index, turn)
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


def fill_the_disk(root):
    path, space = Path(root) / "out", square_space(30)
    comm, unlimited = space.mesh.comm, resource.getrlimit(resource.RLIMIT_FSIZE)
    with open_folder(path) as folder:
        folder.begin(PROBLEM, Domain(space.mesh), space)
        folder.save(samples.solution(space, 1))
        before = snapshot(path)
        size = len(before["stored/solution-0001.h5"])
        for limit in (0, 600, 3000, 20_000, size - 1):
            comm.barrier()
            resource.setrlimit(resource.RLIMIT_FSIZE, (limit, unlimited[1]))
            with pytest.raises(StorageError, match=r"solution-0001\.h5: File too large.*make room"):
                folder.save(samples.solution(space, 2, name="u1"))
            with pytest.raises(StorageError, match=r"state\.json: File too large"):
                folder.save_exploration({"long": "x" * size})
            with pytest.raises(StorageError, match="File too large"):
                store(Path(root) / "new", space)
            resource.setrlimit(resource.RLIMIT_FSIZE, unlimited)
        comm.barrier()
        assert snapshot(path) == before
        assert list(snapshot(Path(root) / "new")) == [".lock"]
        comm.barrier()
        folder.save(samples.solution(space, 2))


def second_turn(root):
    """Do everything that the quick test asks of two ranks, in one start of them."""
    root = Path(root)
    fill_the_disk(root)
    for index in QUICK:
        resume_case(root, index, 2)
    resume_stored_domain(root / "boundaries", "triangle", 2)
    share_errors(root / "errors")

    spaces = [square_space(), square_space(2, 1)]
    first, second = gathered_on_root([samples.sample(space, 3) for space in spaces])
    for whole, size in ((first, 49), (second, 9)):
        if WORLD.rank == 0:
            assert whole.x.array.size == size
            assert_sample(whole, 3)
        else:
            assert whole is None

    alone = fem.functionspace(samples.unit_mesh(MPI.COMM_SELF, "interval", 2), ("Lagrange", 1))
    with open_folder(root / "alone") as folder, pytest.raises(StorageError, match="communicator"):
        folder.begin(PROBLEM, Domain(alone.mesh), alone)


def test_two_ranks_resume_what_one_wrote_and_survive_a_full_disk(tmp_path):
    for index in QUICK:
        resume_case(tmp_path, index, 1)
    resume_stored_domain(tmp_path / "boundaries", "triangle", 1)
    done = samples.call(2, second_turn, tmp_path)
    assert done.stdout + done.stderr == ""
    for number in (1, 2):
        assert_sample(load(tmp_path / "out")[f"u{number}"].u, number)
    for index in QUICK:
        resume_case(tmp_path, index, 3)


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
