"""Moves a function onto another degree, or onto another mesh of the same domain."""

from collections.abc import Callable
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem, geometry
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.parallel import shared_errors

BATCH = 1 << 15
# Meshes of one curved domain differ by this much at most, in diameters of the coarser cells.
GAP = 0.3


def transfer(function: fem.Function, space: fem.FunctionSpace) -> fem.Function:
    """Interpolate `function` in `space`, as a new function of the same name. Collective.

    Points slightly outside the function's mesh get values from the nearest cell's polynomial.
    """
    source = function.function_space
    _check(source, space)
    result = fem.Function(space, name=function.name)
    if space.mesh.comm.allreduce(same_space(source, space), op=MPI.LAND):
        result.x.array[:] = function.x.array
    elif source.mesh._cpp_object is space.mesh._cpp_object:
        for old, new in _component_pairs(function, result):
            new.interpolate(old)
    else:
        _across_meshes(function, result)
    result.x.scatter_forward()
    return result


def same_space(first: fem.FunctionSpace, second: fem.FunctionSpace) -> bool:
    """Whether coefficients mean the same in both spaces, on this rank."""
    return first._cpp_object is second._cpp_object or (
        first.mesh._cpp_object is second.mesh._cpp_object
        and first.ufl_element() == second.ufl_element()
        and list(first.component()) == list(second.component())
        and np.array_equal(first.dofmap.list, second.dofmap.list)
    )


def cell_nodes(mesh: Mesh) -> NDArray[np.int32]:
    """The geometry's dofmap, which DOLFINx 0.11 renamed."""
    return mesh.geometry.dofmaps[0] if hasattr(mesh.geometry, "dofmaps") else mesh.geometry.dofmap


def node_coordinates(mesh: Mesh) -> NDArray[np.float64]:
    """The nodes, as forms see them: `geometry.dim` is always 3 after `uniform_refine`."""
    dimension = mesh.ufl_domain().ufl_coordinate_element().block_size
    return np.asarray(mesh.geometry.x[:, :dimension], np.float64)


def _refusal(why: str) -> InputError:
    return InputError(f"cannot transfer the function to this problem's space: {why}")


def _check(source: fem.FunctionSpace, target: fem.FunctionSpace) -> None:
    if MPI.Comm.Compare(source.mesh.comm, target.mesh.comm) not in (MPI.IDENT, MPI.CONGRUENT):
        raise _refusal("it has another communicator. Load it on the problem's communicator")
    coordinates = [node_coordinates(space.mesh).shape[1] for space in (source, target)]
    for what, old, new in (
        ("dimension", source.mesh.topology.dim, target.mesh.topology.dim),
        ("number of coordinates", coordinates[0], coordinates[1]),
        ("value shape", tuple(source.value_shape), tuple(target.value_shape)),
    ):
        if old != new:
            raise _refusal(f"its {what} is {old}, not {new}. Use a solution of a similar problem")


def _components(function: fem.Function) -> list[fem.Function]:
    """Views of the scalar components."""
    if count := function.function_space.num_sub_spaces:
        return [part for index in range(count) for part in _components(function.sub(index))]
    element = function.ufl_element()
    lagrange = element.element_family == basix.ElementFamily.P
    if not (lagrange and element.basix_element.interpolation_is_identity):
        raise _refusal(f"{element} is not a Lagrange element. Interpolate the function yourself")
    return [function]


def _component_pairs(old: fem.Function, new: fem.Function) -> list[tuple[Any, Any]]:
    sources, targets = _components(old), _components(new)
    if len(sources) != len(targets):
        raise _refusal("only one of the two is a symmetric tensor")
    return list(zip(sources, targets, strict=True))


def _across_meshes(function: fem.Function, result: fem.Function) -> None:
    pairs = _component_pairs(function, result)
    source, target = _Cells(function.function_space.mesh), _Cells(result.function_space.mesh)
    # The loop below shows that the source covers the target; a sample shows the converse.
    sample = np.arange(0, len(source.nodes), len(source.nodes) // 2000 + 1)
    target.probe(source.centres[sample], source.centres[sample], source.sizes[sample], [])
    for element in dict.fromkeys(new.ufl_element() for _, new in pairs):
        olds, news = zip(*(pair for pair in pairs if pair[1].ufl_element() == element), strict=True)
        dofmaps = [new.function_space.dofmap.list for new in news]
        # One of its cells for each dof.
        places = np.full(len(result.x.array), -1)
        places[dofmaps[0].ravel()] = np.arange(dofmaps[0].size)
        places = places[places >= 0]
        # Where the source jumps, take the side on which the target's cell lies.
        nudge = 1e-4 * any(old.ufl_element().discontinuous for old in olds)
        for start in range(0, target.comm.allreduce(len(places), op=MPI.MAX), BATCH):
            cells, columns = np.divmod(places[start : start + BATCH], element.dim)
            reference = element.basix_element.points[columns]
            points = target.push(cells, reference)
            anchors = target.push(cells, reference + nudge * (target.middle - reference))
            values = source.probe(points, anchors, target.sizes[cells], list(olds))
            for dofmap, column in zip(dofmaps, values.T, strict=True):
                result.x.array[dofmap[cells, columns]] = column


class _Cells:
    """Finds points in a mesh.

    DOLFINx's own search has absolute tolerances, takes a curved cell for its convex hull, and
    raises on a single rank if a point lies too far outside one.
    """

    def __init__(self, mesh: Mesh) -> None:
        self.mesh, self.comm, self.nodes = mesh, mesh.comm, cell_nodes(mesh)
        self.x = node_coordinates(mesh)
        self.element = mesh.ufl_domain().ufl_coordinate_element().basix_element
        vertices = basix.geometry(self.element.cell_type)
        self.middle, self.simplex = vertices.mean(axis=0), len(vertices) == mesh.topology.dim + 1
        self.centres = sum(self.x[column] for column in self.nodes.T) / self.nodes.shape[1]
        self.sizes = mesh.h(mesh.topology.dim, np.arange(len(self.nodes), dtype=np.int32))
        reach = GAP * self.sizes.max(initial=0)
        box = self.x.min(0, initial=np.inf) - reach, self.x.max(0, initial=-np.inf) + reach
        self.boxes = self.comm.allgather(box)

    def push(self, cells: NDArray, reference: NDArray) -> NDArray:
        weights = _basis(self.element, reference)[0]
        return np.einsum("pn,png->pg", weights, self.x[self.nodes[cells]])

    def probe(self, points: NDArray, anchors: NDArray, sizes: NDArray, functions: list) -> NDArray:
        """The functions at the points, from the cells nearest to the anchors. Collective.

        `sizes` are the diameters of the cells that the points come from.
        """
        # For each point: its distance from the best cell so far, that cell's size, the values.
        best = np.zeros((len(points), 2 + len(functions)))
        best[:, 0] = np.inf
        rounding = 1e-12 * sizes + 8 * np.finfo(float).eps * np.abs(anchors).max(axis=1)
        enough = rounding if functions else GAP * sizes
        counts = 4 ** np.arange(self.middle.size + 1)
        for candidates in (*map(self._nearest, counts), self._boxed):
            pending = np.flatnonzero(best[:, 0] > enough)
            spots, slack = anchors[pending], GAP * sizes[pending, None]
            masks = (
                ((spots >= low - slack) & (spots <= up + slack)).all(1) for low, up in self.boxes
            )
            sent = [pending[chosen] for chosen in masks]
            asked = self.comm.alltoall([(points[rows], anchors[rows]) for rows in sent])
            answers = [self._answer(at, near, candidates, functions) for at, near in asked]
            for rows, answer in zip(sent, self.comm.alltoall(answers), strict=True):
                better = answer[:, 0] < best[rows, 0]
                best[rows[better]] = answer[better]
        with shared_errors(self.comm):
            outside = points[best[:, 0] > GAP * np.maximum(sizes, best[:, 1])]
            if len(outside):
                place = ", ".join(f"{coordinate:.6g}" for coordinate in outside[0])
                raise _refusal(
                    f"the meshes do not cover the same domain, as only one of them holds the point "
                    f"({place}). Use a solution on this domain, in the same units"
                )
        return best[:, 2:]

    def _answer(
        self, points: NDArray, anchors: NDArray, candidates: Any, functions: list
    ) -> NDArray:
        answer = np.zeros((len(points), 2 + len(functions)))
        answer[:, 0] = np.inf
        if not len(points):
            return answer
        rows, cells = candidates(anchors)
        reference, distances = np.empty((len(rows), self.middle.size)), np.empty(len(rows))
        for start in range(0, len(rows), BATCH):
            part = slice(start, start + BATCH)
            reference[part], distances[part] = self._pull(cells[part], anchors[rows[part]])
        order = np.lexsort((distances, rows))
        won = order[np.unique(rows[order], return_index=True)[1]]
        rows, cells, reference = rows[won], cells[won], reference[won]
        answer[rows, 0], answer[rows, 1] = distances[won], self.sizes[cells]
        if not np.array_equal(points, anchors):
            reference, _ = self._pull(cells, points[rows])
        # A polynomial of high degree cannot be trusted far beyond its cell.
        inside = self._clamp(reference)
        reference = inside + (reference - inside).clip(-0.5, 0.5)
        for column, function in enumerate(functions, start=2):
            weights = _basis(function.ufl_element().basix_element, reference)[0]
            coefficients = function.x.array[function.function_space.dofmap.list[cells]]
            answer[rows, column] = np.einsum("pn,pn->p", weights, coefficients)
        return answer

    def _nearest(self, count: int) -> Callable[[NDArray], tuple[NDArray, NDArray]]:
        def candidates(points: NDArray) -> tuple[NDArray, NDArray]:
            found = min(count, len(self.nodes))
            _, cells = self._centre_tree.query(points, found)
            return np.arange(len(points)).repeat(found), cells.ravel()

        return candidates

    def _boxed(self, points: NDArray) -> tuple[NDArray, NDArray]:
        """The cells whose boxes hold a point: among stretched cells, centres mislead."""
        padded = np.zeros((len(points), 3), self.mesh.geometry.x.dtype)
        padded[:, : points.shape[1]] = points
        hits = geometry.compute_collisions_points(self._box_tree, padded)
        return np.arange(len(points)).repeat(np.diff(hits.offsets)), hits.array

    @cached_property
    def _centre_tree(self) -> Any:
        from scipy.spatial import KDTree

        return KDTree(self.centres, balanced_tree=False)

    @cached_property
    def _box_tree(self) -> Any:
        return geometry.bb_tree(self.mesh, self.mesh.topology.dim, padding=1e-3 * self.sizes.min())

    def _pull(self, cells: NDArray, points: NDArray) -> tuple[NDArray, NDArray]:
        """Reference coordinates by Gauss-Newton, and each point's distance from its cell."""
        nodes = self.x[self.nodes[cells]] - points[:, None]
        reference = np.tile(self.middle, (len(cells), 1))
        active = np.arange(len(cells))
        for _ in range(1 if self.simplex and self.element.degree == 1 else 20):
            table = _basis(self.element, reference[active], 1).transpose(1, 0, 2) @ nodes[active]
            miss, tangents = table[:, 0, :, None], table[:, 1:]
            jacobian = tangents.transpose(0, 2, 1)
            if jacobian.shape[1] > jacobian.shape[2]:
                jacobian, miss = tangents @ jacobian, tangents @ miss
            # Outside a curved cell the map may fold.
            folded = np.linalg.slogdet(jacobian).sign == 0
            jacobian[folded], miss[folded] = np.eye(self.middle.size), 0
            before, step = reference[active], np.linalg.solve(jacobian, miss)[..., 0]
            reference[active] = (before - step).clip(-1, 2)
            active = active[np.abs(reference[active] - before).max(axis=1) > 1e-10]
            if not len(active):
                break
        weights = _basis(self.element, self._clamp(reference))[0]
        return reference, np.linalg.norm(np.einsum("pn,png->pg", weights, nodes), axis=1)

    def _clamp(self, reference: NDArray) -> NDArray:
        if not self.simplex:
            return reference.clip(0, 1)
        inside = reference.clip(0)
        return inside / inside.sum(axis=1, keepdims=True).clip(1)


def _basis(element: Any, reference: NDArray, derivatives: int = 0) -> NDArray:
    """A scalar Basix element's values, by derivative, point and basis function."""
    return element.tabulate(derivatives, np.ascontiguousarray(reference, element.dtype))[..., 0]
