"""The pictures and the report of stored runs."""

import base64
import io
import shutil
from dataclasses import replace
from html.parser import HTMLParser

import numpy as np
import pytest
from dolfinx import mesh
from PIL import Image

from nwplmm_fenicsx.display import stored_run
from nwplmm_fenicsx.display.pictures import renderer, sheets
from nwplmm_fenicsx.display.pictures.updating import write_pictures
from nwplmm_fenicsx.display.report import write_report
from nwplmm_fenicsx.domains.domain import Domain
from nwplmm_fenicsx.errors import StorageError
from nwplmm_fenicsx.minimax.record import Status
from nwplmm_fenicsx.searching.solution import Solution
from nwplmm_fenicsx.storage.folder import RunFolder

from display.samples import SELF, solutions_on
from support import ROOT

SLOW = pytest.mark.slow
AWKWARD = r'<script>"x"</script> $\oops$ ../解'


class Page(HTMLParser):
    def __init__(self, path):
        super().__init__()
        self.elements, self.text = [], ""
        self.feed(path.read_text(encoding="utf-8"))

    def handle_starttag(self, tag, attrs):
        self.elements.append((tag, dict(attrs)))

    def handle_data(self, data):
        self.text += f"{data}|"

    def values(self, attribute):
        return [given[attribute] for _, given in self.elements if attribute in given]

    def images(self):
        encoded = (source.removeprefix("data:image/png;base64,") for source in self.values("src"))
        streams = (io.BytesIO(base64.b64decode(text, validate=True)) for text in encoded)
        return [np.asarray(Image.open(stream)) for stream in streams]


def store(folder, solutions, kind="solve", resume=False):
    space = solutions[0].u.function_space
    with RunFolder(folder, SELF, resume=resume, notify=print) as run:
        run.begin({"kind": kind, "equation": {"f": "(x<y) * u^3"}}, Domain(space.mesh), space)
        for solution in solutions:
            run.save(solution)
        run.finish({})


def store_square(folder):
    store(folder, solutions_on(mesh.create_unit_square(SELF, 3, 3), lambda x: x[0]))


def pictures(folder):
    return sorted(str(path.relative_to(folder)) for path in folder.rglob("*.png"))


def test_a_system_has_a_panel_for_each_component(tmp_path):
    line = mesh.create_unit_interval(SELF, 4)
    (system,) = solutions_on(line, lambda x: [x[0], -x[0]], element=("P", 1, (2,)))
    store(tmp_path, [replace(system, history=())])
    write_pictures(tmp_path, pytest.fail)
    pixels = np.asarray(Image.open(tmp_path / "pictures/001.png"), dtype=int)
    left, right = np.hsplit(pixels[..., 0] - pixels[..., 2], 2)
    assert left.min() == 0 < left.max()
    assert right.min() < 0 == right.max()


def test_the_report_of_an_exploration_is_whole_and_keeps_text_as_text(tmp_path):
    first, second = solutions_on(mesh.create_unit_interval(SELF, 4), *[lambda x: x[0]] * 2)
    first = replace(first, name=AWKWARD, symmetry="even", copies=2, notices=("<i>coarse</i>",))
    second = replace(second, symmetry="odd", parent=AWKWARD, search={"seed": "x<0"})
    store(tmp_path, [second, first, Solution(name="lost", status=Status.DRIFTED)], "explore")
    page = Page(write_report(tmp_path, pytest.fail))
    assert len(page.images()) == 4
    assert all(image.std() > 5 for image in page.images())
    assert {link.removeprefix("#") for link in page.values("href")} <= set(page.values("id"))
    assert not {"script", "i", "link", "iframe"} & {tag for tag, _ in page.elements}
    assert not any(outside in page.text for outside in ("url(", "@import"))
    for text in (
        f"{AWKWARD}|14.7889|1|even|2|",
        "u2|29.5778|2|odd|continuous family|",
        f"parent|{AWKWARD}|",
        "seed|x<0",
        "(x<y) * u^3",
        "<i>coarse</i>",
        "slid away",
        "not known to be complete",
        "dolfinx|",
    ):
        assert text in page.text


def test_only_outdated_and_damaged_pictures_are_made_again(tmp_path, capfd):
    first, second = solutions_on(mesh.create_unit_interval(SELF, 4), *[lambda x: x[0]] * 2)
    store(tmp_path, [first, second])
    write_pictures(tmp_path, pytest.fail)
    assert pictures(tmp_path) == [
        *("convergence.png", "pictures/001.png", "pictures/002.png", "solutions.png")
    ]
    assert capfd.readouterr() == ("", "")
    sheet, chart = tmp_path / "solutions.png", tmp_path / "convergence.png"
    inode, drawn = sheet.stat().st_ino, chart.read_bytes()
    chart.write_bytes(drawn[:2000])
    write_report(tmp_path, pytest.fail)
    assert (sheet.stat().st_ino, chart.read_bytes()) == (inode, drawn)
    store(tmp_path, [replace(second, status=Status.STALLED)], resume=True)
    write_report(tmp_path, pytest.fail)
    assert pictures(tmp_path) == ["convergence.png", "pictures/001.png", "solutions.png"]
    assert chart.read_bytes() != drawn


@pytest.mark.parametrize(
    ("program", "seconds", "cause"),
    [
        pytest.param("import os; os.kill(os.getpid(), 15)", 60, "Terminated", marks=SLOW),
        ("import missing_module", 60, "missing_module"),
        pytest.param("import time; time.sleep(60)", 0.1, "took over 0.1 s", marks=SLOW),
    ],
)
def test_a_failing_renderer_is_one_notice(tmp_path, monkeypatch, capfd, program, seconds, cause):
    (tmp_path / "failing.py").write_text(program)
    monkeypatch.setattr(renderer, "_PROGRAM", tmp_path / "failing.py")
    monkeypatch.setattr(renderer, "_SECONDS_PER_PICTURE", seconds)
    store_square(tmp_path)
    notices = []
    page = Page(write_report(tmp_path, notices.append))
    assert [cause in notice for notice in notices] == [True]
    assert (len(page.images()), pictures(tmp_path)) == (1, ["convergence.png"])
    assert notices[0] in page.text
    assert capfd.readouterr() == ("", "")


def test_a_huge_run_is_reported_without_loading_its_mesh(tmp_path, monkeypatch):
    store_square(tmp_path)
    (tmp_path / "stored/mesh.h5").unlink()
    monkeypatch.setattr(stored_run, "LARGEST_DRAWN", 10)
    notices = []
    page = Page(write_report(tmp_path, notices.append))
    assert ["ParaView" in notice for notice in notices] == [True]
    assert "u1|14.7889|" in page.text
    assert len(page.images()) == 1


def test_a_folder_without_a_run_stops_the_report_but_not_the_pictures(tmp_path):
    notices = []
    write_pictures(tmp_path, notices.append)
    assert ["holds no run" in notice for notice in notices] == [True]
    with pytest.raises(StorageError, match="holds no run"):
        write_report(tmp_path, notices.append)


def test_the_report_of_a_trace_has_the_diagram_and_a_picture_of_each_branch(tmp_path):
    folder = shutil.copytree(ROOT / "tests/storage/format-2/traced", tmp_path / "run")
    page = Page(write_report(folder, pytest.fail))
    branches = ["pictures/b2.png", "pictures/b3.png"]
    assert pictures(folder) == ["diagram.png", "pictures/001.png", *branches, "solutions.png"]
    for text in (
        "Branches: 3. Events: 2.",
        "b2|b1|even|0|18|",
        "branch-point|b1|2.467406|1.6e-05|",
    ):
        assert text in page.text


def test_a_fault_in_a_plotting_library_costs_only_its_picture(tmp_path, monkeypatch):
    coarse, fine = (
        replace(solutions_on(mesh.create_unit_interval(SELF, cells), lambda x: x[0])[0], history=())
        for cells in (2, 4)
    )
    with RunFolder(tmp_path, SELF, resume=False, notify=print) as run:
        run.begin({}, Domain(coarse.u.function_space.mesh), coarse.u.function_space)
        run.save(fine, check_energy=1.0)
    monkeypatch.setattr(sheets, "contact_sheet", lambda *_: 1 / 0)
    notices = []
    page = Page(write_report(tmp_path, notices.append))
    assert ["ZeroDivisionError" in notice for notice in notices] == [True]
    assert pictures(tmp_path) == ["pictures/001.png"]
    assert "unknowns|9, on its own refined mesh" in page.text
