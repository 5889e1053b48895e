"""Decides what a reader does with an unknown card, which is a keyword, record or section.

A card is "defining" if it defines nodes, cells or sets, and "harmless" if it is known not to.
"""

import difflib
import itertools
from collections.abc import Collection, Iterable, Sequence

from nwplmm_fenicsx.errors import InputError

_MAX_LISTED = 10
# From this similarity on, by difflib's ratio, an unknown name counts as a misspelt known one.
_MISSPELT = 0.75


def check_in_order(names: Sequence[str], defining: Collection[str], prefix: str = "") -> list[str]:
    """Refuse an unknown card amid those that define the mesh, and give a notice of any other.

    `names` has the file's cards in their order, with "" for a harmless one. A name that is not
    in `defining` is unknown. `prefix` is what the format writes before a name.
    """
    last = max((k for k, name in enumerate(names) if name in defining), default=0)
    for before, name in itertools.pairwise(names[:last]):
        if before in defining and name and name not in defining:
            raise refusal(prefix + name)
    return check((name for name in names if name and name not in defining), defining, prefix)


def check(unknown: Iterable[str], defining: Collection[str], prefix: str = "") -> list[str]:
    """Give a notice of the unknown cards, but refuse one that looks like a defining card."""
    names = list(dict.fromkeys(name[:40] for name in unknown))
    spellings = {name.upper(): name for name in defining}
    for name in names:
        if meant := difflib.get_close_matches(name.upper(), spellings, n=1, cutoff=_MISSPELT):
            raise InputError(
                f"its {prefix}{name} is not known, and looks like {prefix}{spellings[meant[0]]}, "
                "which defines a part of the mesh; correct it, or delete it if it defines none"
            )
    if not names:
        return []
    listed = ", ".join(prefix + name for name in names[:_MAX_LISTED])
    more = f" and {len(names) - _MAX_LISTED} more" * (len(names) > _MAX_LISTED)
    return [
        f"the reader does not know {listed}{more}, and passes over "
        f"{'it' if len(names) == 1 else 'them'}; check that no nodes, cells or sets are lost"
    ]


def refusal(name: str) -> InputError:
    """Make the error for an unknown card that stands among the defining ones."""
    return InputError(
        f"its {name[:60]} is not known, and stands where nodes, cells or sets are defined; "
        "delete it if it changes none of them"
    )


def refuse_parameters(card: str, given: Iterable[str], known: Collection[str]) -> None:
    """Raise an `InputError` if a defining card has a parameter that is not known."""
    for name in given:
        if name not in known:
            others = f" (it reads {', '.join(known)})" if known else ""
            raise InputError(
                f"the reader does not know the parameter {name[:40]} of its {card}{others}; "
                "delete the parameter if it changes no nodes, cells or sets"
            )
