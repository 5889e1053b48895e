"""The UFL forms and boundary conditions that define an energy, and their parameter."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import ufl
from dolfinx import fem

from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.energies.shift_fitting import Centre
from nwplmm_fenicsx.problem.settings import Discretization


@dataclass(frozen=True, eq=False)
class FormDefinition:
    """All that a `FormFunctional` is built from."""

    energy: ufl.Form
    u: fem.Function
    bcs: Sequence[fem.DirichletBC]
    inner_product: ufl.Form | None
    where: Domain
    """The domain. The name `domain` belongs to a method that all models have."""
    discretization: Discretization
    """Only the settings of adaptive refinement count, since the forms have their own degrees."""
    measures: Mapping[str, ufl.Form]
    shift: float = 0.0
    """The multiple of ∫ u v that makes the default inner product positive definite."""
    varying: fem.Constant | None = None
    """The constant that stands for the parameter of a trace."""
    centre: Centre = ()

    def at(self, value: float, centre: Centre = ()) -> Self:
        """Return the model for another value of the parameter, on the same mesh."""
        return replace(self.with_own_constant(value), shift=0.0, centre=centre)

    def with_own_constant(self, value: float) -> Self:
        """Return a copy in which a new constant of this value replaces `varying` everywhere."""
        constant = fem.Constant(self.where.mesh, np.float64(value))
        new, product = {self.varying: constant}, self.inner_product
        bcs = [
            fem.dirichletbc(constant, bc.dof_indices()[0].copy(), bc.function_space)
            if self._is_parameter(bc)
            else bc
            for bc in self.bcs
        ]
        return replace(
            self,
            energy=ufl.replace(self.energy, new),
            bcs=bcs,
            inner_product=None if product is None else ufl.replace(product, new),
            measures={name: ufl.replace(form, new) for name, form in self.measures.items()},
            varying=constant,
        )

    @property
    def has_parameter_in_bcs(self) -> bool:
        """Whether the parameter is itself the value of a Dirichlet condition."""
        return any(map(self._is_parameter, self.bcs))

    def parameter_dofs(self) -> list[int]:
        """Return the local unknowns whose Dirichlet value is the parameter."""
        dofs = set[int]()
        for bc in self.bcs:  # a later condition overrides an earlier one
            own = set(bc.dof_indices()[0].tolist())
            dofs = dofs | own if self._is_parameter(bc) else dofs - own
        return sorted(dofs)

    def _is_parameter(self, bc: fem.DirichletBC) -> bool:
        return self.varying is not None and bc.g is self.varying._cpp_object
