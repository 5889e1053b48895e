"""The notices of releases 0.1.0 and 0.2.0, copied from their code. Never change a sentence here.

Each entry has the kind, the fields and the released sentence.
"""

_NO_MINIMAX = "this is no local minimax point"
RELEASED = [
    ("mesh-file", {"detail": "my part.inp: it has no end"}, "my part.inp: it has no end"),
    (
        "dependent-support",
        {"entry": "u1"},
        "dropped u1 from the support: the entries before it already span it",
    ),
    (
        "began-downhill",
        {},
        "the energy has no peak along the seed, so the search began downhill from u = 0",
    ),
    (
        "maybe-no-solution",
        {},
        "No solution was found, and there may be none: u = 0 is no solution, and too strong a "
        "source or boundary value leaves the energy no valley and no pass. Try another seed, or a "
        "smaller f.",
    ),
    (
        "undefined-nearby",
        {},
        "f overflows or is undefined just beyond the values that the search reached",
    ),
    ("no-morse-index", {"detail": "cg failed"}, "no Morse index: cg failed"),
    ("no-error-bar", {"reason": "unavailable", "detail": "cg failed"}, "no error bar: cg failed"),
    (
        "no-error-bar",
        {"reason": "coarse-mesh"},
        "no error bar: the mesh is too coarse to tell the energy's error",
    ),
    (
        "no-error-bar",
        {"reason": "event-lost"},
        "no error bar: it was not found in a richer space, so it may be an artefact of the mesh",
    ),
    (
        "no-error-bar",
        {"reason": "max-dofs"},
        "no error bar: a richer space would have more than max_dofs unknowns",
    ),
    (
        "unexpected-index",
        {"reason": "not-requested", "index": 3, "expected": 2},
        "the Morse index is 3, and not the 2 that was asked for",
    ),
    (
        "unexpected-index",
        {"reason": "changed", "index": 3, "expected": 2},
        "the Morse index was 2 at the start",
    ),
    (
        "unexpected-index",
        {"reason": "above-support", "index": 3, "expected": 2},
        f"the Morse index 3 exceeds dim L + 1 = 2: {_NO_MINIMAX}. "
        "Symmetry or Newton's method led to it.",
    ),
    (
        "unexpected-index",
        {"reason": "not-ground-state", "index": 2, "expected": 1},
        f"the Morse index 2 exceeds dim L + 1 = 1: {_NO_MINIMAX} and not the ground state. "
        "Symmetry or Newton's method led to it.",
    ),
    (
        "unresolved",
        {"reason": "cut-short"},
        "unresolved: the refinement was cut short. Resume the run.",
    ),
    (
        "unresolved",
        {"reason": "peak-shrinks"},
        "unresolved: the peak shrinks with the mesh, and rises without end. The equation may have "
        "no such solution, as where f grows like the critical power or faster.",
    ),
    (
        "unresolved",
        {"reason": "lost"},
        "unresolved: the solution was lost on a finer mesh, so it may be an artefact. "
        "Begin on a finer one.",
    ),
    (
        "unresolved",
        {"reason": "max-dofs", "max_dofs": 9000},
        "unresolved: a finer mesh would have more than 9,000 unknowns. "
        "Raise discretization.max_dofs, or ask for less accuracy.",
    ),
    ("unresolved", {"reason": "no-error-bar"}, "unresolved: it has no error bar."),
    (
        "unresolved",
        {"reason": "rounding"},
        "unresolved: rounding errors allow no smaller bar. Ask for less accuracy.",
    ),
    (
        "unresolved",
        {"reason": "max-levels", "levels": 40},
        "unresolved: the bar is still too large after 40 refinements.",
    ),
    ("unresolved", {"reason": "solver-failed", "detail": "cg failed"}, "unresolved: cg failed"),
    (
        "unresolved",
        {"reason": "event"},
        "unresolved: a space with max_dofs unknowns does not locate it to the accuracy",
    ),
    (
        "moved",
        {},
        "moved: it changed its place or shape on a finer mesh, and may be another solution now",
    ),
    ("unconfirmed", {"reason": "out-of-time"}, "unconfirmed: the time was up. Resume the run."),
    (
        "unconfirmed",
        {"reason": "artefact"},
        "unconfirmed: it is an artefact of the mesh. In a richer space it vanishes, or merges "
        "with another class.",
    ),
    (
        "unconfirmed",
        {"reason": "unavailable", "detail": "why"},
        "unconfirmed: the problem cannot be posed in a richer space: why",
    ),
    (
        "unconfirmed",
        {"reason": "max-dofs", "max_dofs": 9000},
        "unconfirmed: a richer space would have more than max_dofs = 9,000 unknowns",
    ),
    (
        "unconfirmed",
        {"reason": "solver-failed", "detail": "cg failed"},
        "unconfirmed: in a richer space, cg failed",
    ),
    (
        "unconfirmed",
        {"reason": "lost"},
        "unconfirmed: it could not be followed to a richer space and back, so it may be an "
        "artefact. Confirm it on a finer mesh.",
    ),
    (
        "unconfirmed",
        {"reason": "held-by-mesh", "coarse": 0.02, "fine": 0.001},
        "unconfirmed: the mesh may be what holds it in place, as an eigenvalue falls from 2.0e-02 "
        "to 1.0e-03 in a richer space. Confirm it on a finer mesh.",
    ),
    (
        "index-uncertain",
        {"reason": "differs", "index": 4},
        "index uncertain: in a richer space the Morse index is 4",
    ),
    (
        "index-uncertain",
        {"reason": "not-found"},
        "index uncertain: in a richer space the Morse index could not be found",
    ),
    (
        "symmetry-changes",
        {"symmetry": "D1", "value": 2.5, "initial": "D2"},
        "symmetry changes: it is D1 at 2.5, and D2 where the branch was begun. A mesh without "
        "these symmetries hides the branch point between, and a branch with it. Use a mirrored "
        "mesh, or --explore.",
    ),
]

# These two notices report other quantities than they did in the releases, under the same heading.
REWORDED = [
    (
        "mesh-too-coarse",
        {"reason": "steep", "fraction": 0.7},
        "mesh too coarse: u changes by 70% of its height from one node to the next, so its energy "
        "is rough, and it may be an artefact. Confirm it on a finer mesh.",
    ),
    (
        "nearly-degenerate",
        {"reason": "small-eigenvalue", "least": 1, "largest": 2, "nearest": 1e-4},
        "nearly degenerate: the Hessian has the eigenvalue 1.0e-04, so the Morse index may change "
        "with the mesh",
    ),
]
