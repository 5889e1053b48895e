"""Every kind of notice has a sentence, and the released sentences keep their wording."""

import copy
import pickle
import string
from dataclasses import asdict

import pytest

from nwplmm_fenicsx.display.notices import _TEMPLATES, heading_of
from nwplmm_fenicsx.display.tables import tables
from nwplmm_fenicsx.facade import Displayable
from nwplmm_fenicsx.minimax.record import Status
from nwplmm_fenicsx.notices import Kind, Notice, has_notice
from nwplmm_fenicsx.searching.solution import Solution

from display.released_notices import RELEASED, REWORDED


@pytest.mark.parametrize("kind", [kind for kind in Kind if kind is not Kind.OTHER])
def test_every_kind_and_reason_has_a_sentence_of_its_own(kind):
    templates = _TEMPLATES[kind] if isinstance(_TEMPLATES[kind], dict) else {"": _TEMPLATES[kind]}
    sentences = set()
    for reason, template in templates.items():
        names = [name for _, name, *_ in string.Formatter().parse(template) if name]
        fields = {name: 7 + number for number, name in enumerate(names)}
        notice = Notice(kind, **fields, **({"reason": reason} if reason else {}))
        assert notice.strip() and "{" not in notice
        assert has_notice([notice], kind, reason or None)
        sentences.add(notice)
    assert len(sentences) == len(templates)


@pytest.mark.parametrize(("kind", "fields", "sentence"), RELEASED)
def test_a_released_sentence_keeps_its_wording(kind, fields, sentence):
    assert Notice(Kind(kind), **fields) == sentence


@pytest.mark.parametrize(("kind", "fields", "sentence"), REWORDED)
def test_a_reworded_sentence_keeps_its_heading(kind, fields, sentence):
    heading = sentence.partition(": ")[0]
    notice = Notice(Kind(kind), **fields)
    assert notice.startswith(f"{heading}: ")
    assert heading_of(notice) == heading


def test_a_list_is_written_with_commas():
    notice = Notice(Kind.STRATEGIES_TRIED, strategies=["first", "second"])
    assert "first, second" in notice


@pytest.mark.parametrize(
    "duplicate",
    [
        copy.copy,
        copy.deepcopy,
        lambda notice: pickle.loads(pickle.dumps(notice)),
        lambda notice: asdict(Solution(name="", status=Status.STALLED, notices=(notice,)))[
            "notices"
        ][0],
    ],
    ids=["copy", "deepcopy", "pickle", "asdict"],
)
def test_a_copy_has_the_kind_and_the_fields(duplicate):
    notice = Notice(Kind.UNRESOLVED, reason="max-dofs", max_dofs=900)
    again = duplicate(notice)
    assert (again, again.kind) == (notice, Kind.UNRESOLVED)
    assert again.fields == {"reason": "max-dofs", "max_dofs": 900}


def test_the_caution_column_goes_by_kinds_and_not_by_colons():
    notices = (
        "careful: a plain string has no heading",
        Notice(Kind.DEPENDENT_SUPPORT, entry="a: b"),
        Notice(Kind.MOVED),
        Notice(Kind.MESH_FILE, detail="a-mesh-file-with-a-long-name.msh: it may be cut short"),
        Notice(Kind.MOVED),
    )
    solution = Solution(name="u1", status=Status.CONVERGED, notices=notices)
    caution = tables([solution])["solutions"][-1]
    assert (caution.title, caution.cells) == ("caution", ["moved, mesh file"])


def test_only_registered_types_have_a_sentence_a_table_or_a_picture():
    for show in (lambda: Notice("moved"), Displayable()._repr_html_, Displayable().plot):
        with pytest.raises(TypeError, match=r"is no kind of notice|has no (table|picture)"):
            show()
