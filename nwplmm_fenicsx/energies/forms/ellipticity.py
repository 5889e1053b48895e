"""The Legendre-Hadamard condition, with lower-order terms: the sign of E″ on very short waves.

On the wave a exp(i t ξ·x), the Hessian at a point is a Hermitian matrix in the amplitudes a, its
symbol. If that has a negative eigenvalue for all large t, the Morse index is infinite. A density
need not be convex, so a point fails only if that is so whatever u and its derivatives are.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.energies.forms.densities import Densities
from nwplmm_fenicsx.expressions.calculus import derivative
from nwplmm_fenicsx.expressions.to_numpy import compute
from nwplmm_fenicsx.expressions.tree import Node, fold, hoist
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.cells import cell_nodes, node_coordinates
from nwplmm_fenicsx.spaces.quadrature import Quadrature

# Besides those at which a coefficient is least or largest.
SPREAD_POINTS = 40
# Rounds of so many states of u, at no more than so many of the points that have failed so far.
# Most energies pass in the first.
ROUNDS = ((3, 200), (40, 16), (1500, 1))
DECADES = 12  # the states have sizes up to this many powers of ten from 1
DIRECTIONS = 12
# Waves along an axis alone do not show an infinite index, so those directions are tilted.
TILT = 1e-4
# Waves in a cell. At so many, each power of t outweighs all lower ones in any units.
WAVES = 1e30
# Relative to the sum of their terms' sizes, entries below the first are rounding errors.
# Eigenvalues below the second have no sign.
ROUNDING, SIGNED = 1e-12, 1e-9


class Failure(NamedTuple):
    components: tuple[int, ...]
    """As few as show it."""
    point: tuple[float, ...]


def find_failure(densities: Densities, components: Sequence[int]) -> Failure | None:
    """A point of this rank where E″ is negative on short waves in these components, at any u."""
    symbol = _Symbol(densities, components)
    points = np.arange(len(symbol.places))
    for states, most in ROUNDS:
        if not len(points):
            return None
        points = points[:: -(-len(points) // most)]
        points = points[symbol.fails(points, states, components)]
    if not len(points):
        return None
    subsets = (each for size in (1, 2) for each in itertools.combinations(components, size))
    failing = (each for each in subsets if symbol.fails(points, ROUNDS[1][0], each)[0])
    return Failure(next(failing, tuple(components)), tuple(symbol.places[points[0]].tolist()))


class _Symbol:
    """The second derivatives of the density in the cells, at some points of this rank."""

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
        shape = rule.cells, len(rule.weights)
        cells, columns = np.unravel_index(_chosen_points(list(data.values()), shape), shape)
        self._data = {key: np.broadcast_to(x, shape)[cells, columns] for key, x in data.items()}
        corners = nodes[cell_nodes(mesh)[cells]]
        self.places = corners.mean(axis=1)
        self._waves = _wave_vectors(corners, mesh.topology.dim)

    def fails(self, points: NDArray, states: int, components: Sequence[int]) -> NDArray[np.bool_]:
        """For each point, whether the symbol has a negative eigenvalue in all of some states."""
        hessians = self._hessians(points, states)
        defined = np.isfinite(hessians).all(axis=(2, 3))
        hessians[~defined] = 0.0
        values = _signed_eigenvalues(*self._by_powers(hessians[:, :, None], points, components))
        defined &= np.isfinite(values).all(axis=(2, 3))
        negative = defined & (values < -SIGNED).any(axis=(2, 3))
        # A state in which a coupling happens to vanish does not make up for the others.
        ranks = np.where(defined, (np.abs(values) > SIGNED).sum(axis=3).max(axis=2), 0)
        passes = defined & ~negative & (ranks == ranks.max(axis=0))
        return negative.any(axis=0) & ~passes.any(axis=0)

    def _hessians(self, points: NDArray, states: int) -> Array:
        """The density's Hessian in its variables, by state and point."""
        generator, values = np.random.default_rng(0), {k: x[points] for k, x in self._data.items()}
        sizes: dict[tuple[int, int], Array] = {}
        for key, (component, axes) in self._variables.items():
            # Each component has its own unit, and so has each order of its derivatives.
            exponents = DECADES * generator.uniform(-1, 1, (states, 1)) ** 3
            exponents[0] = -3
            size = sizes.setdefault((component, len(axes)), 10**exponents)
            values[key] = size * generator.normal(size=(states, 1))

        def step(node: Node, arguments: list[Array]) -> Array:
            if arguments:
                return compute(node.operation, arguments)
            return values[node.text] if node.text else np.array(node.value)

        known: dict[Node, Array] = {}
        hessians = np.zeros((states, len(points), len(self._varied), len(self._varied)))
        for (a, b), entry in zip(self._pairs, self._entries, strict=True):
            hessians[..., a, b] = hessians[..., b, a] = fold(entry, step, known)
        return hessians

    def _by_powers(
        self, hessians: Array, points: NDArray, components: Sequence[int]
    ) -> tuple[NDArray, Array]:
        """The symbol's coefficient of each power of t, and the sums of their terms' sizes.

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
    """Numbers with the signs of the symbol's eigenvalues at a large t; NaN where it overflows.

    The null space of the leading coefficient is made exact first. Otherwise its rounding errors
    would drown the lower terms, which decide there.
    """
    scale = _inverse_roots(sizes[-1])
    leading = np.nan_to_num(scale[..., None] * terms[-1] * scale[..., None, :], posinf=0, neginf=0)
    frame = np.linalg.eigh(leading)[1]
    frame = scale[..., None] * np.where(abs(frame) > ROUNDING, frame, 0)
    terms, sizes = _congruent(frame, terms, frame), _congruent(abs(frame), sizes, abs(frame))
    terms[abs(terms) < ROUNDING * sizes] = 0
    terms[-1] *= np.eye(terms.shape[-1])
    symbol = np.tensordot(WAVES ** np.arange(len(terms)), terms, 1)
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
    """The factors that scale the diagonal entries, other than 0, to the size 1."""
    diagonal = abs(np.einsum("...ii->...i", matrices))
    return np.where(diagonal > 0, diagonal, 1.0) ** -0.5


def _chosen_points(data: Sequence[Array], shape: tuple[int, int]) -> NDArray[np.intp]:
    """Flat indices of quadrature points: one if the data are constant, and none without cells."""
    count, varying = shape[0] * shape[1], [each for each in data if each.ndim]
    if not (count and varying):
        return np.arange(min(count, 1))
    wide = (np.broadcast_to(each, shape) for each in varying)
    extremes = [place for each in wide for place in (each.argmin(), each.argmax())]
    return np.union1d(extremes, np.linspace(0, count - 1, SPREAD_POINTS).astype(np.intp))


def _wave_vectors(corners: Array, dimension: int) -> Array:
    """For each cell's nodes, some directions along it, with the inverse length of the cell."""
    generator, axes = np.random.default_rng(0), corners.shape[-1]
    directions = generator.normal(size=(DIRECTIONS if dimension > 1 else 1, axes))
    directions = np.vstack([directions, np.eye(axes) + TILT * generator.normal(size=(axes, axes))])
    _, lengths, frames = np.linalg.svd(corners - corners.mean(axis=1, keepdims=True), False)
    tangents = frames[:, :dimension]
    return directions @ tangents.swapaxes(1, 2) @ tangents / lengths[:, :1, None]
