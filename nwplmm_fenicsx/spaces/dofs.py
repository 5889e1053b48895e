"""The unknowns of a function space, and the conversions between functions and PETSc vectors."""

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property
from typing import NamedTuple

from mpi4py import MPI

import basix.ufl
import numpy as np
from dolfinx import cpp, fem, la
from dolfinx.mesh import Mesh
from numpy.typing import NDArray
from petsc4py import PETSc

from nwplmm_fenicsx.domains.local_mesh import cell_vertices
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.parallel import global_numbers
from nwplmm_fenicsx.petsc_support import free_after
from nwplmm_fenicsx.spaces.cells import node_coordinates
from nwplmm_fenicsx.spaces.components import Component, components_of
from nwplmm_fenicsx.spaces.quadrature import Quadrature

type Range = tuple[float, float]
"""A least and a largest value."""


class PeriodicConstraints(NamedTuple):
    """Ties periodic sides together. Of the unknowns that stand for one node, one is the master."""

    matrix: PETSc.Mat
    """The matrix that gives each unknown the value of its master."""
    dependent: NDArray[np.intp]
    """This rank's own unknowns whose master is another unknown."""
    facets: NDArray[np.int32]
    """The facets of the periodic sides."""
    lattice: Array
    """The independent translations between the sides, as rows."""


class Dofs:
    """The degrees of freedom of a space under Dirichlet conditions and periodic constraints.

    A PETSc vector holds this rank's own unknowns, and is zero at the `fixed` ones: those on the
    Dirichlet boundary, and those that depend on a periodic master. A local array also holds the
    ghosts. Making a `Dofs` is collective, and so are conversions between vectors and local arrays.

    `owned` counts this rank's unknowns, `size` those of all ranks, and `free` those of all ranks
    that are not fixed. `axes` counts the coordinates of a point.
    """

    def __init__(
        self,
        space: fem.FunctionSpace,
        bcs: Sequence[fem.DirichletBC],
        periodic: PeriodicConstraints | None = None,
    ) -> None:
        self.space, self.comm, self.periodic = space, space.mesh.comm, periodic
        free_after(self, self.comm)
        self.axes = node_coordinates(space.mesh).shape[1]
        index_map, block = space.dofmap.index_map, space.dofmap.index_map_bs
        self.owned = index_map.size_local * block
        self.size = index_map.size_global * block
        self._buffer = la.vector(index_map, block)
        self._values, self._is_parallel = self._buffer.array, self.comm.size > 1
        self._layout = PETSc.Vec().create(self.comm)
        self._layout.setSizes((self.owned, self.size), block)
        self._layout.setUp()
        self._quadratures: dict[int, Quadrature] = {}
        nodes = np.concatenate([np.zeros(0, np.int32), *(bc.dof_indices()[0] for bc in bcs)])
        self.dirichlet = self.fixed = np.flatnonzero(np.bincount(nodes[nodes < self.owned]))
        """`dirichlet` lists this rank's own unknowns on the Dirichlet boundary."""
        if periodic:
            marks = np.bincount(self.dirichlet, minlength=len(self._values))
            self.dirichlet = np.flatnonzero(self.spread(self.accumulated(marks))[: self.owned])
            self.fixed = np.union1d(self.dirichlet, periodic.dependent)
        self.free = self.size - self.comm.allreduce(len(self.fixed))

    def quadrature(self, degree: int) -> Quadrature:
        """Return the rule of this degree on all own cells, which is made only once."""
        if degree not in self._quadratures:
            like = next(iter(self._quadratures.values()), None)
            self._quadratures[degree] = Quadrature(self.space.mesh, degree, like=like)
        return self._quadratures[degree]

    def vector(self, values: Array) -> PETSc.Vec:
        """Return a new vector with these values at this rank's own, free unknowns."""
        vector = self._layout.duplicate()
        array = vector.array_w
        array[:] = values[: self.owned]
        array[self.fixed] = 0.0
        return vector

    def noise(self) -> Iterator[PETSc.Vec]:
        """Yield random vectors with entries between -1 and 1. Every call yields the same ones."""
        generator = np.random.default_rng(self.comm.rank)
        return (self.vector(generator.uniform(-1, 1, self.owned)) for _ in itertools.count())

    def waves(self) -> Iterator[PETSc.Vec]:
        """Yield load vectors of random plane waves, alike on any mesh and number of ranks."""
        generator = np.random.default_rng(0)
        scaled_points = (self.coordinates - self.extent[0][:, None]) / self.diameter
        for number in itertools.count():
            values = self.zeros()
            for own in map(self.owned_by, self.components):
                # The sum of three waves has no symmetry. Later vectors get shorter waves.
                for *wave, offset in generator.normal(0, 4 + number, (3, 4)):
                    values[own] += np.cos(wave @ scaled_points[:, own] + offset)
            yield self.weighted(self.vector(values)) if self.components else next(self.noise())

    def local(self, vector: PETSc.Vec) -> Array:
        """Return a vector as a local array, which the next conversion overwrites."""
        self._values[: self.owned] = vector.array_r
        self._values[self.fixed] = 0.0
        return self._with_ghosts()

    def spread(self, values: Array) -> Array:
        """Complete this rank's own values to a local array. Dirichlet values are kept."""
        self._values[: self.owned] = values[: self.owned]
        return self._with_ghosts()

    def _with_ghosts(self) -> Array:
        """Copy the own values in the buffer to their periodic images and to their ghosts."""
        if self.periodic:
            self._multiply_buffer(self.periodic.matrix.mult)
        if self._is_parallel:
            self._buffer.scatter_forward()
        return self._values

    def _multiply_buffer(self, product: Callable[[PETSc.Vec, PETSc.Vec], None]) -> None:
        before, after = self._work
        before.array_w[:] = self._values[: self.owned]
        product(before, after)
        self._values[: self.owned] = after.array_r

    @cached_property
    def _work(self) -> tuple[PETSc.Vec, PETSc.Vec]:
        return self._layout.duplicate(), self._layout.duplicate()

    def accumulated(self, contributions: NDArray) -> Array:
        """Add up local arrays over all ranks, and over the unknowns that are tied to one master.

        Only the own entries of the result count, and the next conversion overwrites it.
        """
        self._values[:] = contributions
        self._buffer.scatter_reverse(la.InsertMode.add)
        if self.periodic:
            self._multiply_buffer(self.periodic.matrix.multTranspose)
        return self._values

    def mean(self, sums: Array, counts: Array) -> Array:
        """Return the local array of accumulated sums over accumulated counts, or 0 for no count."""
        total = self.accumulated(sums).copy()
        return self.spread(total / self.accumulated(counts).clip(np.finfo(float).tiny)).copy()

    def folded(self, points: Array) -> Array:
        """Move points into the domain by whole periods. The last axis holds the coordinates."""
        if not self.periodic:
            return points
        lattice = self.periodic.lattice[:, : points.shape[-1]]
        offsets = points - np.mean(self.extent, axis=0)[: points.shape[-1]]
        return points - np.rint(offsets @ np.linalg.pinv(lattice)) @ lattice

    def subtract(self, contributions: Array, vector: PETSc.Vec) -> None:
        """Subtract the sum of all ranks' local arrays from a vector's free unknowns, in place."""
        is_shared = self._is_parallel or self.periodic
        total = self.accumulated(contributions) if is_shared else contributions
        total[self.fixed] = 0.0
        vector.array_w[:] -= total[: self.owned]

    def summed(self, contributions: Array) -> PETSc.Vec:
        """Return the sum of all ranks' local arrays as a new vector."""
        return self.vector(self.accumulated(contributions))

    def function(self, vector: PETSc.Vec, name: str = "u") -> fem.Function:
        """Return a new DOLFINx function with a vector's values."""
        function = fem.Function(self.space, name=name)
        function.x.array[:] = self.local(vector)
        return function

    def weighted(self, vector: PETSc.Vec) -> PETSc.Vec:
        """Return a vector times the lumped mass, so that dot products with it are those of L²."""
        return self.vector(vector.array_r * np.nan_to_num(self.lumped_mass, posinf=0.0))

    def zeros(self) -> Array:
        """Return a new local array of zeros."""
        return np.zeros(len(self._values))

    def ones(self) -> PETSc.Vec:
        """Return a new vector that is 1 at every free unknown."""
        return self.vector(np.ones(self.owned))

    def constant_function(self, constants: Sequence[float]) -> Array:
        """Return the local array of the function that has one constant value in each component."""
        values = self.zeros()
        for component, value in zip(self.components, constants, strict=True):
            values[component.positions] = value
        return values

    def constants_in(self, values: Array) -> tuple[float, ...]:
        """Return each component's mean on its Dirichlet nodes, or else on all nodes. Collective."""
        sums = []
        for own in map(self.owned_by, self.components):
            sums += [[values[x].sum(), len(x)] for x in (np.intersect1d(own, self.dirichlet), own)]
        boundary, everywhere = self.comm.allreduce(np.array(sums)).reshape(-1, 2, 2).swapaxes(0, 1)
        return tuple(np.divide(*np.where(boundary[:, 1:], boundary, everywhere).T).tolist())

    def range(self, values: Array) -> Range:
        """Return the range of all ranks' values, or (inf, -inf) if there are none. Collective."""
        ends = np.array([-values.min(initial=np.inf), values.max(initial=-np.inf)])
        self.comm.Allreduce(MPI.IN_PLACE, ends, MPI.MAX)
        return float(0 - ends[0]), float(ends[1])

    def max_abs(self, values: Array) -> float:
        """Return the largest absolute value on all ranks, or 0 if there is none. Collective."""
        return float(self.comm.allreduce(np.abs(values).max(initial=0.0), MPI.MAX))

    def owned_by(self, component: Component) -> NDArray[np.intp]:
        """Return the indices of those of this rank's own unknowns that belong to a component."""
        indices = np.arange(len(self._values))[component.positions]
        return indices[indices < self.owned]

    @cached_property
    def components(self) -> list[Component]:
        """The scalar components of the space, or none unless all are Lagrange. Collective."""
        return components_of(self.space)

    @property
    def continuous(self) -> bool:
        """Whether all components are continuous Lagrange elements."""
        elements = [component.space.ufl_element() for component in self.components]
        return bool(elements) and not any(each.discontinuous for each in elements)

    @cached_property
    def degree(self) -> int:
        """The highest polynomial degree of the element."""
        return int(self.space.ufl_element().embedded_superdegree)

    @property
    def coordinates(self) -> Array:
        """The coordinates of this rank's own unknowns, as the rows x, y and z."""
        points = np.zeros((3, len(self._values)))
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
        """The length of the diagonal of the mesh's bounding box. Collective."""
        return float(np.linalg.norm(self.extent[1] - self.extent[0]))

    @cached_property
    def lumped_mass(self) -> Array:
        """The volume that each own unknown stands for, or infinity if it is fixed. Collective.

        This is the diagonal of the mass matrix, scaled to the cell's volume. For P1 it equals the
        row sums, which for higher degrees can vanish.
        """
        contributions, centroid = self.zeros(), self.quadrature(1)
        for component in self.components:
            element = component.space.ufl_element()
            exact = self.quadrature(2 * element.embedded_superdegree)
            diagonal = exact.table(element) ** 2 @ exact.weights
            table = np.outer(diagonal / diagonal.sum(), np.ones(len(centroid.weights)))
            contributions[component.positions] = component.load(centroid, np.ones((1, 1)), table)
        mass = self.summed(contributions if self.components else contributions + 1).array.copy()
        mass[self.fixed] = np.inf
        return mass


def lagrange_space(mesh: Mesh, degree: int) -> fem.FunctionSpace:
    """Make a scalar Lagrange space. Collective.

    For degree 1 the unknowns keep the numbers of the vertices, which saves DOLFINx's reordering.
    """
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
    """Return the global numbers of this rank's unknowns, ghosts included."""
    block = space.dofmap.index_map_bs
    return (block * global_numbers(space.dofmap.index_map)[:, None] + np.arange(block)).ravel()
