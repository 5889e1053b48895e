"""Whole explorations. Most end at a count, which makes them independent of the machine's speed."""

import itertools
import json
import sys

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import nwplmm_fenicsx as lmm

from cli.cases import toml
from reference import DISK, INTERVAL, demo
from support import ROOT, run

PAPER = {"degree": 1, "quadrature_degree": 1}


def assert_finds(found, problem, name, rows=None):
    listed = lmm.solve(problem, demo(name)["searches"], morse=False)
    for solution in listed:
        matches = [
            each for each in found if each.energy == pytest.approx(solution.energy, rel=1e-7)
        ]
        assert len(matches) == 1 or (rows and solution.name not in rows and not matches)


def assert_distinct(found, gap=1e-6):
    energies = [each.energy for each in found]
    assert energies == sorted(energies)
    assert all(b / a - 1 > gap for a, b in itertools.pairwise(energies))
    assert all(each.converged and each.morse_index >= 1 for each in found)


def test_the_interval():
    found = lmm.explore(lmm.Problem(lmm.Shape("interval"), f="u^3"), count=6)
    for humps, solution in zip(range(1, 7), found, strict=True):
        assert solution.energy == pytest.approx(humps**4 * INTERVAL[0], rel=1e-5)
        assert (solution.morse_index, solution.nodal_domains) == (humps, humps)
        assert (solution.symmetry, solution.copies) == ("even" if humps % 2 else "odd", 2)


@pytest.mark.slow
@pytest.mark.parametrize("limit", [{"max_index": 3}, {"max_energy": 200}])
def test_a_bound_on_the_index_or_the_energy_ends_it(limit):
    found = lmm.explore(lmm.Problem(lmm.Shape("interval", cells=24), f="u^3"), **limit)
    assert [each.morse_index for each in found] == [1, 2, 3]


@pytest.mark.slow
def test_the_demo_finds_the_papers_henon_classes(tmp_path):
    done = run(1, sys.executable, ROOT / "demos" / "explore.py", cwd=tmp_path)
    assert done.returncode == 0, done.stderr
    assert "not known to be complete" in done.stdout
    found = lmm.load(tmp_path / "out" / "explore")
    assert len(found) == 50
    assert_finds(found, demo("explore")["problem"], "henon")
    assert_distinct(found)
    # A peak in one corner has four places and two signs. Four like peaks have only the signs.
    assert (found[0].symmetry, found[0].copies, found[0].nodal_domains) == ("D1", 8, 1)
    assert (found[8].symmetry, found[8].copies, found[8].morse_index) == ("D4", 2, 4)
    assert not found[0].notices
    assert any("too coarse" in notice for each in found for notice in each.notices)
    assert (tmp_path / "out" / "explore" / "landscape.png").exists()


@pytest.mark.slow
def test_the_nlse():
    problem = lmm.Problem(lmm.Shape("square", cells=64), potential="8 * r^2", f="u^3", **PAPER)
    found = lmm.explore(problem, count=15)
    assert_finds(found, problem, "nlse")
    assert_distinct(found)


@pytest.mark.slow
def test_the_dumbbell():
    problem = demo("chandrasekhar")["problem"]
    found = lmm.explore(problem, count=4)
    assert_finds(found, problem, "chandrasekhar", rows=("u1", "u2", "u4"))
    assert found[3].energy > 100
    assert all(each.copies == 1 for each in found)


@pytest.mark.parametrize("count", [2, pytest.param(7, marks=pytest.mark.slow)])
def test_an_orbit_on_the_disk_is_one_class(count):
    found = lmm.explore(lmm.Problem(lmm.Shape("disk"), f="u^3"), count=count)
    assert_distinct(found, gap=5e-3)
    assert found[0].energy == pytest.approx(DISK[0], rel=1e-4)
    assert (found[0].symmetry, found[0].copies) == ("O(2)", 2)
    assert (found[1].symmetry, found[1].copies, found[1].nodal_domains) == ("D2/D1", None, 2)


@pytest.mark.slow
def test_an_orbit_on_a_sphere_is_one_class(tmp_path):
    script = 'SetFactory("OpenCASCADE"); Sphere(1) = {0, 0, 0, 1}; Delete{Volume{1};}'
    (tmp_path / "sphere.geo").write_text(f"{script} Mesh.MeshSizeMax = 0.3;\n")
    problem = lmm.Problem(tmp_path / "sphere.geo", potential=2, f="u^3", boundary="neumann")
    spike, constant = found = lmm.explore(problem, max_energy=13, count=2)
    assert_distinct(found, gap=5e-3)
    assert spike.copies is None
    # u = √2, with the Hessian's eigenvalues l (l + 1) - 4.
    assert constant.energy == pytest.approx(4 * np.pi, rel=1e-3)
    assert (constant.symmetry, constant.copies, constant.morse_index) == ("O(3)", 2, 4)


@pytest.mark.slow
def test_the_lshape_and_the_cube():
    found = lmm.explore(lmm.Problem(lmm.Shape("lshape", size=0.15), f="u^3"), count=5)
    assert_distinct(found)
    assert [each.symmetry for each in found[:2]] == ["D1", "D1/C1"]
    found = lmm.explore(lmm.Problem(lmm.Shape("cube", cells=6), f="u^3"), count=3)
    assert_distinct(found)
    assert (found[0].symmetry, found[0].copies) == ("Oh", 2)


@pytest.mark.slow
def test_any_ufl_energy():
    space = fem.functionspace(lmm.Shape("interval", cells=24).mesh(), ("Lagrange", 2))
    ends = mesh.locate_entities_boundary(space.mesh, 0, lambda x: np.full(x.shape[1], True))
    condition = fem.dirichletbc(0.0, fem.locate_dofs_topological(space, 0, ends), space)
    u = fem.Function(space)
    energy = (u.dx(0) ** 2 / 2 - u**4 / 4) * ufl.dx
    found = lmm.explore(lmm.VariationalProblem(energy, u, bcs=[condition]), count=3)
    assert [(each.nodal_domains, each.copies) for each in found] == [(1, 2), (2, 2), (3, 2)]


def test_a_problem_without_solutions_is_explained():
    with pytest.raises(lmm.InputError, match="no peak"):
        lmm.explore(lmm.Problem(lmm.Shape("interval", cells=8), f="-u^3"), seconds=100)


@pytest.mark.slow
def test_two_ranks_repeat_resume_and_write_a_problem_file(tmp_path):
    (tmp_path / "p.toml").write_text(toml('f = "r^2 * u^3"', domain='shape = "square"\ncells = 12'))

    def nwplmm(ranks, command, file, out, *flags):
        done = run(ranks, "nwplmm", command, file, "--out", out, "--no-plots", *flags, cwd=tmp_path)
        assert done.returncode == 0, done.stderr
        rows = json.loads((tmp_path / out / "results.json").read_text())["solutions"]
        return {row["name"]: row["energy"] for row in rows}

    first = nwplmm(2, "explore", "p.toml", "a", "--count", "6")
    assert list(first.values()) == sorted(first.values())
    assert nwplmm(2, "explore", "p.toml", "b", "--count", "6") == pytest.approx(first, rel=1e-12)
    more = nwplmm(3, "explore", "p.toml", "a", "--count", "9", "--resume")
    assert len(more) == 9
    assert first.items() <= more.items()
    assert_distinct(lmm.load(tmp_path / "a"))
    assert nwplmm(1, "solve", "a/repeat.toml", "c") == pytest.approx(more, rel=1e-9)


def test_a_mesh_whose_nodes_are_symmetric_and_whose_cells_are_not():
    parallel_diagonals = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -1], [1, 1]], [32, 32])
    found = lmm.explore(lmm.Problem(parallel_diagonals, f="u^3", degree=1), count=5)
    assert_distinct(found, gap=5e-3)
    assert [(each.symmetry, each.copies) for each in found[:2]] == [("D4", 2), ("D2/D1", 4)]


def test_resuming_heeds_the_new_limits_and_tolerance(tmp_path):
    problem = lmm.Problem(lmm.Shape("interval", cells=24), f="u^3")
    options = {"out": tmp_path, "resume": True, "plots": False, "count": 3}
    assert len(lmm.explore(problem, tolerance=1e-2, **options)) == 3
    assert len(lmm.explore(problem, tolerance=1e-2, max_index=2, **options)) == 2
    with pytest.raises(lmm.StorageError, match="misses the tolerance"):
        lmm.explore(problem, tolerance=1e-9, **options)
