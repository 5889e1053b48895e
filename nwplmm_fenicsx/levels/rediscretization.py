"""Poses a problem again, on a finer mesh or with another degree."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import MeshTags, meshtags

from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.energies.functional import FiniteElementFunctional
from nwplmm_fenicsx.energies.models import EquationModel, FormModel, Model
from nwplmm_fenicsx.levels.form_rewriting import raised, rule_of
from nwplmm_fenicsx.levels.parent_cells import ParentCellMap
from nwplmm_fenicsx.levels.transfer import is_lagrange
from nwplmm_fenicsx.problem.settings import usual_quadrature
from nwplmm_fenicsx.spaces.boundary_conditions import dirichlet_conditions, with_values


def posed(
    model: Model,
    functional: FiniteElementFunctional,
    domain: Domain,
    link: ParentCellMap,
    degree: int,
) -> Model:
    """The model on the link's new mesh, under no coarser a rule than is usual. Collective."""
    least = usual_quadrature(degree)
    if isinstance(model, EquationModel):
        rule = max(model.discretization.quadrature_degree or 0, least)
        return model.discretized(domain, degree, rule)
    element = raised(model.u.ufl_element(), degree - functional.dofs.degree)
    u = fem.Function(fem.functionspace(link.new, element))
    facets = [link.facets(each) for each in functional.dirichlet_facets() or ()]
    values = None
    if functional.boundary_values is not None:
        lift = functional.function(functional.dofs.vector(functional.dofs.zeros()))
        values = link.function(lift, u.function_space)
    conditions = with_values(dirichlet_conditions(u.function_space, facets), values)
    return _Mover(model, u, link, least).model(domain, conditions)


def on_coarser_space(
    model: FormModel,
    domain: Domain,
    space: fem.FunctionSpace,
    conditions: Sequence[fem.DirichletBC],
) -> FormModel:
    """The space lies on the model's own mesh if the model `holds_data`."""
    return _Mover(replace(model, measures={}), fem.Function(space), None, None).model(
        domain, conditions
    )


def holds_data(model: Model) -> bool:
    """Whether a UFL energy has functions or marked regions, which a coarser mesh cannot hold."""
    if not isinstance(model, FormModel):
        return False
    forms = replace(model, measures={}).forms()
    return any(
        set(form.coefficients()) - {model.u}
        or any(integral.subdomain_id() != "everywhere" for integral in form.integrals())
        for form in forms
    )


def what_cannot_move(model: Model) -> str | None:
    """The part of a UFL energy that cannot be posed on another mesh, if there is one."""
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


class _Mover:
    """Writes a model in another unknown. Its functions and marked regions go along the link."""

    def __init__(
        self, model: FormModel, u: fem.Function, link: ParentCellMap | None, least_rule: int | None
    ) -> None:
        self._model, self._u, self._link, self._least_rule = model, u, link, least_rule
        self._known: dict[Any, Any] = {model.u: u}
        self._tags: dict[int, MeshTags] = {}

    def model(self, domain: Domain, conditions: Sequence[fem.DirichletBC]) -> FormModel:
        product, varying = self._model.inner_product, self._model.varying
        if varying is not None:
            self._known[varying] = self._terminal(varying)
        return replace(
            self._model,
            energy=self._form(self._model.energy),
            u=self._u,
            bcs=conditions,
            inner_product=None if product is None else self._form(product),
            where=domain,
            varying=self._known.get(varying),
            measures={name: self._form(form) for name, form in self._model.measures.items()},
        )

    def _form(self, form: ufl.Form) -> ufl.Form:
        integrals = []
        for integral in form.integrals():
            for terminal in ufl.corealg.traversal.traverse_unique_terminals(integral.integrand()):
                if terminal not in self._known and (new := self._terminal(terminal)) is not None:
                    self._known[terminal] = new
            integrals.append(
                integral.reconstruct(
                    integrand=ufl.replace(integral.integrand(), self._known),
                    domain=self._u.function_space.mesh.ufl_domain(),
                    metadata=self._metadata(integral),
                    subdomain_data=self._moved_tags(integral.subdomain_data()),
                )
            )
        return ufl.Form(integrals)

    def _metadata(self, integral: ufl.Integral) -> dict[str, Any]:
        if self._least_rule is None:
            return dict(integral.metadata())
        # FFCx's own choice grows far beyond need with the degree and on curved cells.
        given = rule_of(integral) if "quadrature_degree" in integral.metadata() else 0
        return {"quadrature_degree": max(given, self._least_rule)}

    def _terminal(self, terminal: Any) -> Any:
        mesh = self._u.function_space.mesh
        if isinstance(terminal, fem.Function) and self._link:
            return self._link.function(terminal, fem.functionspace(mesh, terminal.ufl_element()))
        if isinstance(terminal, fem.Constant):
            return fem.Constant(mesh, terminal.value.copy())
        if isinstance(terminal, ufl.classes.GeometricQuantity):
            return type(terminal)(mesh.ufl_domain())
        if isinstance(terminal, ufl.Argument):
            return ufl.Argument(self._u.function_space, terminal.number())
        return None

    def _moved_tags(self, tags: MeshTags | None) -> MeshTags | None:
        if tags is None or self._link is None:
            return tags
        if id(tags) in self._tags:
            return self._tags[id(tags)]
        link, parts = self._link, [np.zeros((2, 0), np.int32)]
        for value in np.unique(np.concatenate(link.old.comm.allgather(np.unique(tags.values)))):
            inherited = link.facets if tags.dim < link.old.topology.dim else link.cells
            found = inherited(tags.find(value))
            parts.append(np.array([found, np.full(len(found), value)], np.int32))
        listed = np.concatenate(parts, axis=1)
        self._tags[id(tags)] = meshtags(
            link.new, tags.dim, *listed[:, np.argsort(listed[0])].copy()
        )
        return self._tags[id(tags)]
