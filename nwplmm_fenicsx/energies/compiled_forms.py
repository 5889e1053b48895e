"""Compiled UFL forms that take the unknown and the parameter as arguments.

DOLFINx binds a compiled form to the `Function` and `Constant` objects that it is written in. The
classes here treat those objects as private work space, and fill them before every assembly. So
the functionals for all values of the parameter can share one compiled form.
"""

from collections.abc import Sequence
from functools import cache, partial

import ufl
from dolfinx import fem
from petsc4py import PETSc

from nwplmm_fenicsx.linear_algebra.assembly import action_of, assembler
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.compilation import compile_form
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.timing import phase


class _ParametrizedForm:
    """A form in which a work constant may stand for the parameter."""

    def __init__(self, form: ufl.Form, constant: fem.Constant | None) -> None:
        self._constant = constant
        self.has_parameter = constant is not None and constant in form.constants()

    def _fill_constant(self, parameter: float | None) -> None:
        if self._constant is not None:
            self._constant.value = parameter


class CompiledForm(_ParametrizedForm):
    """A scalar or linear form in some work functions. Only the constructor is collective.

    The methods take a local array for each of the `functions`, and give this rank's contribution.
    """

    def __init__(self, form: ufl.Form, constant: fem.Constant | None, *functions: fem.Function):
        super().__init__(form, constant)
        self._functions, comm = functions, functions[0].function_space.mesh.comm
        with phase("compilation"):
            self._compiled = compile_form(form, comm) if form.integrals() else None

    def scalar(self, parameter: float | None, *arrays: Array | float) -> float:
        """Assemble a scalar form."""
        self._fill(parameter, arrays)
        return float(fem.assemble_scalar(self._compiled)) if self._compiled else 0.0

    def add_vector(self, out: Array, parameter: float | None, *arrays: Array | float) -> Array:
        """Assemble a linear form, add it to the local array `out`, and return `out`."""
        self._fill(parameter, arrays)
        if self._compiled:
            with phase("assembly"):
                fem.assemble_vector(out, self._compiled)
        return out

    def _fill(self, parameter: float | None, arrays: Sequence[Array | float]) -> None:
        self._fill_constant(parameter)
        for function, values in zip(self._functions, arrays, strict=True):
            function.x.array[:] = values


class BilinearForm(_ParametrizedForm):
    """A bilinear form, which is compiled when it is first used. All methods are collective."""

    def __init__(
        self, form: ufl.Form, constant: fem.Constant | None, dofs: Dofs, bcs: list[fem.DirichletBC]
    ) -> None:
        super().__init__(form, constant)
        self._get_assembler = cache(partial(assembler, form, dofs, bcs))
        self._get_action = cache(partial(action_of, form, dofs))

    def matrix(self, parameter: float | None = None) -> PETSc.Mat:
        """Assemble a new matrix, with the identity on the fixed unknowns."""
        self._fill_constant(parameter)
        return self._get_assembler()()

    def apply(self, values: Array, parameter: float | None = None) -> Array:
        """Return this rank's part of the form's action on a local array with Dirichlet values."""
        self._fill_constant(parameter)
        return self._get_action()(values)
