"""Interpolates a function in another degree, or on any other mesh of the same domain."""

from typing import Any

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem

from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.spaces.cells import BATCH, Cells, node_coordinates

SAMPLE_CELLS = 2000  # about so many cells of the old mesh are checked to lie within the new mesh
INWARD = 1e-4  # where the function jumps, a node takes the value from this far inside its own cell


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
        for old, new in component_pairs(function, result):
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


def is_lagrange(function: fem.Function) -> bool:
    """Whether all coefficients of a function are values at points."""
    elements = [part.ufl_element() for part in _components(function)]
    return all(
        not element.is_quadrature
        and element.element_family == basix.ElementFamily.P
        and element.basix_element.interpolation_is_identity
        for element in elements
    )


def _components(function: fem.Function) -> list[fem.Function]:
    """Split a function into views of its scalar components."""
    if count := function.function_space.num_sub_spaces:
        return [part for index in range(count) for part in _components(function.sub(index))]
    return [function]


def component_pairs(old: fem.Function, new: fem.Function) -> list[tuple[Any, Any]]:
    """Pair the scalar components of two Lagrange functions, or raise an `InputError`."""
    for each in (old, new):
        if not is_lagrange(each):
            why = f"{each.ufl_element()} is not a Lagrange element"
            raise _refusal(f"{why}. Interpolate the function yourself")
    sources, targets = _components(old), _components(new)
    if len(sources) != len(targets):
        raise _refusal("only one of the two is a symmetric tensor")
    return list(zip(sources, targets, strict=True))


def _across_meshes(function: fem.Function, result: fem.Function) -> None:
    """Fill `result` with the function's values, by locating its nodes in the other mesh."""
    pairs = component_pairs(function, result)
    source, target = Cells(function.function_space.mesh), Cells(result.function_space.mesh)
    # The loop below shows that the source covers the target; a sample shows the converse.
    sample = np.arange(0, len(source.nodes), len(source.nodes) // SAMPLE_CELLS + 1)
    target.probe(source.centres[sample], source.centres[sample], source.sizes[sample], [])
    for element in dict.fromkeys(new.ufl_element() for _, new in pairs):
        olds, news = zip(*(pair for pair in pairs if pair[1].ufl_element() == element), strict=True)
        dofmaps = [new.function_space.dofmap.list for new in news]
        # Each unknown is evaluated in one of its cells.
        places = np.full(len(result.x.array), -1)
        places[dofmaps[0].ravel()] = np.arange(dofmaps[0].size)
        places = places[places >= 0]
        inward = INWARD * any(old.ufl_element().discontinuous for old in olds)
        for start in range(0, target.comm.allreduce(len(places), op=MPI.MAX), BATCH):
            cells, columns = np.divmod(places[start : start + BATCH], element.dim)
            reference = element.basix_element.points[columns]
            points = target.push(cells, reference)
            anchors = target.push(cells, reference + inward * (target.middle - reference))
            values = source.probe(points, anchors, target.sizes[cells], list(olds))
            for dofmap, column in zip(dofmaps, values.T, strict=True):
                result.x.array[dofmap[cells, columns]] = column
