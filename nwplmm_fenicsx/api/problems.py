"""The two ways to state a problem: by its equation, or by its energy in UFL."""

import hashlib
import os
from collections.abc import Mapping, Sequence
from dataclasses import asdict
from typing import Any

from mpi4py import MPI

import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.domains.files import MeshFile
from nwplmm_fenicsx.domains.shapes import Shape
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.fem.general import GeneralFunctional
from nwplmm_fenicsx.fem.semilinear import SemilinearFunctional
from nwplmm_fenicsx.parallel import on_root
from nwplmm_fenicsx.problem.settings import Discretization, Equation
from nwplmm_fenicsx.timing import phase


class Problem:
    """-div(diffusion grad u) + potential u = f on a domain, solved on the tuned path.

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
        boundary: str | Mapping[str, str] = "dirichlet",
        parameters: Mapping[str, float] | None = None,
        degree: int = 2,
        quadrature_degree: int | None = None,
        comm: MPI.Comm = MPI.COMM_WORLD,
    ) -> None:
        if isinstance(domain, str | os.PathLike):
            domain = MeshFile(domain)
        if not isinstance(domain, Shape | MeshFile | Mesh):
            raise InputError(f"the domain must be a Shape, a MeshFile or a mesh, not {domain!r}")
        self._equation = Equation(f, F, diffusion, potential, boundary, parameters or {})
        self._discretization = Discretization(degree, quadrature_degree)
        self._source = None if isinstance(domain, Mesh) else domain
        self._domain = Domain(domain) if isinstance(domain, Mesh) else None
        self._comm = domain.comm if isinstance(domain, Mesh) else comm
        self._functional: SemilinearFunctional | None = None

    @property
    def space(self) -> fem.FunctionSpace:
        """The space that the solutions lie in. Collective on first use."""
        return self._discretize().dofs.space

    def energy(self, u: fem.Function) -> ufl.Form:
        """The energy of a function on `space`, as a UFL form."""
        return self._discretize().energy_form(u)

    def _mesh(self) -> Domain:
        if self._domain is None:
            assert self._source is not None
            with phase("mesh"):
                self._domain = self._source._build(self._comm, self._discretization.degree)
        return self._domain

    def _discretize(self) -> SemilinearFunctional:
        if self._functional is None:
            degrees = self._discretization.degree, self._discretization.quadrature
            self._functional = SemilinearFunctional(self._mesh(), self._equation, *degrees)
        return self._functional

    def _on(self, comm: MPI.Comm) -> "Problem | None":
        """The same problem on other ranks; None if its mesh cannot be made again."""
        tables = asdict(self._equation) | asdict(self._discretization)
        return Problem(self._source, **tables, comm=comm) if self._source else None

    def _describe(self) -> dict[str, Any]:
        """The tables of a problem file."""
        equation = {
            key: value for key, value in asdict(self._equation).items() if value is not None
        }
        return {
            "domain": on_root(self._comm, self._source._describe) if self._source else {},
            "parameters": equation.pop("parameters"),
            "equation": equation,
            "discretization": {
                "degree": self._discretization.degree,
                "quadrature_degree": self._discretization.quadrature,
            },
        }


class VariationalProblem:
    """The critical points of any UFL `energy` in the function `u`, on the general path.

    `bcs` are Dirichlet conditions with the value zero. `inner_product` is a symmetric, positive
    definite bilinear form; the default is the energy's second derivative at 0. The function `u`
    is left unchanged. Each solve reads the forms' other functions and constants anew.
    """

    def __init__(
        self,
        energy: ufl.Form,
        u: fem.Function,
        *,
        bcs: Sequence[fem.DirichletBC] = (),
        inner_product: ufl.Form | None = None,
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
        self._forms, self._u = (energy, inner_product), u
        self._bcs = [bcs] if isinstance(bcs, fem.DirichletBC) else list(bcs)
        self._domain, self._comm = Domain(u.function_space.mesh), u.function_space.mesh.comm

    @property
    def space(self) -> fem.FunctionSpace:
        """The space that the solutions lie in."""
        return self._u.function_space

    def energy(self, u: fem.Function) -> ufl.Form:
        """The energy of a function on `space`, as a UFL form."""
        return ufl.replace(self._forms[0], {self._u: u})

    def _mesh(self) -> Domain:
        return self._domain

    def _discretize(self) -> GeneralFunctional:
        return GeneralFunctional(self._forms[0], self._u, self._bcs, self._forms[1])

    def _describe(self) -> dict[str, Any]:
        """What tells two such problems apart. A resumed run also checks its stored solutions."""
        energy = self._forms[0]
        return {
            "energy": {
                "signature": hashlib.sha256(energy.signature().encode()).hexdigest()[:16],
                "constants": [constant.value.tolist() for constant in energy.constants()],
                "element": str(self.space.ufl_element()),
            }
        }
