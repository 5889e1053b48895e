"""Models: the definitions of problems, from which functionals are built.

A model holds the domain, the discretization, and an equation or a UFL energy. It is the internal
object behind a `Problem` or a `VariationalProblem`. Making a model assembles nothing, so models are
the cheap way to pose a problem on another mesh, or for another value of its parameter.
"""

import hashlib
from collections.abc import Callable, Mapping
from dataclasses import asdict, replace
from typing import Any

from mpi4py import MPI

import ufl

from nwplmm_fenicsx.domains.domain import Domain, Source
from nwplmm_fenicsx.energies.baseline import NO_BASELINE, Baseline
from nwplmm_fenicsx.energies.equations.semilinear import SemilinearFunctional
from nwplmm_fenicsx.energies.forms.form_baseline import baseline_of_form
from nwplmm_fenicsx.energies.forms.form_definition import FormDefinition
from nwplmm_fenicsx.energies.forms.form_functional import FormFunctional
from nwplmm_fenicsx.energies.shift_fitting import Centre, ShiftFitter, needed_shift
from nwplmm_fenicsx.expressions.ufl_text import energy_text
from nwplmm_fenicsx.parallel import on_root
from nwplmm_fenicsx.problem.settings import Discretization, Equation
from nwplmm_fenicsx.timing import phase

type Model = EquationModel | FormModel


class EquationModel:
    """An equation on a domain. Its mesh and functional are made when first needed, and kept."""

    def __init__(
        self,
        where: Source | Domain,
        equation: Equation,
        discretization: Discretization,
        comm: MPI.Comm,
        varying: str | None = None,
        centre: Centre = (),
    ) -> None:
        """`varying` names the parameter of a trace. The inner product is fitted to u = `centre`."""
        self.varying, self.centre = varying, centre
        self.equation, self.discretization, self.comm = equation, discretization, comm
        self.source = None if isinstance(where, Domain) else where
        self._domain = where if isinstance(where, Domain) else None
        self._functional: SemilinearFunctional | None = None
        # Along a branch the constant in u may change. With None, the functional looks for it.
        self._baseline: Baseline | None = NO_BASELINE if varying else None

    def domain(self, stored: Callable[[], Domain | None] = lambda: None) -> Domain:
        """Return the domain. `stored` may offer its mesh, which saves making it. Collective."""
        if self._domain is None:
            assert self.source is not None
            with phase("mesh"):
                self._domain = self._made(self.source, stored)
        return self._domain

    def _made(self, source: Source, stored: Callable[[], Domain | None]) -> Domain:
        # A stored mesh has neither periods nor regions.
        regional = any(isinstance(each, Mapping) for each in self.equation.parameters.values())
        plain = not (regional or source.given.get("periodic"))
        offered = stored() if source.is_generated and plain else None
        # A stored mesh has lost its parents, so one that can be made again is better.
        if offered is None or source.has_parent:
            built = source.build(self.comm, self.discretization.degree)
            if offered is None or built.has_the_mesh_of(offered):
                return built
        return replace(offered, surfaces=source.surfaces(self.comm))

    def functional(self) -> SemilinearFunctional:
        """Return the discrete energy. Collective."""
        if self._functional is None:
            degrees = self.discretization.degree, self.discretization.quadrature
            self._functional = SemilinearFunctional(
                self.domain(), self.equation, *degrees, self.varying, self._baseline, *self.centre
            )
            self._baseline = self._functional.baseline
        return self._functional

    def at(self, value: float, centre: Centre = (), varying: str | None = None) -> "EquationModel":
        """Return the model for another value of the parameter, on the same mesh."""
        name, where = varying or self.varying, self._domain or self.source
        assert name is not None and where is not None
        equation = replace(self.equation, parameters={**self.equation.parameters, name: value})
        other = EquationModel(where, equation, self.discretization, self.comm, name, centre)
        other.source = self.source
        return other

    def discretized(self, domain: Domain, degree: int, rule: int) -> "EquationModel":
        """Return the model on another mesh, with another degree and quadrature degree."""
        discretization = replace(self.discretization, degree=degree, quadrature_degree=rule)
        other = EquationModel(
            domain, self.equation, discretization, self.comm, self.varying, self.centre
        )
        other._baseline = self._baseline  # so that a vector means the same on all levels
        return other

    def on(self, comm: MPI.Comm) -> "EquationModel | None":
        """Return the model on other ranks, or None if its mesh cannot be made again."""
        if self.source is None:
            return None
        return EquationModel(self.source, self.equation, self.discretization, comm)

    def describe(self) -> dict[str, Any]:
        """Return the tables of a problem file that poses this problem. Collective."""
        equation = {key: value for key, value in asdict(self.equation).items() if value is not None}
        measures = equation.pop("measures")
        return {
            "domain": on_root(self.comm, self.source.describe) if self.source else {},
            "parameters": equation.pop("parameters"),
            "equation": equation,
            **({"measures": measures} if measures else {}),
            "discretization": {
                "degree": self.discretization.degree,
                "quadrature_degree": self.discretization.quadrature,
                **self.discretization.adaptivity(),
            },
        }


class FormModel(FormDefinition):
    """A UFL energy. Each functional reads the forms' other functions and constants anew."""

    @property
    def comm(self) -> MPI.Comm:
        return self.u.function_space.mesh.comm

    def domain(self, stored: Callable[[], Domain | None] = lambda: None) -> Domain:
        """Return the domain."""
        return self.where

    def functional(self) -> FormFunctional:
        """Build the discrete energy. Collective."""
        if self.varying is not None:  # along a branch the constant in u may change
            return FormFunctional(self, NO_BASELINE)
        baseline = baseline_of_form(self.energy, self.u, self.bcs)

        def centred_at(centre: Centre) -> FormFunctional:
            other = FormFunctional(model := replace(self, shift=0.0, centre=centre), baseline)
            shift = needed_shift(other)
            return FormFunctional(replace(model, shift=shift), baseline) if shift else other

        functional = FormFunctional(self, baseline)
        functional.shift_fitter = ShiftFitter(centred_at) if self.inner_product is None else None
        return functional

    def forms(self) -> list[ufl.Form]:
        """Return the energy, the user's inner product if there is one, and the measures."""
        product = [] if self.inner_product is None else [self.inner_product]
        return [self.energy, *product, *self.measures.values()]

    def on(self, comm: MPI.Comm) -> None:
        """Return None, since UFL forms are tied to their mesh and cannot move to other ranks."""

    def describe(self) -> dict[str, Any]:
        """Return what tells two UFL problems apart. A resumed run also checks its solutions."""
        tables = {
            "discretization": self.discretization.adaptivity(),
            "energy": _identity(self.energy)
            | {"element": str(self.u.function_space.ufl_element())}
            | {"text": energy_text(self.energy, self.u)},
            "measures": {name: _identity(form) for name, form in self.measures.items()},
        }
        return {name: table for name, table in tables.items() if table}


def _identity(form: ufl.Form) -> dict[str, Any]:
    return {
        "signature": hashlib.sha256(form.signature().encode()).hexdigest()[:16],
        "constants": [constant.value.tolist() for constant in form.constants()],
    }
