"""The two ways to state a problem: by its equation, or by its energy in UFL."""

import os
from collections.abc import Mapping, Sequence
from typing import cast

from mpi4py import MPI

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from nwplmm_fenicsx.api.domains import MeshFile, Shape
from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.energies.forms.admissibility import require_admissible
from nwplmm_fenicsx.energies.models import EquationModel, FormModel, Model
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.facade import Facade, implementation_of
from nwplmm_fenicsx.problem import values
from nwplmm_fenicsx.problem.settings import Condition, Discretization, Equation, Parameter


class Problem(Facade[EquationModel]):
    """The equation -div(diffusion grad u) + potential u = f on a domain.

    The arguments are the keys of a problem file. `domain` is a `Shape`, a `MeshFile`, the path of
    a mesh file, or a DOLFINx mesh, which brings its own communicator. The mesh, the matrix and
    the linear solver are made when they are first needed, and then kept.
    """

    def __init__(
        self,
        domain: Shape | MeshFile | Mesh | str | os.PathLike[str],
        *,
        f: str | float | None = None,
        F: str | float | None = None,
        diffusion: str | float = "1",
        potential: str | float = "0",
        boundary: Condition | Mapping[str, Condition] = "dirichlet",
        parameters: Mapping[str, Parameter] | None = None,
        measures: Mapping[str, str | float] | None = None,
        degree: int = 2,
        quadrature_degree: int | None = None,
        accuracy: float | None = None,
        max_dofs: int = Discretization.max_dofs,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        if isinstance(domain, str | os.PathLike):
            domain = MeshFile(domain)
        if not isinstance(domain, Shape | MeshFile | Mesh):
            raise InputError(f"the domain must be a Shape, a MeshFile or a mesh, not {domain!r}")
        super().__init__(
            EquationModel(
                Domain.from_user_mesh(domain)
                if isinstance(domain, Mesh)
                else implementation_of(domain),
                Equation(f, F, diffusion, potential, boundary, parameters or {}, measures or {}),
                Discretization(degree, quadrature_degree, accuracy, max_dofs),
                domain.comm if isinstance(domain, Mesh) else comm,
            )
        )

    @property
    def space(self) -> fem.FunctionSpace:
        """The space of the solutions, unless `accuracy` refines them. Collective on first use."""
        return self._inner.functional().dofs.space

    def energy(self, u: fem.Function) -> ufl.Form:
        """The energy of a function on `space`, as a UFL form."""
        return self._inner.functional().energy_form(u)


class VariationalProblem(Facade[FormModel]):
    """The critical points of any UFL `energy` in the function `u`.

    `bcs` are Dirichlet conditions. `inner_product` is a symmetric, positive definite bilinear
    form; the default is the energy's second derivative at 0, plus a multiple of the L² product if
    it is not definite. `measures` are further integrals in `u`, to be reported for each solution.
    The function `u` is left unchanged. Each solve reads the forms' other functions and constants
    anew. `accuracy` and `max_dofs` are as for a `Problem`.
    """

    def __init__(
        self,
        energy: ufl.Form,
        u: fem.Function,
        *,
        bcs: Sequence[fem.DirichletBC] = (),
        inner_product: ufl.Form | None = None,
        measures: Mapping[str, ufl.Form] | None = None,
        accuracy: float | None = None,
        max_dofs: int = Discretization.max_dofs,
    ) -> None:
        if not isinstance(energy, ufl.Form) or energy.arguments():
            raise InputError("the energy must be a UFL form without test or trial functions")
        if not isinstance(u, fem.Function) or u not in energy.coefficients():
            raise InputError("u must be the dolfinx.fem.Function that the energy is written in")
        if inner_product is not None and not (
            isinstance(inner_product, ufl.Form)
            and [each.ufl_function_space() for each in inner_product.arguments()]
            == [u.function_space] * 2
        ):
            raise InputError("the inner product must be a bilinear UFL form on the space of u")
        named = {
            values.label(name, "a measure's name"): form
            for name, form in values.table(measures or {}, "measures").items()
        }
        for name, form in named.items():
            if not isinstance(form, ufl.Form) or form.arguments():
                raise values.wrong(f"measures.{name}", "a UFL form such as u**2 * dx", form)
        conditions = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs)
        goal = Discretization(accuracy=accuracy, max_dofs=max_dofs)
        domain = Domain.from_user_mesh(u.function_space.mesh)
        super().__init__(FormModel(energy, u, conditions, inner_product, domain, goal, named))

    @property
    def space(self) -> fem.FunctionSpace:
        """The space that the solutions lie in."""
        return self._inner.u.function_space

    def energy(self, u: fem.Function) -> ufl.Form:
        """The energy of a function on `space`, as a UFL form."""
        return ufl.replace(self._inner.energy, {self._inner.u: u})


type AnyProblem = Problem | VariationalProblem


def model_of(problem: AnyProblem) -> Model:
    """The internal model of a public problem."""
    if not isinstance(problem, Problem | VariationalProblem):
        raise InputError(f"expected a Problem or a VariationalProblem, not {problem!r}")
    return implementation_of(cast(Facade[Model], problem))


def admitted(model: Model) -> Model:
    """Return the model, or refuse a UFL energy that the method cannot solve. Collective."""
    if isinstance(model, FormModel):
        require_admissible(model.energy, model.u)
    return model
