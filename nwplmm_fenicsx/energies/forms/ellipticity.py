"""Checks the Legendre-Hadamard condition with lower-order terms: the sign of E″ on short waves.

On the wave a exp(i t ξ·x), the Hessian at a point is a Hermitian matrix in the amplitudes a, its
symbol. If that has a negative eigenvalue for all large t, the Morse index is infinite. A density
need not be convex, so a point fails only if that is so whatever u and its derivatives are.
"""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.energies.forms.densities import Densities
from nwplmm_fenicsx.expressions.calculus import derivative
from nwplmm_fenicsx.expressions.to_numpy import Evaluator
from nwplmm_fenicsx.expressions.tree import hoist
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.cells import cell_nodes, node_coordinates
from nwplmm_fenicsx.spaces.quadrature import Quadrature


@dataclass(frozen=True)
class EllipticityThresholds:
    """The numbers that govern where, and for which waves, the symbol is sampled.

    A state is a random choice of the values of u and of its derivatives at a point.
    """

    spread_points: int = 40
    """So many evenly spread points are tried, besides those at which a coefficient is extreme."""
    rounds: tuple[tuple[int, int], ...] = ((3, 200), (40, 16), (1500, 1))
    """Each round tries so many states of u, at up to so many of the points that have failed so
    far. Most energies pass in the first round, so it is the cheapest."""
    decades: int = 12
    """The states have sizes up to so many powers of ten from 1, since their unit is unknown."""
    first_decade: int = -3
    """The first state has this power of ten as its size, since most energies are elliptic at 0."""
    directions: int = 12
    """So many random directions of the waves are tried, besides the axes."""
    tilt: float = 1e-4
    """The axes are tilted by this angle, as waves along an axis alone show no infinite index."""
    wave_number: float = 1e30
    """The t at which the symbol is judged, in waves per cell. At this size each power of t
    outweighs all lower ones, in any units."""
    rounding: float = 1e-12
    """An entry below this fraction of the sum of its terms' sizes is a rounding error."""
    zero: float = 1e-9
    """An eigenvalue of the scaled symbol below this has no sign. It lies well above `rounding`."""


THRESHOLDS = EllipticityThresholds()


def find_failure(
    densities: Densities, components: Sequence[int]
) -> tuple[Sequence[int], Array] | None:
    """Find a point on this rank where E″ is negative on short waves of the components, at any u.

    Returns as few components as are needed to show the failure, and the point.
    """
    symbol = _Symbol(densities, components)
    points = np.arange(len(symbol.centres))
    for states, most in THRESHOLDS.rounds:
        if not len(points):
            return None
        points = points[:: -(-len(points) // most)]
        points = points[symbol.fails(points, states, components)]
    if not len(points):
        return None
    subsets = (each for size in (1, 2) for each in itertools.combinations(components, size))
    states = THRESHOLDS.rounds[1][0]
    failing = (each for each in subsets if symbol.fails(points, states, each)[0])
    return next(failing, components), symbol.centres[points[0]]


class _Symbol:
    """The symbol of the density's Hessian, at some points in the cells of this rank."""

    def __init__(self, densities: Densities, components: Sequence[int]) -> None:
        self._variables = variables = densities.variables_in(densities.cells)
        self._varied = [key for key, each in variables.items() if each.component in components]
        slopes = [derivative(densities.cells, key) for key in self._varied]
        self._pairs = list(itertools.combinations_with_replacement(range(len(slopes)), 2))
        entries = [derivative(slopes[a], self._varied[b]) for a, b in self._pairs]
        self._entries, hoisted = hoist(entries, *variables)

        mesh = densities.mesh
        rule, nodes = Quadrature(mesh, 2), node_coordinates(mesh)
        data = {key: densities.values(node, rule) for key, node in hoisted.items()}
        shape = rule.cell_count, len(rule.weights)
        cells, columns = np.unravel_index(_chosen_points(list(data.values()), shape), shape)
        self._data = {key: np.broadcast_to(x, shape)[cells, columns] for key, x in data.items()}
        corners = nodes[cell_nodes(mesh)[cells]]
        self.centres = corners.mean(axis=1)
        self._waves = _wave_vectors(corners, mesh.topology.dim)

    def fails(self, points: NDArray, states: int, components: Sequence[int]) -> NDArray[np.bool_]:
        """For each point, whether the symbol has a negative eigenvalue in all random states."""
        hessians = self._hessians(points, states)
        defined = np.isfinite(hessians).all(axis=(2, 3))
        hessians[~defined] = 0.0
        values = _signed_eigenvalues(*self._by_powers(hessians[:, :, None], points, components))
        defined &= np.isfinite(values).all(axis=(2, 3))
        negative = defined & (values < -THRESHOLDS.zero).any(axis=(2, 3))
        # A state in which a coupling happens to vanish does not make up for the others.
        nonzero = np.where(defined, (np.abs(values) > THRESHOLDS.zero).sum(axis=3).max(axis=2), 0)
        passes = defined & ~negative & (nonzero == nonzero.max(axis=0))
        return negative.any(axis=0) & ~passes.any(axis=0)

    def _hessians(self, points: NDArray, states: int) -> Array:
        """Return the density's Hessian in its variables, for each random state and each point."""
        generator, values = np.random.default_rng(0), {k: x[points] for k, x in self._data.items()}
        sizes: dict[tuple[int, int], Array] = {}
        for key, (component, axes) in self._variables.items():
            # Each component has its own unit, and so has each order of its derivatives.
            exponents = THRESHOLDS.decades * generator.uniform(-1, 1, (states, 1)) ** 3
            exponents[0] = THRESHOLDS.first_decade
            size = sizes.setdefault((component, len(axes)), 10**exponents)
            values[key] = size * generator.normal(size=(states, 1))

        evaluator = Evaluator(values)
        hessians = np.zeros((states, len(points), len(self._varied), len(self._varied)))
        for (a, b), entry in zip(self._pairs, self._entries, strict=True):
            hessians[..., a, b] = hessians[..., b, a] = evaluator(entry)
        return hessians

    def _by_powers(
        self, hessians: Array, points: NDArray, components: Sequence[int]
    ) -> tuple[NDArray, Array]:
        """Return the symbol's coefficient of each power of t, and the sums of their terms' sizes.

        Both are indexed by power, state, point, direction and two components.
        """
        variables, waves = [self._variables[key] for key in self._varied], self._waves[points]
        orders = 1 + max((len(each.axes) for each in variables), default=0)
        factors = np.zeros((orders, *waves.shape[:2], len(variables), len(components)), complex)
        for row, (component, axes) in enumerate(variables):
            if component in components:
                monomial = np.prod(1j * waves[..., list(axes)], axis=-1)
                factors[len(axes), ..., row, components.index(component)] = monomial
        shape = 2 * orders - 1, len(hessians), *waves.shape[:2], len(components), len(components)
        terms, sizes = np.zeros(shape, complex), np.zeros(shape)
        with np.errstate(all="ignore"):
            for (j, left), (k, right) in itertools.product(enumerate(factors), repeat=2):
                terms[j + k] += _congruent(left, hessians, right)
                sizes[j + k] += _congruent(abs(left), abs(hessians), abs(right))
        return terms, sizes


@np.errstate(all="ignore")
def _signed_eigenvalues(terms: NDArray, sizes: Array) -> Array:
    """Return numbers with the signs of the symbol's eigenvalues at a large t, or NaN on overflow.

    The null space of the leading coefficient is made exact first. Otherwise its rounding errors
    would drown the lower terms, which decide there.
    """
    scale = _inverse_roots(sizes[-1])
    leading = np.nan_to_num(scale[..., None] * terms[-1] * scale[..., None, :], posinf=0, neginf=0)
    frame = np.linalg.eigh(leading)[1]
    frame = scale[..., None] * np.where(abs(frame) > THRESHOLDS.rounding, frame, 0)
    terms, sizes = _congruent(frame, terms, frame), _congruent(abs(frame), sizes, abs(frame))
    terms[abs(terms) < THRESHOLDS.rounding * sizes] = 0
    terms[-1] *= np.eye(terms.shape[-1])
    symbol = np.tensordot(THRESHOLDS.wave_number ** np.arange(len(terms)), terms, 1)
    scale = _inverse_roots(symbol)
    symbol = scale[..., None] * symbol * scale[..., None, :]
    defined = np.isfinite(symbol).all(axis=(-2, -1))
    symbol[~defined] = 0
    # An entry beyond its two diagonal ones makes the matrix indefinite, however far beyond.
    empty = np.einsum("...ii->...i", symbol) == 0
    beyond = (abs(symbol) > 2) | ((empty[..., None] | empty[..., None, :]) & (symbol != 0))
    values = np.linalg.eigvalsh(np.where(beyond, 2 * symbol / abs(symbol), symbol))
    return np.where(defined[..., None], values, np.nan)


def _congruent(left: NDArray, matrices: NDArray, right: NDArray) -> NDArray:
    return left.conj().swapaxes(-1, -2) @ matrices @ right


def _inverse_roots(matrices: NDArray) -> Array:
    """Return the factors that scale the nonzero diagonal entries of matrices to the size 1."""
    diagonal = abs(np.einsum("...ii->...i", matrices))
    return np.where(diagonal > 0, diagonal, 1.0) ** -0.5


def _chosen_points(data: Sequence[Array], shape: tuple[int, int]) -> NDArray[np.intp]:
    """Choose quadrature points to test, as flat indices. One is enough if the data are constant."""
    count, varying = shape[0] * shape[1], [each for each in data if each.ndim]
    if not (count and varying):
        return np.arange(min(count, 1))
    wide = (np.broadcast_to(each, shape) for each in varying)
    extremes = [index for each in wide for index in (each.argmin(), each.argmax())]
    spread = np.linspace(0, count - 1, THRESHOLDS.spread_points).astype(np.intp)
    return np.union1d(extremes, spread)


def _wave_vectors(corners: Array, dimension: int) -> Array:
    """Return wave vectors that are tangent to each cell, with the inverse of the cell's length."""
    generator, axes = np.random.default_rng(0), corners.shape[-1]
    directions = generator.normal(size=(THRESHOLDS.directions if dimension > 1 else 1, axes))
    tilted_axes = np.eye(axes) + THRESHOLDS.tilt * generator.normal(size=(axes, axes))
    directions = np.vstack([directions, tilted_axes])
    _, lengths, frames = np.linalg.svd(corners - corners.mean(axis=1, keepdims=True), False)
    tangents = frames[:, :dimension]
    return directions @ tangents.swapaxes(1, 2) @ tangents / lengths[:, :1, None]
