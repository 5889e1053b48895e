"""Newton's method with 0, 1, 2 and 3 borders, against exact solutions, on any number of ranks."""

import sys
from dataclasses import dataclass
from itertools import pairwise

from mpi4py import MPI

import numpy as np
import pytest
from petsc4py import PETSc

from nwplmm_fenicsx.minimax.bordered import Border, BorderedSystem, solve_bordered
from nwplmm_fenicsx.minimax.newton import newton

from support import run

SIZE = 12
LAPLACIAN = 2 * np.eye(SIZE) - np.eye(SIZE, k=1) - np.eye(SIZE, k=-1)
WAVES = np.sin(np.outer(*[np.arange(1, SIZE + 1)] * 2) * np.pi / (SIZE + 1))
"""The rows are the eigenvectors of that matrix."""
EIGENVALUES = 2 - 2 * np.cos(np.arange(1, SIZE + 1) * np.pi / (SIZE + 1))


def distributed(array):
    vector = PETSc.Vec().createMPI(SIZE)
    vector.array[:] = array[slice(*vector.getOwnershipRange())]
    return vector


def gathered(vector):
    return np.concatenate(MPI.COMM_WORLD.allgather(vector.array_r))


def bordered(matrix, right, *, error=0.0, units=None, weights=None):
    """The `BorderedSystem` of a dense matrix, whose solver has this relative error."""
    hessian = PETSc.Mat().createDense(SIZE)
    hessian.setUp()
    own = range(*hessian.getOwnershipRange())
    hessian.setValues(own, range(SIZE), matrix[own, :SIZE])
    hessian.assemble()

    def solve(updates, vector):
        updated = matrix[:SIZE, :SIZE] + sum(np.outer(*map(gathered, pair)) for pair in updates)
        if np.linalg.cond(updated) > 1e14:
            return None
        return distributed(np.linalg.solve(updated, gathered(vector)) * (1 + error))

    borders = [
        Border(
            distributed(matrix[:SIZE, k]),
            distributed(matrix[k, :SIZE]),
            matrix[k, SIZE:],
            right[k],
            1.0 if units is None else units[k - SIZE],
        )
        for k in range(SIZE, len(matrix))
    ]
    weights = None if weights is None else distributed(weights)
    return BorderedSystem(hessian, distributed(right[:SIZE]), solve, borders, weights)


def joined(vector):
    return np.append(gathered(vector.main), vector.scalars)


def random_system(count, *, singular=False, corner=True):
    generator = np.random.default_rng(count)
    matrix = generator.normal(size=(SIZE + count, SIZE + count))
    matrix[:SIZE, :SIZE] = LAPLACIAN - (EIGENVALUES[1] if singular else 0.4) * np.eye(SIZE)
    matrix[SIZE:, SIZE:] *= corner
    return matrix, generator.normal(size=SIZE + count)


@pytest.mark.parametrize("corner", [True, False])
@pytest.mark.parametrize(
    ("count", "singular"), [(0, False), *((k, x) for k in (1, 2, 3) for x in (False, True))]
)
def test_the_bordered_solve_also_where_the_hessian_is_singular(count, singular, corner):
    matrix, right = random_system(count, singular=singular, corner=corner)
    metric = {"units": [0.1, 7.0, 30.0], "weights": np.geomspace(0.01, 10, SIZE)}
    for options in ({}, metric):
        solution = joined(solve_bordered(bordered(matrix, right, **options)))
        assert solution == pytest.approx(np.linalg.solve(matrix, right), abs=1e-10)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_rough_solve_still_meets_the_scalar_equations_exactly(count):
    matrix, right = random_system(count)
    residual = matrix @ joined(solve_bordered(bordered(matrix, right, error=0.1))) - right
    assert np.abs(residual[SIZE:]).max() < 1e-13 < 1e-3 < np.abs(residual[:SIZE]).max()


@pytest.mark.parametrize("count", [0, 1])
def test_a_singular_bordered_system_has_no_solution(count):
    matrix, right = random_system(count, singular=True)
    matrix[:SIZE, SIZE:] = WAVES[:count].T  # this column lies in the range of the Hessian
    assert solve_bordered(bordered(matrix, right)) is None


@dataclass
class Equations:
    """The `NewtonSystem` of a function that returns the residual and the Jacobian, for arrays."""

    evaluate: object
    longest: float = 1e3

    def linearize(self, point):
        residual, jacobian = self.evaluate(point[:SIZE], point[SIZE:])
        return bordered(jacobian, residual)

    def length(self, correction):
        return np.linalg.norm(joined(correction))

    def max_length(self, point):
        return self.longest

    def subtract(self, point, correction, damping):
        moved = point - damping * joined(correction)
        return moved if np.abs(moved).max() < 100 else None


def cubic():
    """A u + u³ = f, where f is made from the solution."""
    exact = WAVES[1]
    source = LAPLACIAN @ exact + exact**3

    def evaluate(u, _):
        return LAPLACIAN @ u + u**3 - source, LAPLACIAN + np.diag(3 * u**2)

    return evaluate, exact


def normalized_eigenproblem():
    """A u = λ u with ‖u‖ = 1, whose Hessian A - λ is singular at the solution."""

    def evaluate(u, multipliers):
        hessian = LAPLACIAN - multipliers[0] * np.eye(SIZE)
        jacobian = np.block([[hessian, -u[:, None]], [u, 0]])
        return np.append(hessian @ u, (u @ u - 1) / 2), jacobian

    return evaluate, np.append(WAVES[2] / np.linalg.norm(WAVES[2]), EIGENVALUES[2])


def fold():
    """The fold of u = λ exp(mean u) at u = 1 and λ = 1/e, on the plane across its tangent."""
    mean = np.full(SIZE, 1 / SIZE)

    def evaluate(u, parameter):
        growth = np.full((SIZE, 1), np.exp(mean @ u))
        jacobian = np.block([[np.eye(SIZE) - parameter * growth * mean, -growth], [mean, 0]])
        return np.append(u - parameter * growth[:, 0], mean @ u - 1), jacobian

    return evaluate, np.append(np.ones(SIZE), 1 / np.e)


def constrained_quadratic(count):
    """u·Au / 2 is stationary on the unit sphere, with given parts along the first eigenvectors."""
    modes = WAVES[:count] / np.linalg.norm(WAVES[:count], axis=1, keepdims=True)
    given, parts = modes[:-1], np.array([0.4, -0.3])[: count - 1]

    def evaluate(u, multipliers):
        normals, hessian = np.vstack([u, given]), LAPLACIAN - multipliers[0] * np.eye(SIZE)
        jacobian = np.block([[hessian, -normals.T], [normals, np.zeros((count, count))]])
        main = LAPLACIAN @ u - multipliers @ normals
        return np.concatenate([main, [(u @ u - 1) / 2], given @ u - parts]), jacobian

    u, value = parts @ given + np.sqrt(1 - parts @ parts) * modes[-1], EIGENVALUES[count - 1]
    return evaluate, np.concatenate([u, [value], (EIGENVALUES[: count - 1] - value) * parts])


@pytest.mark.parametrize(
    ("count", "case"),
    [
        (0, cubic()),
        (1, normalized_eigenproblem()),
        (1, fold()),
        (2, constrained_quadratic(2)),
        (3, constrained_quadratic(3)),
    ],
)
def test_the_convergence_is_quadratic(count, case):
    evaluate, exact = case
    assert len(exact) == SIZE + count
    start = exact + 0.04 * np.random.default_rng(0).normal(size=len(exact))
    errors = [np.linalg.norm(x - exact) for x, _ in newton(Equations(evaluate), start, 5)]
    assert len(errors) == 6
    assert errors[-1] < 1e-13 < 1e-5 < errors[1]
    assert all(after < 5 * before**2 + 1e-13 for before, after in pairwise(errors))


def test_long_steps_are_damped_and_reported_with_their_full_length():
    evaluate, exact = cubic()
    points, lengths = zip(*newton(Equations(evaluate, 0.5), 3 * exact, 20), strict=True)
    moves = np.linalg.norm(np.diff(points, axis=0), axis=1)
    assert lengths[0] == np.inf and lengths[1] > 0.5
    assert moves == pytest.approx(np.minimum(lengths[1:], 0.5), abs=1e-12)
    assert points[-1] == pytest.approx(exact, abs=1e-12)


@pytest.mark.parametrize("hessian", [np.diag(np.arange(SIZE) * 1.0), 1e-3 * np.eye(SIZE)])
def test_the_iterates_end_at_a_failed_solve_and_where_the_equations_are_undefined(hessian):
    equations = Equations(lambda u, _: (np.ones(SIZE), hessian))
    assert len(list(newton(equations, np.zeros(SIZE), 5))) == 1


@pytest.mark.slow
def test_this_file_on_two_ranks():
    options = "-q", "-n0", "-m", "not slow", "-p", "no:cacheprovider"
    done = run(2, sys.executable, "-m", "pytest", *options, __file__, timeout=100)
    assert done.returncode == 0, done.stdout + done.stderr
