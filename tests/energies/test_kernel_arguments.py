"""No size and no array that Python hands over can crash the compiled kernel."""

import numpy as np
import pytest

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.energies.kernel import Density, FieldTable, Kernel
from nwplmm_fenicsx.expressions.tree import name
from nwplmm_fenicsx.facade import implementation_of

from support import run_python


@pytest.mark.slow
def test_many_basis_vectors_and_large_cells_need_no_stack():
    run_python(
        1,
        """
        import threading
        import numpy as np
        import nwplmm_fenicsx as lmm
        from nwplmm_fenicsx.facade import implementation_of

        def kernel(shape, **options):
            problem = lmm.Problem(shape, f="u^3", boundary="neumann", degree=1, **options)
            functional = implementation_of(problem).functional()
            return functional.terms[0], functional.dofs.zeros() + 1

        def expand(term, one, count):
            sums = term.expand([term.sample(one)] * count, np.full(count, 2 / count))
            found.append(sums / np.repeat([4, 8, 12], [1, count, count**2]))

        found = []
        threading.stack_size(512 * 1024)
        line = kernel(lmm.Shape("interval", cells=2), potential=1)
        brick = lmm.Shape("cube", cells=1, cell="hexahedron")
        cube = kernel(brick, potential=1, quadrature_degree=30)
        for arguments in ((*line, 600), (*cube, 2)):
            (thread := threading.Thread(target=expand, args=arguments)).start()
            thread.join()
        # At u = 2, the integrals of u^4 / 4, u^3 and 3 u^2 are 4, 8 and 12 times the volume.
        assert np.allclose(found[0], 2) and np.allclose(found[1], 8)
        """,
    )


def test_unfit_arrays_are_refused():
    functional = implementation_of(lmm.Problem(lmm.Shape("interval"), f="u^3")).functional()
    (kernel,), good = functional.terms, functional.dofs.zeros()
    for bad in (good[:-1], good.astype(np.float32), np.repeat(good, 2)[::2], good[::-1]):
        for call, arguments in (
            (kernel.sample, [bad]),
            (kernel.add_derivative, [bad, good]),
            (kernel.add_derivative, [good, bad]),
            (kernel.add_derivative, [good, good, bad]),
            (kernel.linearized, [bad]),
            (kernel.linearized(good), [good, bad]),
            (kernel.linearized(good), [bad, good]),
        ):
            with pytest.raises(lmm.SolverError, match="contiguous array of"):
                call(*arguments)
    sample = kernel.sample(good)
    with pytest.raises(lmm.SolverError, match="another space"):
        kernel.expand([sample._replace(values=sample.values[:-1])], np.ones(1))
    with pytest.raises(lmm.SolverError, match="basis vectors"):
        kernel.expand([], np.ones(0))


def test_data_that_do_not_fit_the_rule_are_refused(monkeypatch):
    dofs = implementation_of(lmm.Problem(lmm.Shape("interval"), f="u^3")).functional().dofs
    rule, density = dofs.quadrature(2), Density.of(name("u"), ["u"])
    field = FieldTable.of(dofs.components[0], rule)
    with pytest.raises(lmm.SolverError, match="do not fit its cells"):
        Kernel(dofs.comm, rule, density, [field._replace(dofs=field.dofs[1:])], np.asarray)
    monkeypatch.setattr("nwplmm_fenicsx.energies.kernel.LARGEST_INDEX", 10)
    with pytest.raises(lmm.SolverError, match="too many: lower the degree"):
        Kernel(dofs.comm, rule, density, [field], np.asarray)
