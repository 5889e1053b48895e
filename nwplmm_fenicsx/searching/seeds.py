"""Turns the user's seeds into vectors: the regions Ω1 and Ω2, expressions, callables, functions.

All functions are collective.
"""

import itertools
from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np
from dolfinx import fem
from petsc4py import PETSc

from nwplmm_fenicsx.domains.local_mesh import locate_in_table
from nwplmm_fenicsx.energies.baseline import THRESHOLDS as BASELINE
from nwplmm_fenicsx.energies.coefficients import Coefficients
from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.expressions.tree import Node
from nwplmm_fenicsx.levels.transfer import transfer
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.parallel import shared_errors
from nwplmm_fenicsx.searching.thresholds import THRESHOLDS
from nwplmm_fenicsx.spaces.components import Component


def source_in_regions(
    functional: FiniteElementFunctional, positive: str | bool | None, negative: str | bool | None
) -> PETSc.Vec:
    """The load vector of a source that is +1 in one region and -1 in the other."""
    dofs, coefficients = functional.dofs, _coefficients(functional)
    # The rules of degree 1 and 2 have the symmetries of every cell type. Higher ones need not.
    quadrature = dofs.quadrature(min(dofs.degree, 2))
    source = np.zeros((1, 1))
    for key, text, sign in (("positive", positive, 1), ("negative", negative, -1)):
        if text is None:
            continue
        region = coefficients.parse(text, key, condition=True)
        width = THRESHOLDS.edge * dofs.diameter
        inside = coefficients.on(region, quadrature, partial(_inside, coefficients, width))
        if region.names and not dofs.comm.allreduce(int(inside.any())):
            low, high = (", ".join(f"{x:.6g}" for x in end[: dofs.axes]) for end in dofs.extent)
            raise InputError(
                f"the region {key} = {text!r} misses the domain, or is smaller than a cell. "
                f"The mesh lies between ({low}) and ({high})."
            )
        source = source + sign * inside
    loads = dofs.zeros()
    for component in _components(functional):
        table = quadrature.table(component.space.ufl_element())
        loads[component.positions] = component.load(quadrature, source, table)
    return dofs.summed(loads)


def default_source(functional: FiniteElementFunctional) -> PETSc.Vec:
    """The load vector of the source +1. It fades at periodic sides, lest u stay constant."""
    dofs, source = functional.dofs, source_in_regions(functional, True, None)
    if dofs.periodic:
        from_centre = dofs.coordinates.T - np.mean(dofs.extent, axis=0)
        periods = from_centre @ np.linalg.pinv(dofs.periodic.lattice)
        source.array_w[:] *= (np.cos(np.pi * periods) ** 2).prod(axis=1)
    return source


def direction_from(functional: FiniteElementFunctional, given: Any) -> PETSc.Vec:
    """The vector of a seed. If u holds a large constant, the seed may include it or not."""
    if not (constant := functional.baseline.value):
        return vector_from(functional, given)
    baseline = functional.baseline_vector()
    if isinstance(given, fem.Function):
        without = vector_from(functional, given)
        return min(without, without + baseline, key=lambda vector: vector.norm())
    seed = _interpolated(functional, given)
    distance = (seed - baseline).norm(PETSc.NormType.INFINITY)
    return seed - baseline if 0 < distance <= BASELINE.within * abs(constant) else seed


def vector_from(functional: FiniteElementFunctional, given: Any) -> PETSc.Vec:
    """Interpolate a function, a callable of x, or an expression for each component.

    A function is taken to have the Dirichlet values. A callable or an expression is a direction.
    """
    dofs = functional.dofs
    if isinstance(given, fem.Function):
        return functional.vector(transfer(given, dofs.space).x.array)
    vector = _interpolated(functional, given)
    if functional.baseline.value and functional.boundary_values is None:
        vector -= functional.baseline_vector()
    return vector


def _interpolated(functional: FiniteElementFunctional, given: Any) -> PETSc.Vec:
    """The values of a callable or of expressions at the free unknowns."""
    dofs = functional.dofs
    if callable(given):
        function = fem.Function(dofs.space)
        with shared_errors(dofs.comm):
            try:
                function.interpolate(given)
            except (TypeError, RuntimeError) as error:
                raise InputError(
                    "a callable seed has to take the points as an array x of shape (3, n), and "
                    "return n values for each component"
                ) from error
        return dofs.vector(function.x.array)
    coefficients, components = _coefficients(functional), _components(functional)
    several = isinstance(given, Sequence) and not isinstance(given, str)
    texts = list(given) if several else [given] * len(components)
    if len(texts) != len(components):
        raise InputError(f"the seed has {len(texts)} components, and u has {len(components)}")
    values = dofs.zeros()
    for component, text in zip(components, texts, strict=True):
        seed = coefficients.parse(text, "seed")
        regional = {}
        if seed.names & coefficients.regional.keys():
            cells, _ = locate_in_table(component.space.dofmap.list, component.points.shape[1])
            regional = coefficients.in_cells(seed, cells)
        values[component.positions] = coefficients.at(seed, component.points, **regional)
    return dofs.vector(values)


def _inside(
    coefficients: Coefficients, width: float, region: Node, points: list[Array], /, **more: Array
) -> Array:
    """The indicator function of a region. It is 0 on the edge, lest rounding break a symmetry."""
    inside = coefficients.at(region, points, **more) == 1
    axes = [k for k, axis in enumerate("xyz") if {"r", axis} & region.names]
    for axis, nudge in itertools.product(axes, (width, -width)) if inside.any() else ():
        moved = [x + nudge if k == axis else x for k, x in enumerate(points)]
        inside &= coefficients.at(region, moved, **more) == 1
    return inside.astype(np.float64)


def _coefficients(functional: FiniteElementFunctional) -> Coefficients:
    return Coefficients(functional.dofs.space.mesh, functional.parameters)


def _components(functional: FiniteElementFunctional) -> list[Component]:
    if not functional.dofs.components:
        raise InputError("regions and expressions need Lagrange elements; give a function as seed")
    return functional.dofs.components
