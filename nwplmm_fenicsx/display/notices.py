"""Holds the sentence and the heading of each kind of notice.

To add a notice, add a member to `Kind` in the top-level notices.py, and a template here. Users'
scripts match these sentences, so a sentence that has been released keeps its beginning.
"""

from collections.abc import Mapping
from typing import Any

from nwplmm_fenicsx.notices import Kind, kind_of, sentence_of

# The kinds that put a number in doubt. The heading begins the sentence, and is shown in tables.
_HEADINGS = {
    Kind.MESH_TOO_COARSE: "mesh too coarse",
    Kind.NO_ERROR_BAR: "no error bar",
    Kind.UNRESOLVED: "unresolved",
    Kind.MOVED: "moved",
    Kind.NO_MORSE_INDEX: "no Morse index",
    Kind.NEARLY_DEGENERATE: "nearly degenerate",
    Kind.UNCONFIRMED: "unconfirmed",
    Kind.INDEX_UNCERTAIN: "index uncertain",
    Kind.TOO_CLOSE: "too close",
    Kind.SYMMETRY_CHANGES: "symmetry changes",
}

_CONFIRM = "Confirm it on a finer mesh."
_NEVER_LISTED = "That solution is never listed. Another seed or index may lead to another one."
_INDEX_RANGE = (
    "the Morse index may be {least} to {largest}, given the errors of the Hessian's eigenvalues, "
    "of which {nearest:.1e} is nearest zero"
)
_ABOVE_SUPPORT = (
    "the Morse index {index} exceeds dim L + 1 = {expected}: this is no local minimax point"
)

# For each kind, a template for `str.format`; or one for each value of the field `reason`.
_TEMPLATES: dict[Kind, str | dict[str, str]] = {
    Kind.MESH_FILE: "{detail}",
    Kind.DEPENDENT_SUPPORT: (
        "dropped {entry} from the support: the entries before it already span it"
    ),
    Kind.BEGAN_DOWNHILL: (
        "the energy has no peak along the seed, so the search began downhill from u = 0"
    ),
    Kind.REACHED_ZERO: {
        "minimum": (
            "the minimum is u = 0, whose Morse index is {index} and whose energy is {energy:.6g}. "
            + _NEVER_LISTED
        ),
        "pass": (
            "the pass is u = 0, whose Morse index is {index} and whose energy is {energy:.6g}. "
            + _NEVER_LISTED
        ),
    },
    Kind.MAYBE_NO_SOLUTION: (
        "No solution was found, and there may be none: u = 0 is no solution, and too strong a "
        "source or boundary value leaves the energy no valley and no pass. Try another seed, or a "
        "smaller f."
    ),
    Kind.UNDEFINED_NEARBY: (
        "f overflows or is undefined just beyond the values that the search reached"
    ),
    Kind.STRATEGIES_TRIED: "the search tried these strategies in turn: {strategies}",
    Kind.MESH_TOO_COARSE: {
        "steep": (
            "u changes by {fraction:.0%} of its amplitude from one node to the next, so it may be "
            "an artefact. " + _CONFIRM
        ),
        "large-error": (
            "the error of u is estimated at {fraction:.0%} of its amplitude, so it may be an "
            "artefact. " + _CONFIRM
        ),
    },
    Kind.NO_ERROR_BAR: {
        "unavailable": "{detail}",
        "coarse-mesh": "the mesh is too coarse to tell the energy's error",
        "event-lost": "it was not found in a richer space, so it may be an artefact of the mesh",
        "rough-data": "the data jump or vary on a scale that the mesh does not resolve",
        "max-dofs": "a richer space would have more than max_dofs unknowns",
    },
    Kind.UNRESOLVED: {
        "cut-short": "the refinement was cut short. Resume the run.",
        "peak-shrinks": (
            "the peak shrinks with the mesh, and rises without end. The equation may have no such "
            "solution, as where f grows like the critical power or faster."
        ),
        "lost": (
            "the solution was lost on a finer mesh, so it may be an artefact. Begin on a finer one."
        ),
        "max-dofs": (
            "a finer mesh would have more than {max_dofs:,} unknowns. "
            "Raise discretization.max_dofs, or ask for less accuracy."
        ),
        "no-error-bar": "it has no error bar.",
        "rounding": "rounding errors allow no smaller bar. Ask for less accuracy.",
        "max-levels": "the bar is still too large after {levels} refinements.",
        "solver-failed": "{detail}",
        "event": "a space with max_dofs unknowns does not locate it to the accuracy",
    },
    Kind.MOVED: "it changed its place or shape on a finer mesh, and may be another solution now",
    Kind.NO_MORSE_INDEX: "{detail}",
    Kind.NEARLY_DEGENERATE: {
        "small-eigenvalue": _INDEX_RANGE,
        "lost": (
            _INDEX_RANGE + ". It could not be followed to a richer space, so it may be an artefact."
        ),
    },
    Kind.UNEXPECTED_INDEX: {
        "not-requested": "the Morse index is {index}, and not the {expected} that was asked for",
        "changed": "the Morse index was {expected} at the start",
        "above-support": _ABOVE_SUPPORT + ". Symmetry or Newton's method led to it.",
        "not-ground-state": (
            _ABOVE_SUPPORT + " and not the ground state. Symmetry or Newton's method led to it."
        ),
    },
    Kind.UNCONFIRMED: {
        "out-of-time": "the time was up. Resume the run.",
        "artefact": (
            "it is an artefact of the mesh. In a richer space it vanishes, or merges with another "
            "class."
        ),
        "unavailable": "the problem cannot be posed in a richer space: {detail}",
        "max-dofs": "a richer space would have more than max_dofs = {max_dofs:,} unknowns",
        "solver-failed": "in a richer space, {detail}",
        "lost": (
            "it could not be followed to a richer space and back, so it may be an artefact. "
            + _CONFIRM
        ),
        "held-by-mesh": (
            "the mesh may be what holds it in place, as an eigenvalue falls from {coarse:.1e} to "
            "{fine:.1e} in a richer space. " + _CONFIRM
        ),
    },
    Kind.INDEX_UNCERTAIN: {
        "differs": "in a richer space the Morse index is {index}",
        "not-found": "in a richer space the Morse index could not be found",
    },
    Kind.TOO_CLOSE: (
        "{value:.10g} is within its uncertainty, so the list there may lack solutions beside it"
    ),
    Kind.SYMMETRY_CHANGES: (
        "it is {symmetry} at {value:.6g}, and {initial} where the branch was begun. A mesh without "
        "these symmetries hides the branch point between, and a branch with it. Use a mirrored "
        "mesh, or --explore."
    ),
}


@sentence_of.register
def _sentence(kind: Kind, fields: Mapping[str, Any]) -> str:
    template = _TEMPLATES[kind]
    if isinstance(template, dict):
        template = template[fields["reason"]]
    shown = {
        name: ", ".join(value) if isinstance(value, list) else value
        for name, value in fields.items()
    }
    sentence = template.format(**shown)
    return f"{_HEADINGS[kind]}: {sentence}" if kind in _HEADINGS else sentence


def heading_of(notice: str) -> str | None:
    """Give the words that stand for a notice in the column "caution", if its kind has any."""
    kind = kind_of(notice)
    return "mesh file" if kind is Kind.MESH_FILE else _HEADINGS.get(kind)
