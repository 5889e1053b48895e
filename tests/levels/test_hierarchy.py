"""Refinement steps keep functions, named boundaries and the balance between the ranks."""

import pytest

from support import run_python

REFINEMENTS = """
    from nwplmm_fenicsx import Problem, Shape
    from nwplmm_fenicsx.facade import implementation_of
    from nwplmm_fenicsx.levels.hierarchy import Level
    from nwplmm_fenicsx.domains.local_mesh import own_cell_count
    from nwplmm_fenicsx.levels.mesh_refinement import THRESHOLDS
    from dolfinx import fem, mesh
    import numpy as np

    def polynomial(x):
        return 1 + x[0] * x[1] - x[2] * x[0] + 3 * x[0] ** 2

    for name, options in (
        ("interval", {"cells": 7}),
        ("square", {"cells": 40}),
        ("square", {"cells": 6, "cell": "quadrilateral"}),
        ("cube", {"cells": 4}),
        ("cube", {"cells": 2, "cell": "hexahedron"}),
    ):
        problem = Problem(Shape(name, **options), f="u^3", boundary={"left": "dirichlet"})
        level = Level(implementation_of(problem))
        u = fem.Function(level.functional.dofs.space)
        u.interpolate(polynomial)
        for step in range(2):
            grid = level.domain.mesh
            cells = np.arange(own_cell_count(grid), dtype=np.int32)
            middles = mesh.compute_midpoints(grid, grid.topology.dim, cells)
            refinement = level.refined((middles < -0.3)[:, : grid.topology.dim].all(axis=1))
            below, level = level, refinement.level()
            dofs = level.functional.dofs
            assert dofs.size > below.functional.dofs.size
            u, exact = refinement.prolong(u, dofs.space), fem.Function(dofs.space)
            exact.interpolate(polynomial)
            assert np.allclose(u.x.array, exact.x.array, atol=1e-12), name
            left = dofs.coordinates[0, : dofs.owned] < -1 + 1e-9
            assert dofs.size - dofs.free == dofs.comm.allreduce(left.sum())
        if options["cells"] == 40:
            counts = dofs.comm.allgather(own_cell_count(level.domain.mesh))
            assert max(counts) <= THRESHOLDS.imbalance * np.mean(counts), counts
"""


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 3])
def test_refinement_keeps_functions_and_names_and_the_balance(ranks):
    run_python(ranks, REFINEMENTS)
