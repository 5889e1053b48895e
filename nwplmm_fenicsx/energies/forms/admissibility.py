"""Refuses the UFL energies that the method cannot solve, before anything is compiled."""

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem

from nwplmm_fenicsx.energies.forms.densities import Densities
from nwplmm_fenicsx.energies.forms.ellipticity import find_failure
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.expressions.algebra import add
from nwplmm_fenicsx.expressions.calculus import derivative
from nwplmm_fenicsx.expressions.from_ufl import Untranslatable
from nwplmm_fenicsx.expressions.tree import Node

INFINITE_INDEX = (
    "Every solution then has an infinite Morse index, and the method finds only those of a finite "
    "one."
)


def require_admissible(energy: ufl.Form, u: fem.Function) -> None:
    """Raise an `InputError` that names the cause if the energy cannot be solved. Collective."""
    _require_doubles(energy, u)
    try:
        densities = Densities(energy, u)
    except (Untranslatable, RecursionError):  # an unreadable energy cannot be checked
        return
    _require_conforming(densities)
    # A single unknown number, as for an integral constraint, adds at most 1 to the index.
    fields = [k for k, each in enumerate(densities.elements) if not getattr(each, "is_real", False)]
    _require_no_multiplier(densities, fields)
    _require_elliptic(densities, fields)


def _require_doubles(energy: ufl.Form, u: fem.Function) -> None:
    """Refuse data that are not float64, since compiled code would read beyond their ends."""
    functions = (each for each in energy.coefficients() if isinstance(each, fem.Function))
    constants = (each for each in energy.constants() if isinstance(each, fem.Constant))
    arrays = {
        "the mesh": u.function_space.mesh.geometry.x,
        **{f"the function {each.name!r}": each.x.array for each in functions},
        **{f"the constant {each.value}": each.value for each in constants},
    }
    for owner, array in arrays.items():
        if array.dtype != np.float64:
            raise InputError(f"{owner} has the type {array.dtype}. Make it with numpy.float64.")


def _require_conforming(densities: Densities) -> None:
    """Refuse second derivatives of Lagrange functions, unless the facets penalize the kinks.

    The gradient of a Lagrange function jumps between cells, which a sum over the cells ignores.
    """
    for component, order in sorted(densities.orders(densities.cells).items()):
        element = densities.elements[component]
        if order < 2 or not _has_kinks(element):
            continue
        derivatives = "second derivatives" if order == 2 else f"derivatives of order {order}"
        fault = f"the energy has {derivatives} of {densities.describe(component)}"
        penalized = _nonlinear_orders(densities, densities.inner_facets, component)
        if not penalized.issuperset(range(1, order)):
            raise InputError(
                f"{fault}, but no terms on inner facets that penalize the jumps of its lower "
                "derivatives. Lagrange elements have kinks there, which would cost nothing, so the "
                "energy would be wrong on every mesh. Add the dS terms of a C0 interior penalty "
                f"method, on degree {order} or more, or use another element, whose derivatives are "
                "continuous."
            )
        if element.embedded_superdegree < order:
            raise InputError(
                f"{fault}, which elements of degree {element.embedded_superdegree} cannot "
                f"represent. Use degree {order} or more."
            )


def _has_kinks(element: Any) -> bool:
    """Whether an element is a Lagrange element, or another whose derivatives may jump."""
    family = element.element_family
    merely_continuous = element.sobolev_space == ufl.H1 and family != basix.ElementFamily.Hermite
    return bool(merely_continuous or family == basix.ElementFamily.P)


def _require_no_multiplier(densities: Densities, fields: list[int]) -> None:
    """Refuse a field that enters the energy linearly and is coupled to another field."""
    facets = add(densities.boundary, densities.inner_facets)
    whole = add(densities.cells, facets) if densities.mesh.topology.dim > 1 else densities.cells
    for component in fields if len(fields) > 1 else ():
        coupled = _coupled_to(densities, whole, component)
        if component not in coupled and (others := sorted(coupled.intersection(fields))):
            raise InputError(
                f"the energy is linear in {densities.describe(component)}, which thus acts on "
                f"{densities.describe(*others)} as a Lagrange multiplier, like a pressure or a "
                f"field of a mixed or Hamiltonian form. {INFINITE_INDEX} Eliminate it: use the "
                "primal or the dual energy, or a penalty in place of the constraint, such as "
                "k/2 (det F - 1)² with a large k."
            )


def _require_elliptic(densities: Densities, fields: list[int]) -> None:
    """Refuse an energy that ever shorter waves would lower. Collective."""
    mesh, orders = densities.mesh, densities.orders(densities.cells)

    def is_judged_in_cells(component: int) -> bool:
        element = densities.elements[component]
        # On a surface, such an element has fewer independent components than entries.
        if mesh.geometry.dim > mesh.topology.dim and element.map_type != basix.MapType.identity:
            return False
        # Finite volumes have their stiffness on the facets.
        stiff_facets = _nonlinear_orders(densities, densities.inner_facets, component)
        return component in orders and (orders[component] > 0 or not stiff_facets)

    components = list(filter(is_judged_in_cells, fields))
    failures = mesh.comm.allgather(find_failure(densities, components) if components else None)
    if not (failure := next(filter(None, failures), None)):
        return
    (first, *others), point = failure
    names = densities.describe(first, *others)
    if not others and any(_nonlinear_orders(densities, densities.cells, first)):
        cause = f"the stiffness of {names} is negative"
        remedy = "Check the sign of its gradient term, and of the whole energy."
    elif others:
        cause = f"the coupling of {names} leaves a combination of them no positive stiffness"
        remedy = "Give each field a gradient term that outweighs the coupling."
    else:
        cause = f"the energy is concave in {names}, which has no stiffness of its own"
        remedy = "Add the square of its gradient, or check the sign."
    if len(fields) > 1:
        remedy += " A field in which the energy is meant to be a maximum has to be eliminated."
    place = ", ".join(f"{each:.3g}" for each in point)
    raise InputError(
        f"{cause}, for example near ({place}), so that ever shorter waves lower the energy. "
        f"{INFINITE_INDEX} {remedy}"
    )


def _coupled_to(densities: Densities, density: Node, component: int) -> set[int]:
    """Return the components on which a density's derivatives by this component depend."""
    own = (k for k, each in densities.variables_in(density).items() if each.component == component)
    return {other for key in own for other in densities.orders(derivative(density, key))}


def _nonlinear_orders(densities: Densities, density: Node, component: int) -> set[int]:
    """Return the orders of a component's derivatives in which a density is not linear."""
    variables = densities.variables_in(density).items()
    orders = {key: len(each.axes) for key, each in variables if each.component == component}
    return {k for key, k in orders.items() if k in map(orders.get, derivative(density, key).names)}
