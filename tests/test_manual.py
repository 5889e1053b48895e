"""Runs the manual's examples, and checks its links and its picture of the package."""

import ast
import graphlib
import re
import shlex
import sys

import pytest

import nwplmm_fenicsx
from nwplmm_fenicsx.notices import Kind

from support import ROOT, run

PACKAGE = ROOT / "nwplmm_fenicsx"
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def steady_lines(text):
    """Without what changes from one machine to the next: times, counts, and the last residual."""
    text = re.sub(r"(\d+ iterations?, )?[\d.]+ s\b", "", text)
    text = re.sub(r"\d+ +\d\.\de[-+]\d\d +\d\.\de[-+]\d\d +(?=converged)", "", text)
    passing = re.compile(r": (\w+ iteration \d+|following)")
    return [line.split() for line in text.splitlines() if line and not passing.search(line)]


@pytest.mark.slow
@pytest.mark.parametrize(
    "page", ["README.md", "docs/tutorial.md", "docs/python.md", "docs/branches.md"]
)
def test_the_examples_print_what_the_page_says(page, tmp_path):
    (tmp_path / "demos").symlink_to(ROOT / "demos")
    printed, checked = "", 0
    for kind, text in re.findall(r"```(\w+)\n(.*?)```", (ROOT / page).read_text(), re.DOTALL):
        commands = []
        if kind in ("toml", "geo"):
            (tmp_path / text.split()[1]).write_text(text)
        elif kind == "sh":
            commands = [shlex.split(line, comments=True)[1:] for line in text.splitlines()]
        elif kind == "python" and "import" in text:  # the others are signatures
            commands = [[sys.executable, "-c", text]]
        elif kind == "text":
            # A block is the whole output, or begins with dots and is its end.
            shown = steady_lines(text.removeprefix("...\n"))
            assert steady_lines(printed)[-len(shown) if text.startswith("...") else 0 :] == shown
            checked += 1
        for command in commands:
            if command != ["pytest"]:
                ranks = int(command[2]) if command[0] == "mpirun" else 1
                done = run(ranks, *command[3 if ranks > 1 else 0 :], cwd=tmp_path)
                assert done.returncode == 0, done.stdout + done.stderr
                printed = done.stdout
    assert checked


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_every_public_name_is_documented():
    page = (ROOT / "docs" / "python.md").read_text()
    assert [name for name in nwplmm_fenicsx.__all__ if not re.search(rf"\b{name}\b", page)] == []


def test_every_kind_of_notice_is_documented():
    page = (ROOT / "docs" / "troubleshooting.md").read_text()
    assert [kind for kind in Kind if f"`{kind}`" not in page] == []


def test_the_files_and_names_in_the_architecture_exist():
    page = (ROOT / "docs" / "architecture.md").read_text()
    cited = re.findall(r"`([\w/]+\.(?:py|c))(?:: (\w+))?`", page)
    assert cited
    for file, name in cited:
        source = ((ROOT if file.startswith("tests/") else PACKAGE) / file).read_text()
        assert not name or re.search(rf"(def|class) {name}\b|^{name}\b", source, re.M), (file, name)


def imports_of(path):
    """The dotted names that a file imports, as lists of their parts."""
    return [
        f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")
        for node in ast.walk(ast.parse(path.read_text()))
        if isinstance(node, ast.Import | ast.ImportFrom)
        for alias in node.names
    ]


def test_imports_point_one_way():
    table = (ROOT / "docs" / "architecture.md").read_text().split("\n## ")[0]
    parts = " ".join(re.findall(r"^\| (`.*?) \|", table, re.MULTILINE))
    order = re.findall(r"`(\w+)(?:\.py|/)`", parts)
    for path in PACKAGE.rglob("[!_]*.py"):
        part, imported = path.relative_to(PACKAGE).parts[0].removesuffix(".py"), imports_of(path)
        own = {names[1] for names in imported if names[0] == "nwplmm_fenicsx"}
        assert own <= set(order[: order.index(part) + 1]), path
        if part == "minimax":
            assert own <= {"minimax"}, path
            assert not {"dolfinx", "ufl", "basix"} & {names[0] for names in imported}, path


def test_no_modules_import_each_other():
    paths = {path.relative_to(ROOT).with_suffix("").parts: path for path in PACKAGE.rglob("*.py")}
    graph = {
        module: {tuple(names[:end]) for names in imports_of(path) for end in (-1, None)}
        for module, path in paths.items()
    }
    assert set(graphlib.TopologicalSorter(graph).static_order()) >= set(paths)
