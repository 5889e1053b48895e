"""Branch switching at the branch points of u = 0 in -Δu = p u - u³, also under hard conditions."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from petsc4py import PETSc

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.branches import switching
from nwplmm_fenicsx.branches.equivalence import SymmetryEquivalence
from nwplmm_fenicsx.branches.switching import BranchSwitching

from diagrams import override, traced

INTERVAL, SQUARE = lmm.Shape("interval", cells=8), lmm.Shape("square", cells=4)


def pitchfork(bounds=(2, 3)):
    return traced(INTERVAL, "p * u - u^3", bounds[0], bounds, error=False)


def classes_at_the_double_eigenvalue(**options):
    """The Morse index and the copies of the minimum, and of the branches from p = 5 π² / 4."""
    diagram = traced(SQUARE, "p * u - u^3", 12, (12, 13), error=False, **options)
    assert diagram.converged and [each.multiplicity for each in diagram.events] == [2]
    return sorted((each.morse_index, each.copies) for each in diagram)


@pytest.mark.parametrize("symmetry", [True, False])
def test_a_double_eigenvalue_of_the_square_has_two_classes(symmetry, monkeypatch):
    override(monkeypatch, switching, directions=3)
    assert classes_at_the_double_eigenvalue(symmetry=symmetry) == [(0, 2), (1, 4), (2, 4)]


def test_trying_all_directions_finds_both_classes_too(monkeypatch):
    override(monkeypatch, switching, directions=2)
    monkeypatch.setattr(BranchSwitching, "crossing_branches", lambda _: [])
    assert classes_at_the_double_eigenvalue() == [(0, 2), (1, 4), (2, 4)]


def test_a_first_step_whose_eigenvalues_are_not_clear_of_zero_is_lengthened(monkeypatch):
    usual = pitchfork().branches[1].points[1]
    margins = itertools.cycle([False, True])
    monkeypatch.setattr(switching, "_has_margin", lambda *_: next(margins))
    longer = pitchfork().branches[1].points[1]
    assert longer.max_abs == pytest.approx(4 * usual.max_abs, rel=1e-2)


def test_a_first_step_that_bends_too_much_is_rejected(monkeypatch):
    override(monkeypatch, switching, widest_angles=(-1, -1), directions=1)
    assert [each.kind for each in pitchfork().failed_checks] == ["branch-point"]


@pytest.mark.parametrize(("steps", "margin"), [((0.04,), np.inf), ((1.0, 0.04), 0.0)])
def test_a_first_step_does_not_pass_the_next_event(steps, margin, monkeypatch):
    # Every first step but the usual one seems to end beyond another event.
    compute, usual = switching.compute_state, pitchfork().branches[1].points[1]

    def state(corrector, point, *given, **options):
        found = compute(corrector, point, *given, **options)
        is_long = (
            options.keys() == {"flat_count"}
            and point.u.norm(PETSc.NormType.INFINITY) > 2 * usual.max_abs
        )
        return replace(found, index=1 if margin else 2) if is_long else found

    monkeypatch.setattr(switching, "compute_state", state)
    override(monkeypatch, switching, steps=steps, wanted_margin=margin, widest_angles=(9, 9))
    assert pitchfork().branches[1].points[1].max_abs == pytest.approx(usual.max_abs, rel=1e-3)


def test_a_half_branch_that_was_taken_for_a_new_one_is_dropped(monkeypatch):
    # Directions are compared with a slack, and recorded points without one.
    are_copies, crossing = SymmetryEquivalence.are_copies, BranchSwitching.crossing_branches
    monkeypatch.setattr(
        SymmetryEquivalence,
        "are_copies",
        lambda self, a, b, slack=0.0: not slack and are_copies(self, a, b),
    )
    monkeypatch.setattr(
        BranchSwitching,
        "crossing_branches",
        lambda self: [[half] for half in itertools.chain(*crossing(self))],
    )
    diagram = pitchfork()
    assert diagram.converged and len(diagram.branches) == 2


def test_a_mesh_that_lacks_the_symmetry_hides_a_branch_point():
    # The even solution of Hénon's equation in (-1, 1) loses its symmetry near p = 1.16.
    grid = lmm.Shape("interval", cells=16).mesh()
    x = grid.geometry.x
    x[:, 0] += 0.03 * (1 - x[:, 0] ** 2)
    diagram = traced(grid, "r^p * u^3", 0.8, (0.8, 2), depth=0, error=False)
    assert (diagram.events, diagram.branches[1].notice_kinds) == ((), ("symmetry-changes",))


def test_the_copies_of_a_branch_point_are_one_on_a_mesh_without_the_symmetry():
    grid = lmm.Shape("interval", cells=8).mesh()
    grid.geometry.x[:, 0] += 0.03 * (1 - grid.geometry.x[:, 0] ** 2)
    diagram = traced(grid, "p * u - u^3", 2, (2, 3), error=False)
    assert [each.parameter for each in diagram.events] == [pytest.approx(np.pi**2 / 4, 1e-4)]
    assert diagram.converged and len(diagram.branches) == 2
