"""Rediscretizes a problem: writes its model again for another mesh or another degree."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags, meshtags
from ufl.corealg.traversal import traverse_unique_terminals

from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.energies.models import EquationModel, FormModel, Model
from nwplmm_fenicsx.levels.form_rewriting import quadrature_degree, with_degrees
from nwplmm_fenicsx.levels.parent_cells import ParentCellMap
from nwplmm_fenicsx.levels.transfer import is_lagrange
from nwplmm_fenicsx.problem.settings import usual_quadrature
from nwplmm_fenicsx.spaces.boundary_conditions import dirichlet_conditions, with_values


def rediscretized(
    model: Model,
    functional: FiniteElementFunctional,
    domain: Domain,
    parents: ParentCellMap,
    degree: int,
) -> Model:
    """Write a model on a refined domain, with at least the default quadrature. Collective."""
    min_rule = usual_quadrature(degree)
    if isinstance(model, EquationModel):
        rule = max(model.discretization.quadrature_degree or 0, min_rule)
        return model.discretized(domain, degree, rule)
    element = with_degrees(model.u.ufl_element(), lambda own: own + degree - functional.dofs.degree)
    space = fem.functionspace(domain.mesh, element)
    facets = [parents.facets(each) for each in functional.dirichlet_facets() or ()]
    values = None
    if functional.boundary_values is not None:
        lifting = functional.function(functional.dofs.vector(functional.dofs.zeros()))
        values = parents.prolong(lifting, space)
    conditions = with_values(dirichlet_conditions(space, facets), values)
    return with_space(model, domain, space, conditions, parents, min_rule)


def has_mesh_data(model: Model) -> bool:
    """Whether a UFL energy has functions or marked regions, which a coarser mesh cannot hold."""
    return isinstance(model, FormModel) and any(
        set(form.coefficients()) - {model.u}
        or any(integral.subdomain_id() != "everywhere" for integral in form.integrals())
        for form in replace(model, measures={}).forms()
    )


def why_tied_to_mesh(model: Model) -> str | None:
    """The reason why a UFL energy cannot be rediscretized, or None if it can."""
    if not isinstance(model, FormModel):
        return None
    domain = model.where.mesh.ufl_domain()
    for form in model.forms():
        for each in form.coefficients():
            if each.function_space.mesh.ufl_domain() is not domain or not is_lagrange(each):
                return f"its function {each.name!r} is not one of Lagrange's on the mesh of u"
        for integral in form.integrals():
            if integral.integral_type() not in ("cell", "exterior_facet"):
                return f"it has an integral of the kind {integral.integral_type()}"
            if not isinstance(integral.subdomain_data(), MeshTags | None):
                return "it marks a region otherwise than by MeshTags"
    return None


def with_space(
    model: FormModel,
    domain: Domain,
    space: fem.FunctionSpace,
    bcs: Sequence[fem.DirichletBC],
    parents: ParentCellMap | None = None,
    min_rule: int | None = None,
) -> FormModel:
    """Write all forms of a model with their unknown in another space. Collective.

    With `parents`, the forms' functions and mesh tags are prolonged to the new mesh. Without
    them, a model that `has_mesh_data` must stay on its mesh. With `min_rule`, each integral gets a
    quadrature rule of at least this degree.
    """
    mesh, new_tags = space.mesh, dict[int, MeshTags]()
    new: dict[Any, Any] = {model.u: fem.Function(space)}

    def add_terminal(old: Any) -> None:
        if old in new:
            return
        if isinstance(old, fem.Function) and parents:
            new[old] = parents.prolong(old, fem.functionspace(mesh, old.ufl_element()))
        elif isinstance(old, fem.Constant):
            new[old] = fem.Constant(mesh, old.value.copy())
        elif isinstance(old, ufl.classes.GeometricQuantity):
            new[old] = type(old)(mesh.ufl_domain())
        elif isinstance(old, ufl.Argument):
            new[old] = ufl.Argument(space, old.number())

    def new_integral(old: ufl.Integral) -> ufl.Integral:
        for terminal in traverse_unique_terminals(old.integrand()):
            add_terminal(terminal)
        metadata, tags = dict(old.metadata()), old.subdomain_data()
        if min_rule is not None:
            # FFCx's own choice grows far beyond need with the degree and on curved cells.
            given = quadrature_degree(old) if "quadrature_degree" in metadata else 0
            metadata = {"quadrature_degree": max(given, min_rule)}
        # DOLFINx requires the integrals of a form to share one object of tags.
        if parents and tags is not None and id(tags) not in new_tags:
            new_tags[id(tags)] = _inherited_tags(tags, parents)
        return old.reconstruct(
            integrand=ufl.replace(old.integrand(), new),
            domain=mesh.ufl_domain(),
            metadata=metadata,
            subdomain_data=new_tags.get(id(tags), tags),
        )

    def new_form(old: ufl.Form) -> ufl.Form:
        return ufl.Form([new_integral(each) for each in old.integrals()])

    add_terminal(model.varying)
    return replace(
        model,
        energy=new_form(model.energy),
        u=new[model.u],
        bcs=bcs,
        inner_product=None if model.inner_product is None else new_form(model.inner_product),
        where=domain,
        varying=new.get(model.varying),
        measures={name: new_form(form) for name, form in model.measures.items()},
    )


def _inherited_tags(tags: MeshTags, parents: ParentCellMap) -> MeshTags:
    """Give each new cell or facet the tag of its parent. Collective."""
    children = parents.facets if tags.dim < parents.old.topology.dim else parents.cells
    parts = [np.zeros((2, 0), np.int32)]
    for value in np.unique(np.concatenate(parents.old.comm.allgather(np.unique(tags.values)))):
        found = children(tags.find(value))
        parts.append(np.array([found, np.full(len(found), value)], np.int32))
    listed = np.concatenate(parts, axis=1)
    return meshtags(parents.new, tags.dim, *listed[:, np.argsort(listed[0])].copy())
