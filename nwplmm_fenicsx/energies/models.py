"""A problem as the package sees it: what lies behind `Problem` and `VariationalProblem`."""

import hashlib
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from nwplmm_fenicsx.domains.domain import Domain, Source
from nwplmm_fenicsx.energies.equations.semilinear import SemilinearFunctional
from nwplmm_fenicsx.energies.forms.definiteness import needed_shift
from nwplmm_fenicsx.energies.forms.form_baseline import baseline_of_form
from nwplmm_fenicsx.energies.forms.form_functional import FormFunctional
from nwplmm_fenicsx.energies.functional import Centre as Centre
from nwplmm_fenicsx.energies.lifting import NO_BASELINE, Baseline
from nwplmm_fenicsx.expressions.ufl_text import written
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
        """Its functional can `set_parameter` the parameter that is `varying`."""
        self.varying, self.centre = varying, centre
        self.equation, self.discretization, self.comm = equation, discretization, comm
        self.source = None if isinstance(where, Domain) else where
        self._domain = where if isinstance(where, Domain) else None
        self._functional: SemilinearFunctional | None = None
        # Along a branch the constant in u may change. None leaves it to the functional.
        self._baseline: Baseline | None = NO_BASELINE if varying else None

    def domain(self, stored: Callable[[], Domain | None] = lambda: None) -> Domain:
        """`stored` may offer the mesh, so that it need not be made. Collective."""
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
        if offered is None or source.is_nested:
            built = source.build(self.comm, self.discretization.degree)
            if offered is None or built.has_the_mesh_of(offered):
                return built
        return replace(offered, surfaces=source.surfaces(self.comm))

    def functional(self) -> SemilinearFunctional:
        """Collective."""
        if self._functional is None:
            degrees = self.discretization.degree, self.discretization.quadrature
            self._functional = SemilinearFunctional(
                self.domain(), self.equation, *degrees, self.varying, self._baseline, *self.centre
            )
            self._baseline = self._functional.baseline
        return self._functional

    def at(self, value: float, centre: Centre = (), varying: str | None = None) -> "EquationModel":
        """The same problem on the same mesh, with a value for the parameter that varies."""
        name, where = varying or self.varying, self._domain or self.source
        assert name is not None and where is not None
        equation = replace(self.equation, parameters={**self.equation.parameters, name: value})
        other = EquationModel(where, equation, self.discretization, self.comm, name, centre)
        other.source = self.source
        return other

    def discretized(self, domain: Domain, degree: int, rule: int) -> "EquationModel":
        """The same problem on another mesh, with another degree and quadrature rule."""
        discretization = replace(self.discretization, degree=degree, quadrature_degree=rule)
        other = EquationModel(
            domain, self.equation, discretization, self.comm, self.varying, self.centre
        )
        other._baseline = self._baseline  # so that a vector means the same on all levels
        return other

    def on(self, comm: MPI.Comm) -> "EquationModel | None":
        """The same problem on other ranks; None if its mesh cannot be made again."""
        if self.source is None:
            return None
        return EquationModel(self.source, self.equation, self.discretization, comm)

    def describe(self) -> dict[str, Any]:
        """The tables of a problem file. Collective."""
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
                **self.discretization.goal(),
            },
        }


@dataclass(frozen=True, eq=False)
class FormModel:
    """A UFL energy. Each functional reads the forms' other functions and constants anew."""

    energy: ufl.Form
    u: fem.Function
    bcs: Sequence[fem.DirichletBC]
    inner_product: ufl.Form | None
    where: Domain
    discretization: Discretization
    """Only its `goal` counts: the forms have their own degrees."""
    measures: Mapping[str, ufl.Form]
    shift: float = 0.0
    """The multiple of L²'s inner product that makes the default one positive definite."""
    varying: fem.Constant | None = None
    centre: Centre = ()

    @property
    def comm(self) -> MPI.Comm:
        return self.u.function_space.mesh.comm

    def domain(self, stored: Callable[[], Domain | None] = lambda: None) -> Domain:
        return self.where

    def functional(self) -> FormFunctional:
        """Collective."""
        fixed = self.varying is None  # along a branch the constant in u may change
        baseline = baseline_of_form(self.energy, self.u, self.bcs) if fixed else NO_BASELINE
        functional = self._about(baseline, self.shift, self.centre)

        def centred_at(centre: Centre) -> FormFunctional:
            shift = needed_shift(other := self._about(baseline, 0.0, centre))
            return self._about(baseline, shift, centre) if shift else other

        functional.centred_at = centred_at if self.inner_product is None else None
        return functional

    def _about(self, baseline: Baseline, shift: float, centre: Centre) -> FormFunctional:
        energy, measures = self.energy, self.measures
        if baseline.value:
            constant = fem.Constant(self.where.mesh, np.reshape(baseline.values, self.u.ufl_shape))
            whole = {self.u: self.u + constant}
            energy = ufl.replace(energy, whole)
            measures = {name: ufl.replace(form, whole) for name, form in measures.items()}
        functional = FormFunctional(
            energy,
            self.u,
            self.bcs,
            self.inner_product,
            measures,
            self.where,
            shift,
            self.varying,
            centre,
        )
        functional.baseline = baseline
        return functional

    def at(self, value: float, centre: Centre = ()) -> "FormModel":
        """This sets the `varying` constant itself, for all the models that share it."""
        assert self.varying is not None
        self.varying.value = value
        return replace(self, shift=0.0, centre=centre)

    def forms(self) -> list[ufl.Form]:
        product = [] if self.inner_product is None else [self.inner_product]
        return [self.energy, *product, *self.measures.values()]

    def on(self, comm: MPI.Comm) -> None:
        """The forms are tied to their mesh, so the problem cannot be posed on other ranks."""

    def describe(self) -> dict[str, Any]:
        """What tells two such problems apart. A resumed run also checks its stored solutions."""
        tables = {
            "discretization": self.discretization.goal(),
            "energy": _told(self.energy)
            | {"element": str(self.u.function_space.ufl_element())}
            | {"text": written(self.energy, self.u)},
            "measures": {name: _told(form) for name, form in self.measures.items()},
        }
        return {name: table for name, table in tables.items() if table}


def _told(form: ufl.Form) -> dict[str, Any]:
    return {
        "signature": hashlib.sha256(form.signature().encode()).hexdigest()[:16],
        "constants": [constant.value.tolist() for constant in form.constants()],
    }
