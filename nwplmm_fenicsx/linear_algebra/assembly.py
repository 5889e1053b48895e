"""Assembles the matrix of a bilinear form, or applies the form without a matrix."""

from collections.abc import Callable, Sequence
from functools import partial

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem.petsc import assemble_matrix
from petsc4py import PETSc

from nwplmm_fenicsx.errors import SolverError
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.parallel import global_numbers
from nwplmm_fenicsx.spaces.compilation import compile_form
from nwplmm_fenicsx.spaces.dofs import Dofs
from nwplmm_fenicsx.spaces.periodic import periodic_matrix
from nwplmm_fenicsx.timing import phase

# An entry below this fraction of its row's largest entry is a rounding error.
NOISE = 4 * np.finfo(float).eps


def assembler(
    form: ufl.Form, dofs: Dofs, bcs: Sequence[fem.DirichletBC]
) -> Callable[[], PETSc.Mat]:
    """Compile a bilinear form, and return a function that assembles it. Both are collective.

    The matrix has the identity on fixed unknowns, and the current values of the form's constants.
    """
    measures = {(each.integral_type(), each.subdomain_id()) for each in form.integrals()}
    if ("cell", "everywhere") not in measures:
        # A term of value zero gives every unknown its row in the sparsity pattern.
        space = dofs.space
        mass = ufl.inner(ufl.TrialFunction(space), ufl.TestFunction(space))
        form = fem.Constant(space.mesh, np.float64(0)) * mass * ufl.dx(degree=1) + form
    with phase("compilation"):
        return partial(_matrix, compile_form(form, dofs.comm), dofs, bcs)


def _matrix(compiled: fem.Form, dofs: Dofs, bcs: Sequence[fem.DirichletBC]) -> PETSc.Mat:
    with phase("assembly"):
        if dofs.degree == 1 and dofs.space.dofmap.bs == 1:
            matrix = _without_zeros(compiled, dofs, bcs)
        else:
            matrix = assemble_matrix(compiled, list(bcs))
            matrix.assemble()
        return periodic_matrix(matrix, dofs) if dofs.periodic else matrix


def action_of(form: ufl.Form, dofs: Dofs) -> Callable[[Array], Array]:
    """Compile a bilinear form, and return a function that applies it to a local array.

    That function gives this rank's contributions to the result. Only the compilation is collective.
    """
    function = fem.Function(dofs.space)
    with phase("compilation"):
        compiled = compile_form(ufl.action(form, function), dofs.comm) if form.integrals() else None

    def applied(values: Array) -> Array:
        function.x.array[:], result = values, dofs.zeros()
        if compiled:
            fem.assemble_vector(result, compiled)
        return result

    return applied


def _without_zeros(form: fem.Form, dofs: Dofs, bcs: Sequence[fem.DirichletBC]) -> PETSc.Mat:
    """Assemble a matrix of degree 1 without its zeros, of which right angles make many."""
    whole = fem.assemble_matrix(form, list(bcs))
    whole.scatter_reverse()
    starts, column_map = whole.indptr[: dofs.owned + 1], whole.index_map(1)
    values, columns = whole.data[: starts[-1]], whole.indices[: starts[-1]]
    sizes = np.abs(values)
    kept = ~(sizes < np.repeat(NOISE * np.maximum.reduceat(sizes, starts[:-1]), np.diff(starts)))
    del sizes
    ends = np.cumsum(kept, dtype=PETSc.IntType)[starts[1:] - 1]
    columns = columns[kept]
    if dofs.comm.size > 1:
        columns = global_numbers(column_map).astype(PETSc.IntType)[columns]
    rows = np.insert(ends, 0, 0), columns, values[kept]
    return PETSc.Mat().createAIJ([(dofs.owned, dofs.size)] * 2, csr=rows, comm=dofs.comm)


def symmetrize_pattern(matrix: PETSc.Mat, comm: MPI.Comm) -> None:
    """Give a symmetric matrix a symmetric sparsity pattern, in place. Collective.

    Rounding may keep one of a pair of zeros in the pattern, and then PETSc's orderings hang.
    """
    if has_symmetric_pattern(matrix, comm):
        return
    # PETSc does not transpose in place what it takes to be symmetric.
    mirrored = matrix.transpose(PETSc.Mat())
    matrix.axpy(1.0, mirrored, PETSc.Mat.Structure.DIFFERENT_NONZERO_PATTERN)
    matrix.scale(0.5)
    matrix.setOption(PETSc.Mat.Option.SPD, True)
    if not has_symmetric_pattern(matrix, comm):
        raise SolverError("PETSc did not give the inner product's matrix a symmetric pattern")


def has_symmetric_pattern(matrix: PETSc.Mat, comm: MPI.Comm) -> bool:
    """Test a pattern by a checksum in which the entries (i, j) and (j, i) cancel. Collective."""
    starts, columns, _ = matrix.getValuesCSR()
    rows = np.repeat(np.arange(*matrix.getOwnershipRange()), np.diff(starts))
    return bool(comm.allreduce(int((rows - columns) @ (rows + columns) ** 2)) % 2**64 == 0)
