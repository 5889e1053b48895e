"""The default resolutions give the ground state of -Δu = u³ as accurately as promised."""

import math

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from scipy.sparse.linalg import splu

from nwplmm_fenicsx.api.domains import Shape
from nwplmm_fenicsx.facade import implementation_of

from mesh_measures import outer_facets

# The interval's solution is a Jacobi function. The others come from shooting on the radial ODE.
INTERVAL = (math.gamma(1 / 4) ** 2 / (4 * math.sqrt(math.pi))) ** 4 / 6
DISK, BALL = 10.9903539065, 25.5931501381


def ground_state_energy(shape, degree):
    """By inverse iteration, which shares nothing with the minimax method."""
    mesh = implementation_of(shape).build(MPI.COMM_SELF, degree).mesh
    space = fem.functionspace(mesh, ("Lagrange", degree))
    u, trial, test = fem.Function(space), ufl.TrialFunction(space), ufl.TestFunction(space)
    free = np.ones(len(u.x.array), dtype=bool)
    free[fem.locate_dofs_topological(space, mesh.topology.dim - 1, outer_facets(mesh))] = False
    dx = ufl.dx(degree=(4 if mesh.topology.dim < 3 else 3) * degree)
    laplace = fem.assemble_matrix(fem.form(ufl.inner(ufl.grad(trial), ufl.grad(test)) * dx))
    matrix = laplace.to_scipy()[free][:, free].tocsc()
    factors = splu(matrix, "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})
    cube = fem.form(u**3 * test * dx)
    u.x.array[free] = 1
    for _ in range(22):
        solution = factors.solve(fem.assemble_vector(cube).array[free])
        u.x.array[free] = solution / solution.max()
    values = u.x.array[free]
    return (values @ matrix @ values) ** 2 / (values @ fem.assemble_vector(cube).array[free]) / 4


# Six humps have 6⁴ times the relative error of one.
@pytest.mark.parametrize(
    ("name", "energy", "tolerance"),
    [
        ("interval", INTERVAL, 1e-6 / 6**4),
        ("disk", DISK, 3e-5),
        pytest.param("ball", BALL, 1e-3, marks=pytest.mark.slow),
    ],
)
def test_default_resolution(name, energy, tolerance):
    assert ground_state_energy(Shape(name), 2) == pytest.approx(energy, rel=tolerance)


def test_curved_cells_keep_the_rate_of_convergence():
    coarse, fine = (
        ground_state_energy(Shape("disk", size=0.3, refine=refine), 2) - DISK for refine in (0, 1)
    )
    assert np.log2(coarse / fine) == pytest.approx(4, abs=0.3)
