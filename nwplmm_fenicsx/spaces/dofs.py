"""The unknowns of a function space, and the way between its functions and PETSc vectors."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import basix
import basix.ufl
import numpy as np
from dolfinx import cpp, fem, la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from petsc4py import PETSc

from nwplmm_fenicsx.domains.local_mesh import cell_vertices, places_in
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.parallel import global_numbers
from nwplmm_fenicsx.petsc_support import free_after
from nwplmm_fenicsx.spaces.cells import basis, cell_nodes, node_coordinates, sides_of
from nwplmm_fenicsx.spaces.quadrature import CHUNK, Quadrature


@dataclass(frozen=True)
class Component:
    """One scalar field of a space."""

    space: fem.FunctionSpace
    positions: NDArray[np.intp] | slice
    """Where its unknowns stand among those of the whole space, ghosts included."""

    @cached_property
    def points(self) -> Array:
        """The rows x, y and z of its nodes. DOLFINx would compute each once for every cell."""
        mesh, dofmap = self.space.mesh, self.space.dofmap
        count = dofmap.index_map.size_local + dofmap.index_map.num_ghosts
        cells, columns = places_in(dofmap.list, count)
        geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
        weights = basis(geometry, self.space.ufl_element().basix_element.points)[0][columns]
        nodes = cell_nodes(mesh)[cells]
        return np.array([np.einsum("pn,pn->p", weights, x[nodes]) for x in mesh.geometry.x.T])

    def load(self, quadrature: Quadrature, source: Array, table: Array) -> Array:
        """The integrals of a source times each row of the table, over this rank's cells."""
        dofs, index_map = self.space.dofmap.list[quadrature.chosen], self.space.dofmap.index_map
        sums = np.zeros(index_map.size_local + index_map.num_ghosts)
        source, weighted = (
            np.broadcast_to(source, (len(dofs), table.shape[1])),
            table * quadrature.weights,
        )
        for first in range(0, len(dofs), CHUNK):
            cells = slice(first, first + CHUNK)
            shares = np.dot(weighted, (source[cells] * quadrature.jacobians[cells]).T)
            np.add.at(sums, dofs[cells].T.astype(np.intp).ravel(), shares.ravel())
        return sums

    def dofs_on(self, quadrature: Quadrature) -> NDArray[np.int32]:
        """For each cell of the rule, the places of its unknowns in a local array."""
        return self.dofs_in(quadrature.chosen)

    def dofs_in(self, cells: NDArray | slice) -> NDArray[np.int32]:
        """Return a row for each cell, with the indices of its unknowns in a local array."""
        own = self.space.dofmap.list[cells]
        return own if isinstance(self.positions, slice) else self.positions[own].astype(np.int32)

    def on_facets(self, facets: NDArray[np.int32]) -> tuple[NDArray, NDArray]:
        """A cell at each facet, and a row of the facet's unknowns in `space`. Collective."""
        cells, sides = sides_of(self.space.mesh, facets)
        closure = np.array(self.space.ufl_element().entity_closure_dofs[-2], np.intp)
        return cells, self.space.dofmap.list[cells[:, None], closure[sides]]


class PeriodicConstraints(NamedTuple):
    """The unknowns of periodic sides. Of those that stand for one node, one leads."""

    matrix: PETSc.Mat
    """Gives each unknown its leader's value."""
    led: NDArray[np.intp]
    """The own unknowns that follow another."""
    facets: NDArray[np.int32]
    lattice: Array
    """The independent translations between the sides, as rows."""


class Dofs:
    """A PETSc vector holds this rank's own unknowns, and is zero at the `fixed` ones.

    Those are the ones on the Dirichlet boundary, and those that periodic sides tie to another.
    A local array also holds the ghosts. Conversions between the two are collective.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        bcs: Sequence[fem.DirichletBC],
        ties: PeriodicConstraints | None = None,
    ) -> None:
        self.space, self.comm, self.ties = space, space.mesh.comm, ties
        free_after(self, self.comm)
        self.axes = node_coordinates(space.mesh).shape[1]
        index_map, block = space.dofmap.index_map, space.dofmap.index_map_bs
        self.owned = index_map.size_local * block
        self.size = index_map.size_global * block
        self._buffer = la.vector(index_map, block)
        self._values, self._shared = self._buffer.array, self.comm.size > 1
        self._layout = PETSc.Vec().create(self.comm)
        self._layout.setSizes((self.owned, self.size), block)
        self._layout.setUp()
        self._quadratures: dict[int, Quadrature] = {}
        held = np.concatenate([np.zeros(0, np.int32), *(bc.dof_indices()[0] for bc in bcs)])
        self.held = self.fixed = np.flatnonzero(np.bincount(held[held < self.owned]))
        """The own unknowns on the Dirichlet boundary."""
        if ties:
            marks = np.bincount(self.held, minlength=len(self._values))
            self.held = np.flatnonzero(self.spread(self.accumulated(marks))[: self.owned])
            self.fixed = np.union1d(self.held, ties.led)
        self.free = self.size - self.comm.allreduce(len(self.fixed))

    def quadrature(self, degree: int) -> Quadrature:
        if degree not in self._quadratures:
            like = next(iter(self._quadratures.values()), None)
            self._quadratures[degree] = Quadrature(self.space.mesh, degree, like=like)
        return self._quadratures[degree]

    def vector(self, values: Array) -> PETSc.Vec:
        """The vector with these values at this rank's own, free unknowns."""
        vector = self._layout.duplicate()
        array = vector.array_w
        array[:] = values[: self.owned]
        array[self.fixed] = 0.0
        return vector

    def noise(self) -> Iterator[PETSc.Vec]:
        """Random vectors with entries between -1 and 1; the same ones each time."""
        generator = np.random.default_rng(self.comm.rank)
        return (self.vector(generator.uniform(-1, 1, self.owned)) for _ in itertools.count())

    def waves(self) -> Iterator[PETSc.Vec]:
        """Smooth functionals with no symmetry; the same ones on any mesh and number of ranks."""
        generator = np.random.default_rng(0)
        places = (self.coordinates - self.extent[0][:, None]) / self.diameter
        for number in itertools.count():
            values = self.zeros()
            for component in self.components:
                own = np.arange(len(values))[component.positions]
                own = own[own < self.owned]
                for *wave, offset in generator.normal(0, 4 + number, (3, 4)):
                    values[own] += np.cos(wave @ places[:, own] + offset)
            yield self.weighted(self.vector(values)) if self.components else next(self.noise())

    def local(self, vector: PETSc.Vec) -> Array:
        """The vector's values with its ghosts, in an array that the next call reuses."""
        self._values[: self.owned] = vector.array_r
        self._values[self.fixed] = 0.0
        return self._completed()

    def spread(self, values: Array) -> Array:
        """The same for values at the own unknowns, which count on the Dirichlet boundary too."""
        self._values[: self.owned] = values[: self.owned]
        return self._completed()

    def _completed(self) -> Array:
        if self.ties:
            self._multiply(self.ties.matrix.mult)
        if self._shared:
            self._buffer.scatter_forward()
        return self._values

    def _multiply(self, product: Callable[[PETSc.Vec, PETSc.Vec], None]) -> None:
        before, after = self._work
        before.array_w[:] = self._values[: self.owned]
        product(before, after)
        self._values[: self.owned] = after.array_r

    @cached_property
    def _work(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        return self._layout.duplicate(), self._layout.duplicate()

    def accumulated(self, shares: NDArray) -> Array:
        """The sum over all ranks and tied unknowns, in an array that the next call reuses."""
        self._values[:] = shares
        self._buffer.scatter_reverse(la.InsertMode.add)
        if self.ties:
            self._multiply(self.ties.matrix.multTranspose)
        return self._values

    def mean(self, sums: Array, counts: Array) -> Array:
        """The local array of the ranks' sums over their counts; 0 where nothing is counted."""
        total = self.accumulated(sums).copy()
        return self.spread(total / self.accumulated(counts).clip(1e-300)).copy()

    def folded(self, points: Array) -> Array:
        """Points, with coordinates along the last axis, moved into the domain by whole periods."""
        if not self.ties:
            return points
        lattice = self.ties.lattice[:, : points.shape[-1]]
        offsets = points - np.mean(self.extent, axis=0)[: points.shape[-1]]
        return points - np.rint(offsets @ np.linalg.pinv(lattice)) @ lattice

    def subtract(self, shares: Array, vector: PETSc.Vec) -> None:
        """Take the sum over all ranks of local arrays from a vector's free unknowns."""
        total = self.accumulated(shares) if self._shared or self.ties else shares
        total[self.fixed] = 0.0
        vector.array_w[:] -= total[: self.owned]

    def summed(self, shares: Array) -> PETSc.Vec:
        """The vector of the ranks' shares of an integral, given as local arrays."""
        return self.vector(self.accumulated(shares))

    def function(self, vector: PETSc.Vec, name: str = "u") -> fem.Function:
        function = fem.Function(self.space, name=name)
        function.x.array[:] = self.local(vector)
        return function

    def weighted(self, vector: PETSc.Vec) -> PETSc.Vec:
        """The vector times the lumped mass, so that a dot product with it is one in L²."""
        return self.vector(vector.array_r * np.nan_to_num(self.lumped_mass, posinf=0.0))

    def zeros(self) -> Array:
        return np.zeros(len(self._buffer.array))

    @cached_property
    def components(self) -> list[Component]:
        return components_of(self.space)

    @property
    def continuous(self) -> bool:
        """Whether all components are continuous Lagrange elements."""
        elements = [component.space.ufl_element() for component in self.components]
        return bool(elements) and not any(each.discontinuous for each in elements)

    @cached_property
    def degree(self) -> int:
        return int(self.space.ufl_element().embedded_superdegree)

    @property
    def coordinates(self) -> Array:
        """The rows x, y and z of this rank's own unknowns."""
        points = np.zeros((3, len(self._buffer.array)))
        for component in self.components:
            points[:, component.positions] = component.points
        return points[:, : self.owned]

    @cached_property
    def extent(self) -> tuple[Array, Array]:
        """The lowest and the highest corner of the mesh's bounding box. Collective."""
        axes = self.space.mesh.geometry.x.T
        corners = np.array([[(sign * x).min(initial=np.inf) for x in axes] for sign in (1, -1)])
        self.comm.Allreduce(MPI.IN_PLACE, corners, MPI.MIN)
        return corners[0], -corners[1]

    @cached_property
    def diameter(self) -> float:
        return float(np.linalg.norm(self.extent[1] - self.extent[0]))

    @cached_property
    def lumped_mass(self) -> Array:
        """The volume that each own unknown stands for; infinite where it is fixed. Collective.

        This is the mass matrix's diagonal, scaled to the cell's volume. For P1 it equals the row
        sums, which for higher degrees can vanish.
        """
        shares, centroid = self.zeros(), self.quadrature(1)
        for component in self.components:
            element = component.space.ufl_element()
            exact = self.quadrature(2 * element.embedded_superdegree)
            diagonal = exact.table(element) ** 2 @ exact.weights
            table = np.outer(diagonal / diagonal.sum(), np.ones(len(centroid.weights)))
            shares[component.positions] = component.load(centroid, np.ones((1, 1)), table)
        mass = self.summed(shares if self.components else shares + 1).array.copy()
        mass[self.fixed] = np.inf
        return mass


def lagrange_space(mesh: Mesh, degree: int) -> fem.FunctionSpace:
    """Collective. With degree 1 the unknowns are the vertices, which DOLFINx would number anew."""
    if degree > 1:
        return fem.functionspace(mesh, ("Lagrange", degree))
    element, topology = basix.ufl.element("Lagrange", mesh.basix_cell(), 1), mesh.topology
    compiled = fem.finiteelement(topology.cell_type, element, np.float64)._cpp_object
    layout = cpp.fem.create_element_dof_layout(compiled, [])
    vertices = cpp.graph.AdjacencyList_int32(cell_vertices(mesh))
    dofmap = cpp.fem.DofMap(layout, topology.index_map(0), 1, vertices, 1)
    space = cpp.fem.FunctionSpace_float64(mesh._cpp_object, compiled, dofmap)
    return fem.FunctionSpace(mesh, element, space)


def dof_numbers(space: fem.FunctionSpace) -> NDArray[np.int64]:
    """The global numbers of this rank's unknowns, ghosts included."""
    block = space.dofmap.index_map_bs
    return (block * global_numbers(space.dofmap.index_map)[:, None] + np.arange(block)).ravel()


def components_of(space: fem.FunctionSpace) -> list[Component]:
    """The scalar Lagrange fields that make up a space; none if it has others. Collective."""
    if space.num_sub_spaces == 0:
        parts = [Component(space, slice(None))]
    else:
        collapsed = (leaf.collapse() for leaf in scalar_parts(space))
        parts = [Component(leaf, np.ravel(positions)) for leaf, positions in collapsed]
    elements = [part.space.ufl_element() for part in parts]
    lagrange = all(element.element_family == basix.ElementFamily.P for element in elements)
    return parts if lagrange else []


def scalar_parts(space: fem.FunctionSpace) -> Iterator[fem.FunctionSpace]:
    if space.num_sub_spaces == 0:
        yield space
    for index in range(space.num_sub_spaces):
        yield from scalar_parts(space.sub(index))
