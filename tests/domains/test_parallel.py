"""The mesh and its named facets are the same on any number of ranks."""

import pytest

from nwplmm_fenicsx.api.domains import Shape
from nwplmm_fenicsx.domains.export import export
from nwplmm_fenicsx.facade import implementation_of

from mesh_forms import write_disk
from support import ROOT, run_python

CHECKS = """
    import sys
    from mpi4py import MPI
    import numpy as np
    import pytest
    from dolfinx import fem
    sys.path.insert(0, sys.argv[1])
    from mesh_measures import build, facet_nodes, nodes_of, outer_facets, same_elements, volume
    from nwplmm_fenicsx.domains.distribute import distribute
    from nwplmm_fenicsx.api.domains import MeshFile
    from nwplmm_fenicsx.api.domains import Shape
    from nwplmm_fenicsx.errors import InputError
    from nwplmm_fenicsx.facade import implementation_of

    comm = MPI.COMM_WORLD

    def everyones(nodes):
        return np.concatenate(comm.allgather(nodes))

    def unknowns(mesh):
        return fem.functionspace(mesh, ("Lagrange", 3)).dofmap.index_map.size_global

    for description, degree in [
        (Shape("interval", cells=7), 1),
        (Shape("square", cells=1), 1),
        (Shape("square", cells=7), 1),
        (Shape("cube", cells=[3, 4, 5]), 1),
        (Shape("cube", cells=2, cell="hexahedron"), 1),
        (Shape("dumbbell", size=0.25, refine=1), 4),
        (Shape("ball", size=0.5, refine=1), 3),
        *[(MeshFile(path, refine=1), 1) for path in sys.argv[2:]],
    ]:
        shared = implementation_of(description).build(comm, degree)
        mesh, facet = shared.mesh, shared.mesh.topology.dim - 1
        cells = everyones(nodes_of(mesh))
        outer = everyones(nodes_of(mesh, facet, outer_facets(mesh)))
        parts = {name: everyones(facet_nodes(shared, name)) for name in shared.boundaries}
        size, count = volume(mesh), unknowns(mesh)
        assert mesh.topology.index_map(facet + 1).num_ghosts == 0
        if len(cells) > 500:
            assert len(nodes_of(mesh)) < 1.25 * len(cells) / comm.size, description
        if comm.rank == 0:
            alone = build(description, degree)
            assert same_elements(cells, nodes_of(alone.mesh)), description
            assert same_elements(outer, nodes_of(alone.mesh, facet, outer_facets(alone.mesh)))
            assert (size, count) == pytest.approx((volume(alone.mesh), unknowns(alone.mesh)))
            assert list(parts) == list(alone.boundaries)
            for name, nodes in parts.items():
                assert same_elements(nodes, facet_nodes(alone, name)), (description, name)

    points = np.array_split(np.arange(31.0)[:, None], comm.size)[comm.rank]
    cells = np.array_split(np.arange(30)[:, None] + [0, 1], comm.size)[comm.rank]
    mesh = distribute(comm, "interval", points, cells, 1)
    assert sorted(everyones(nodes_of(mesh, 0, outer_facets(mesh)))[:, 0, 0]) == [0, 30]
    assert np.array_equal(nodes_of(mesh)[:, 0, 0], mesh.topology.original_cell_index)

    with pytest.raises(InputError, match="does not exist"):
        implementation_of(MeshFile("no such file.msh")).build(comm, 1)
    print("checked", flush=True)
"""


@pytest.mark.slow
def test_three_ranks_make_the_same_domains(tmp_path):
    paths = [write_disk(tmp_path / "disk.msh", size=0.3, ElementOrder=3)]
    for shape in [Shape("square", cells=1), Shape("cube", cells=2), Shape("interval", cells=20)]:
        paths.append(tmp_path / f"{len(paths)}.msh")
        export(implementation_of(shape), paths[-1], 1)
    assert run_python(3, CHECKS, ROOT / "tests", *paths, timeout=120).count("checked") == 3
