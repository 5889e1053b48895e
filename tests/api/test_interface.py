"""The Python interface."""

import json
import sys

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.special import i0, i1

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.spaces import compilation

from reference import DISK, INTERVAL, ROWS, demo
from support import ROOT, run


def run_demo(name, ranks, folder):
    script = ROOT / "demos" / f"{name}.py"
    done = run(ranks, sys.executable, script, "--out", folder, "--no-plots")
    assert done.returncode == 0, done.stderr
    rows = json.loads((folder / "results.json").read_text())["solutions"]
    return {row["name"]: (row["energy"], row["morse_index"]) for row in rows}


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_coupled_system(ranks, tmp_path):
    found = run_demo("coupled_schroedinger", ranks, tmp_path)
    assert found["both"] == (pytest.approx(DISK[0] / 2, rel=1e-4), 1)
    assert found["one"][0] == pytest.approx(DISK[0], rel=1e-4)
    assert found["one"][1] > 1


@pytest.mark.slow
@pytest.mark.parametrize("ranks", [1, 2])
def test_the_nonlinear_boundary_condition(ranks, tmp_path):
    found = run_demo("nonlinear_boundary", ranks, tmp_path)
    # The modes I_m(r) cos mθ are unstable where I_m′/I_m < 3 I_1/I_0: for m = 0 and 1.
    assert found["radial"] == (pytest.approx(np.pi / 2 * (i1(1) / i0(1)) ** 2, rel=1e-5), 3)
    assert found["ground"][0] < found["radial"][0] < found["odd"][0]


def on_the_interval(element=("Lagrange", 2)):
    space = fem.functionspace(lmm.Shape("interval", cells=64).mesh(), element)
    ends = mesh.locate_entities_boundary(space.mesh, 0, lambda x: np.full(x.shape[1], True))
    zero = fem.Function(space)
    return fem.Function(space), fem.dirichletbc(zero, fem.locate_dofs_topological(space, 0, ends))


def test_a_mixed_space():
    parts = [basix.ufl.element("Lagrange", "interval", degree) for degree in (2, 3)]
    w, ends = on_the_interval(basix.ufl.mixed_element(parts))
    u, v = ufl.split(w)
    energy = (u.dx(0) ** 2 + v.dx(0) ** 2 - (u**4 + 6 * u**2 * v**2 + v**4) / 2) / 2 * ufl.dx
    (solution,) = lmm.solve(lmm.VariationalProblem(energy, w, bcs=[ends]))
    assert solution.energy == pytest.approx(INTERVAL[0] / 2, rel=1e-6)
    assert not w.x.array.any()


def test_a_quasilinear_energy():
    """With w = u + u³/3, this is the energy of -w″ = w³."""
    u, ends = on_the_interval()
    w = u + u**3 / 3
    problem = lmm.VariationalProblem((w.dx(0) ** 2 / 2 - w**4 / 4) * ufl.dx, u, bcs=[ends])
    (solution,) = lmm.solve(problem, lmm.Search(seed=lambda x: 1 - x[0] ** 2))
    assert solution.converged
    assert (solution.energy, solution.morse_index) == (pytest.approx(INTERVAL[0], rel=1e-5), 1)
    assert lmm.taylor_check(problem).passed


def test_a_constant_is_read_anew_and_guards_a_resumed_folder(tmp_path):
    u, ends = on_the_interval()
    constant, field = fem.Constant(u.function_space.mesh, 1.0), fem.Function(u.function_space)
    energy = (u.dx(0) ** 2 / 2 - constant * field * abs(u) ** 4 / 4) * ufl.dx
    problem, field.x.array[:] = lmm.VariationalProblem(energy, u, bcs=[ends]), 1
    assert lmm.solve(problem, out=tmp_path, plots=False)[0].energy == pytest.approx(INTERVAL[0])
    assert lmm.solve(problem, out=tmp_path, plots=False, resume=True).converged
    for constant.value, field.x.array[:] in ((2.0, 1.0), (1.0, 2.0)):
        assert lmm.solve(problem)[0].energy == pytest.approx(INTERVAL[0] / 2)
        with pytest.raises(lmm.StorageError, match="another problem"):
            lmm.solve(problem, out=tmp_path, plots=False, resume=True)


def test_unusable_forms_are_refused():
    u, ends = on_the_interval()
    trial, test = ufl.TrialFunction(u.function_space), ufl.TestFunction(u.function_space)
    energy = (u.dx(0) ** 2 / 2 - u**4 / 4) * ufl.dx
    undefined = fem.dirichletbc(np.nan, ends.dof_indices()[0], u.function_space)
    for message, options in {
        "Dirichlet value is infinite or undefined": {"bcs": [undefined]},
        "measures.mass must be a UFL form": {"measures": {"mass": "u^2"}},
        "not symmetric": {"inner_product": (trial + trial.dx(0)) * test * ufl.dx},
        "positive definite": {"inner_product": -trial * test * ufl.dx},
        "bilinear": {"inner_product": test * ufl.dx},
    }.items():
        with pytest.raises(lmm.InputError, match=message):
            lmm.solve(lmm.VariationalProblem(energy, u, **options))
    with pytest.raises(lmm.InputError, match="written in"):
        lmm.VariationalProblem(energy, fem.Function(u.function_space))


def test_the_taylor_check_finds_a_wrong_derivative():
    check = lmm.taylor_check(lmm.Problem(lmm.Shape("square", cells=6), f="r * u^3 + sinh(u) - u"))
    assert (check.gradient_order, check.hessian_order) == pytest.approx((2, 3), abs=0.1)
    cubic = lmm.Problem(lmm.Shape("interval"), f="u^3")
    assert all(lmm.taylor_check(cubic, u).passed for u in ("x^2 - 1", "0", lmm.solve(cubic)[0]))
    with pytest.raises(lmm.InputError, match="direction is zero"):
        lmm.taylor_check(cubic, direction="0")
    # The derivative misses the jump of F, which many quadrature points cross.
    jumping = lmm.Problem(lmm.Shape("interval", cells=20000), F="u^4 / 4 + (u > 1)")
    check = lmm.taylor_check(jumping)
    assert check.gradient_order < 1.5
    assert not check.passed


def test_the_taylor_check_fails_where_the_energy_is_undefined():
    problem = lmm.Problem(lmm.Shape("interval"), F="sqrt(1 - u)")
    assert not lmm.taylor_check(problem, "1 - x^2").passed


def test_a_ufl_problem_shows_its_space_and_its_energy():
    u, ends = on_the_interval()
    problem = lmm.VariationalProblem((u.dx(0) ** 2 / 2 - u**4 / 4) * ufl.dx, u, bcs=ends)
    one = fem.Function(problem.space)
    one.x.array[:] = 1
    assert fem.assemble_scalar(fem.form(problem.energy(one))) == pytest.approx(-1 / 2)


def test_arguments_of_the_wrong_kind_are_refused():
    problem, (u, _) = lmm.Problem(lmm.Shape("interval"), f="u^3"), on_the_interval()
    for message, call in {
        "must be a Shape": lambda: lmm.Problem(3, f="u^3"),
        "without test or trial": lambda: lmm.VariationalProblem("u^4", u),
        "expected a Problem": lambda: lmm.solve("problem.toml"),
        "expected a Search": lambda: lmm.solve(problem, ["u1"]),
        "two searches are named": lambda: lmm.solve(problem, [lmm.Search(), lmm.Search()]),
        "unknown earlier search": lambda: lmm.solve(problem, lmm.Search(support=["u0"])),
        "give out": lambda: lmm.solve(problem, resume=True),
    }.items():
        with pytest.raises(lmm.InputError, match=message):
            call()


def test_a_mesh_file_shows_the_arguments_that_it_was_given():
    path = ROOT / "geometry" / "square.geo"
    assert repr(lmm.MeshFile(path, refine=1)).startswith(f"MeshFile({str(path)!r}, refine=1")


def test_easy_slips_are_explained():
    with pytest.raises(lmm.InputError, match="callable seed"):
        lmm.solve(lmm.Problem(lmm.Shape("interval"), f="u^3"), lmm.Search(seed=lambda x: 1.0))
    with pytest.raises(TypeError, match=r"Armijo\(\)"):
        lmm.Method(lmm.SteepestDescent, lmm.Armijo)


@pytest.mark.slow
def test_a_new_parameter_value_compiles_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(compilation, "cache_folder", lambda: tmp_path)

    def energy(**parameters):
        equation = {"diffusion": "d", "potential": "a * r^ell", "f": "c * u^p"}
        problem = lmm.Problem(lmm.Shape("interval"), parameters=parameters, **equation)
        return lmm.solve(problem)[0].energy

    assert energy(d=1, a=0, ell=2, c=1, p=3) == pytest.approx(INTERVAL[0])
    before = set(tmp_path.iterdir())
    assert energy(d=2, a=0, ell=1, c=4, p=3) == pytest.approx(INTERVAL[0])
    assert energy(d=3, a=-1, ell=0, c=1, p=2.5) > 0
    assert set(tmp_path.iterdir()) == before


@pytest.mark.slow
def test_stored_solutions_start_a_run_on_a_finer_mesh(tmp_path):
    equation = {"f": "u^3", "potential": "8 * r^2"}
    coarse = lmm.Problem(lmm.Shape("square", cells=20), degree=1, **equation)
    lmm.solve(coarse, demo("nlse")["searches"][:6], out=tmp_path, plots=False)
    stored = lmm.load(tmp_path)
    searches = [
        lmm.Search("u6", start=stored["u6"]),
        lmm.Search("u4", support=[stored["u1"]], positive="x + y > 0", negative="x + y < 0"),
        lmm.Search("u2", start=stored["u2"].u),
    ]
    fine = lmm.Problem(lmm.Shape("square", cells=22), degree=3, **equation)
    for solution in lmm.solve(fine, searches):
        _, energy, index = ROWS["nlse"][solution.name]
        assert (solution.energy, solution.morse_index) == (pytest.approx(energy, rel=1e-4), index)
        assert isinstance(solution.u, fem.Function)
        assert any("exceeds" in notice for notice in solution.notices) == (solution.name == "u2")
    named = lmm.solve(fine, searches[2], method="lbfgs")[0]
    assert named.energy == pytest.approx(ROWS["nlse"]["u2"][1], rel=1e-4)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        ("sys.modules['dolfinx'] = None", "binary"),
        ("sys.modules['mpi4py'] = None", "conda install"),
        ("from mpi4py import MPI; from petsc4py import PETSc; PETSc.ScalarType = complex", "real"),
        ("from mpi4py import MPI; import dolfinx; dolfinx.__version__ = '0.9.0'", "DOLFINx 0.9.0"),
    ],
)
def test_a_wrong_installation_is_explained(damage, message):
    done = run(1, sys.executable, "-c", f"import sys; {damage}; import nwplmm_fenicsx")
    assert done.stderr.splitlines()[-1].startswith("ImportError")
    assert message in done.stderr.splitlines()[-1]


def test_solving_loads_no_plotting_library(tmp_path):
    code = (
        "import sys, nwplmm_fenicsx as lmm;"
        "lmm.solve(lmm.Problem(lmm.Shape('interval'), f='u^3'), out=sys.argv[1], plots=False);"
        "print({'matplotlib', 'pyvista', 'vtkmodules', 'gmsh'} & set(sys.modules))"
    )
    assert run(1, sys.executable, "-c", code, tmp_path).stdout.strip() == "set()"


def test_a_peak_of_a_few_cells_brings_a_notice():
    def notices(cells):
        shape = lmm.Shape("interval", cells=cells)
        problem = lmm.Problem(shape, diffusion=1e-3, potential=1, f="u^3")
        return lmm.solve(problem, lmm.Search(positive="r < 0.1"))[0].notice_kinds

    assert "mesh-too-coarse" in notices(20)
    assert "mesh-too-coarse" not in notices(200)
