"""The symmetries of problems, and the classes of solutions, on functions that are known."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import mesh
from symmetry.cases import functional_of, slow

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.searching.seeds import vector_from
from nwplmm_fenicsx.symmetry.classes import Classifier
from nwplmm_fenicsx.symmetry.groups import products
from nwplmm_fenicsx.symmetry.problem_group import problem_group

from support import run_python

SQUARE, DISK = lmm.Shape("square", cells=6), ("disk", 0.2)


def asymmetric(turn=0.0, height=1.0):
    """A rectangle whose mesh has no symmetry."""
    grid = mesh.create_rectangle(MPI.COMM_WORLD, [[-1, -height], [1, height]], [23, 24])
    x, y, _ = grid.geometry.x.T
    x += 0.05 * (1 - x**2) * (1 + y)
    x[:], y[:] = np.cos(turn) * x - np.sin(turn) * y + 3, np.sin(turn) * x + np.cos(turn) * y
    return grid


@cache
def asymmetric_disk():
    """A disk whose mesh has no symmetry."""
    grid = lmm.Shape("disk", size=0.07).mesh()
    x, y, _ = grid.geometry.x.T
    x += 0.1 * (1 - x**2 - y**2) * (1 + y)
    return grid


@pytest.mark.parametrize(
    ("domain", "equation", "order"),
    [
        (SQUARE, {}, 16),
        (SQUARE, {"f": "max(u, 0)^3"}, 8),
        (SQUARE, {"f": "u^3 + x * u^2"}, 4),
        (SQUARE, {"potential": "x^2"}, 8),
        (SQUARE, {"diffusion": "1 + x / 1000"}, 4),
        (SQUARE, {"potential": "(x - 0.5)^2 + (y - 0.3)^2 < 0.04"}, 2),
        (SQUARE, {"boundary": {"left": "dirichlet"}}, 4),
        (lmm.Shape("rectangle", width=2.02, height=2, cells=6), {}, 8),
        slow(lmm.Shape("dumbbell"), {}, 4),
        (asymmetric(), {}, 16),
        (asymmetric(0.3), {}, 16),
        (asymmetric(0.3, 0.6), {}, 8),
        (DISK, {"f": "r^2 * u^3"}, 1440),
        (DISK, {"potential": "x^3 - 3 * x * y^2 + 1"}, 12),
        (asymmetric_disk, {"f": "r^2 * u^3"}, 1440),
        (lmm.Shape("cube", cells=3), {}, 96),
        slow(("ball", 0.4), {"potential": "z + 1"}, 480),
    ],
)
def test_the_number_of_signed_symmetries(domain, equation, order):
    functional = functional_of(domain() if callable(domain) else domain, **equation)
    assert len(problem_group(functional).elements) == order


@cache
def classifier_of(domain, **equation):
    functional = functional_of(domain, **equation)
    return functional, Classifier(functional)


def fingerprints(domain, *seeds, **equation):
    functional, classifier = classifier_of(domain, **equation)
    return classifier, [
        classifier.fingerprinter.of_solution(vector_from(functional, seed), 1.0) for seed in seeds
    ]


def test_equal_energy_does_not_make_two_functions_one_class():
    wall = "(1 - x^2) * (1 - y^2) * "
    seeds = ("x", "-y", "(x + y) / sqrt(2)", "(x + 0.03 * y)")
    classifier, (a, *others) = fingerprints(SQUARE, *(wall + seed for seed in seeds))
    assert [classifier.same_class(a, other) for other in others] == [True, False, False]
    assert classifier.describe(a) == ("D2/D1", 4)
    assert classifier.describe(others[2]) == ("C2/C1", 8)


@pytest.mark.parametrize("change", [1e-3, 2e-3, 3e-3, 4e-3, 5e-3, 6e-3, 7e-3, 8e-3])
def test_near_misses_on_a_square_leave_a_group(change):
    # Each mirror in an axis changes the function less than their product, the half turn, does.
    seed = f"(1 - x^2) * (1 - y^2) * (1 + {change} * (x + 0.9 * y))"
    classifier, (fingerprint,) = fingerprints(SQUARE, seed)
    isotropy = classifier.isotropy_subgroup(fingerprint)
    assert products(classifier.group.table, isotropy, isotropy) == set(isotropy)


def test_copies_under_translations_are_counted():
    ring = lmm.Shape("interval", cells=24, periodic=True)
    seeds = "exp(cos(pi * x))", "exp(cos(3 * pi * x))"
    classifier, found = fingerprints(ring, *seeds, potential="2 + cos(3 * pi * x)")
    # A bump has three wells to sit in, and two signs.
    assert [classifier.describe(each) for each in found] == [("even", 6), ("even", 2)]


def test_a_function_that_every_translation_moves_has_infinitely_many_copies():
    ring = lmm.Shape("interval", cells=24, periodic=True)
    classifier, found = fingerprints(ring, "exp(cos(pi * x))", "1", potential=2)
    assert [classifier.describe(each) for each in found] == [("even", None), ("even", 2)]


@pytest.mark.parametrize("lobes", [1, 2, 3, 5, 7])
def test_any_rotation_on_a_disk_stays_in_the_class(lobes):
    def wave(order, turn):
        return lambda x: (1 - x[0] ** 2 - x[1] ** 2) * ((x[0] + 1j * x[1]) ** order * turn).real

    seeds = wave(lobes, 1), wave(lobes, np.exp(0.4321j)), wave(lobes + 1, 1)
    classifier, (a, turned, other) = fingerprints(asymmetric_disk(), *seeds)
    assert classifier.same_class(a, turned)
    assert not classifier.same_class(a, other)
    assert classifier.describe(turned) == (f"D{2 * lobes}/D{lobes}", None)


@pytest.mark.parametrize("fraction", [0.02, 0.025, 0.03, 0.04])
def test_near_misses_on_a_disk_leave_a_group(fraction):
    def seed(x):
        z = x[0] + 1j * x[1]
        return (1 - abs(z) ** 2) * ((z**5).real + fraction * (z**4).real)

    classifier, (fingerprint,) = fingerprints(asymmetric_disk(), seed)
    assert classifier.describe(fingerprint)[0] in ("D10/D5", "D5", "D2/D1", "D1")


def test_any_rotation_on_a_ball_stays_in_the_class():
    seeds = ("1", "(x + 0.3)", "(0.48 * x + 0.6 * y + 0.64 * z - 0.3)", "(x + 0.6)")
    ball = lmm.Shape("ball", size=0.2)
    classifier, (radial, a, turned, other) = fingerprints(
        ball, *(f"(1 - r^2) * {s}" for s in seeds)
    )
    assert classifier.same_class(a, turned)
    assert not classifier.same_class(a, other)
    assert classifier.describe(radial) == ("O(3)", 2)
    assert classifier.describe(a) == ("at least C4v", None)


@pytest.mark.slow
def test_nodal_domains_across_ranks():
    run_python(
        3,
        """
        import nwplmm_fenicsx as lmm
        from nwplmm_fenicsx.facade import implementation_of
        from nwplmm_fenicsx.exploring.nodal_domains import NodeGraph
        from nwplmm_fenicsx.searching.seeds import vector_from

        for cell, degree in (("triangle", 1), ("triangle", 3), ("quadrilateral", 2)):
            shape = lmm.Shape("square", cells=24, cell=cell)
            functional = implementation_of(lmm.Problem(shape, f="u^3", degree=degree)).functional()
            graph = NodeGraph(functional)
            for seed, count in {
                "sin(2 * pi * x) * cos(3 * pi / 2 * y)": 12,
                "sin(9 * min(r, 1))": 3,
                "exp(-300 * ((x - 0.5)^2 + y^2)) + exp(-300 * ((x + 0.5)^2 + y^2))": 1,
            }.items():
                assert graph.nodal_domains(vector_from(functional, seed)) == count, (cell, seed)
        """,
    )


def test_rough_spikes_do_not_fit_every_map():
    seeds = (f"exp(-900 * ((x - {place})^2 + y^2))" for place in (0.3, 0.7))
    classifier, (a, b) = fingerprints(DISK, *seeds)
    assert a.roughness > 0.8
    assert not classifier.same_class(a, b)
    assert classifier.describe(a) == ("D1", None)
