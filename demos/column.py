"""A rubber column that buckles under a load, which rises from zero.

The column (0, 1) × (0, 0.05) is clamped at x = 0, and pressed along its axis by the stress p. With
the displacement u and F = I + ∇u, it is neo-Hookean, with Poisson's ratio 0:

    E(u) = ∫ μ/2 (tr FᵀF - 2) - μ ln det F + p ∂u₀/∂x

The straight column has a branch point near Euler's load π² Y h² / (48 L²), where Y = 2 μ is Young's
modulus. Beyond it only the bent column is stable. The diagram is out/column/diagram.png.
"""

from nwplmm_fenicsx import VariationalProblem, trace  # isort: skip

import sys

from mpi4py import MPI

import numpy as np
from dolfinx import fem, mesh
from ufl import Identity, det, dx, grad, ln, tr

LENGTH, HEIGHT, MU = 1.0, 0.05, 5000.0
EULER = np.pi**2 * (2 * MU) * HEIGHT**2 / (48 * LENGTH**2)

grid = mesh.create_rectangle(
    MPI.COMM_WORLD, [[0, 0], [LENGTH, HEIGHT]], [12, 1], mesh.CellType.quadrilateral
)
space = fem.functionspace(grid, ("Lagrange", 2, (2,)))
clamped = fem.locate_dofs_geometrical(space, lambda x: np.isclose(x[0], 0))
u, p = fem.Function(space), fem.Constant(grid, 0.0)
F = Identity(2) + grad(u)
problem = VariationalProblem(
    (MU / 2 * (tr(F.T * F) - 2) - MU * ln(det(F)) + p * u[0].dx(0)) * dx,
    u,
    bcs=[fem.dirichletbc(np.zeros(2), clamped, space)],
    measures={"mean deflection": u[1] / (LENGTH * HEIGHT) * dx},
)

if __name__ == "__main__":
    diagram = trace(problem, parameter=p, range=(0, 6), out="out/column", verbose=True)
    if MPI.COMM_WORLD.rank == 0:
        for event in diagram.events:
            print(f"It buckles at {event.parameter:.4f} ± {event.parameter_error:.4f}.", end=" ")
            print(f"Euler's load, for a column of no thickness, is {EULER:.4f}.")
    sys.exit(0 if diagram.converged else 1)
