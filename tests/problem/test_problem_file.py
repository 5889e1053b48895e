"""Reading a problem file: its encodings, spellings, faults and overrides."""

import pickle
import re
from dataclasses import fields

import pytest

from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.problem.problem_file import ProblemFile, example_text, read_problem_file
from nwplmm_fenicsx.problem.search import Search
from nwplmm_fenicsx.problem.settings import METHOD_NAMES, Discretization, Equation, SolverSettings

from support import ROOT

CLEAN = """# Hénon – 5 €
[domain]
shape = "square"
[equation]
f = "omega * u^3"
[parameters]
omega = 8
[discretization]
quadrature_degree = 1
[solver]
method = "lbfgs"
[[search]]
[[search]]
support = ["u1"]
positive = "x > 0"
"""
EXPECTED = ProblemFile(
    domain={"shape": "square"},
    equation=Equation(f="omega * u^3", parameters={"omega": 8}),
    discretization=Discretization(quadrature_degree=1),
    solver=SolverSettings("lbfgs"),
    searches=(Search("u1"), Search("u2", support=["u1"], positive="x > 0")),
    stored={},
)


@pytest.fixture
def read(tmp_path):
    def read_text(text, *overrides, encoding="utf-8"):
        (tmp_path / "problem.toml").write_bytes(text.encode(encoding))
        return read_problem_file(tmp_path / "problem.toml", overrides)

    return read_text


def edited(old, new):
    assert old in CLEAN
    return CLEAN.replace(old, new)


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
@pytest.mark.parametrize(
    "encoding",
    ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "utf-32-le", "utf-32-be", "cp1252"],
)
def test_encodings_and_line_ends(read, encoding, newline):
    assert read(edited("\n", newline), encoding=encoding) == EXPECTED


def test_a_code_page_is_not_guessed_outside_comments(read):
    with pytest.raises(InputError, match="save the file as UTF-8"):
        read(edited("u^3", "u³"), encoding="cp1252")


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('shape = "square"', 'Shape = " Square"'),
        ("[discretization]", "[Discretisation]"),
        ("quadrature_degree = 1", 'Quadrature-Degree = "1"'),
        ("omega = 8", 'omega\u00a0=\u00a0"8"'),
        ("lbfgs", "LBFGS"),
        ("[[search]]", "[search]"),
        ("[[search]]\ns", "[[ Search ]]\ns"),
        ('["u1"]', '"u1"'),
    ],
)
def test_untidy_spellings(read, old, new):
    assert read(edited(old, new)) == EXPECTED


def test_names_and_the_primitive_keep_their_case(read):
    problem = read(
        'domain.shape = "disk"\nparameters = { A = 1, a = 2 }\n'
        '[equation]\nF = "A * u^4 / a"\nboundary = { Rim = "NEUMANN" }\n'
    )
    assert problem.equation == Equation(
        F="A * u^4 / a", boundary={"Rim": "neumann"}, parameters={"A": 1, "a": 2}
    )
    assert problem.searches == (Search(),)


def test_paths_are_relative_to_the_file(read, tmp_path):
    text = edited('shape = "square"', 'file = "meshes/Part.msh"\nRefine = 1')
    problem = read(text + '[[search]]\nstart = "Old:u7"\n[stored]\nOld = "earlier"')
    assert problem.domain == {"file": str(tmp_path / "meshes/Part.msh"), "refine": 1}
    assert problem.stored == {"Old": tmp_path / "earlier"}
    assert pickle.loads(pickle.dumps(problem)) == problem


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[solver]", "[solvr]", "'solvr'; the nearest is 'solver'"),
        ("method", "metod", "'metod'; the nearest is 'method'"),
        ("shape", "shap", "'shap'; the nearest is 'shape'"),
        ('"lbfgs"', "3", "solver.method must be one of"),
        ("omega = 8", "omgea = 8", "'omega'; the nearest is 'omgea'"),
        ('["u1"]', '["U1"]', "'U1'; the nearest is 'u1'"),
        ('["u1"]', '["u2"]', "this search itself"),
        ('["u1"]', '["old:u1"]', "unknown label of [stored] 'old'"),
        ("[[search]]\n[", '[[search]]\nstart = "u2"\n[', "'u2' is a later search"),
        ("[[search]]\n[", '[[search]]\nname = "u2"\n[', "two searches are named 'u2'"),
        ('"x > 0"', '"x"', "search.u2.positive: this is a number"),
        ('positive = "x > 0"', 'seed = "u"', "search.u2.seed: u cannot be used"),
        ("[domain]\n", "", "'shape' is outside a table, but belongs in [domain]"),
        ("[equation]\n", "", "'f' is in [domain], but belongs in [equation]"),
        ("[discretization]\n", "", "no expression uses it, but belongs in [discretization]"),
        ("[parameters]\n", "", "goes in [parameters]"),
        ("[solver]", "[solver]\nsearch = 1", "[[search]] is a table of its own"),
        ("[solver]", '[stored]\n"a:b" = "out"\n[solver]', "free of colons"),
        ('["u1"]', '["a:"]\n[stored]\na = "out"\n[[search]]', "name one of the solutions in 'a'"),
        ('"x > 0"', '"x > 0"\nname = "a:u1"\n[stored]\na = "out"', "reads as a stored solution"),
        ("[domain]", "[[domain]]", "[domain] must be a table"),
        ('shape = "square"', "", "needs a shape"),
        ("[domain]", '[domain]\nfile = "a.msh"', "both a shape and a file"),
        ("[domain]", '[domain]\nSHAPE = "disk"', "given twice"),
        ("omega = 8", "omega = 8\nomega = 9", "line 8: this key or table is given twice"),
        ('"square"', "“square”", "shape = “square”\n            ^"),
        ('"square"', '"square”', "straight quotes"),
        ('"omega * u^3"', "omega * u^3", "in quotes"),
        ("omega = 8", "omega = 0,5", "takes a point"),
        ("omega = 8", "omega = .5", "a digit on each side"),
        ("omega = 8", "ω = 8", "put this key in quotes"),
        ('"x > 0"', "True", "lower case"),
        ('["u1"]\npositive = "x > 0"\n', '["u1"', "line 14"),
        ('shape = "square"', r'file = "C:\mesh.msh"', "write /"),
        ('shape = "square"', r'file = "data\new.msh"', "with / between folders"),
        ("omega = 8", "omega = " + "[" * 10_000 + "]" * 10_000, "limit is 16"),
        ("omega = 8", "omega = " + "[" * 20 + "]" * 20, "limit is 16"),
        ("omega = 8", "a." * 500_000 + "a = 8", "limit is 16"),
        ("omega = 8", "omega = " + "9" * 5000, "limit of 2^63"),
        ("omega = 8", "omega = 0x" + "f" * 5000, "limit of 2^63"),
    ],
    ids=lambda text: text[:20],
)
def test_faults_are_named(read, old, new, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(edited(old, new))


def test_what_is_not_a_problem_file(tmp_path):
    with (tmp_path / "huge").open("wb") as huge:
        huge.truncate(10**9)
    (tmp_path / "binary").write_bytes(b"\x89HDF\r\n\x1a\n\x00\x01\xff")
    faults = {"huge": "limit .* 2,000,000", "binary": "not UTF-8", "": "folder", "no": "No such"}
    for name, message in faults.items():
        with pytest.raises(InputError, match=message):
            read_problem_file(tmp_path / name)


@pytest.mark.parametrize(
    ("overrides", "old", "new"),
    [
        (["omega=4"], "omega = 8", "omega = 4"),
        (["parameters.omega = 1/4"], "omega = 8", "omega = 0.25"),
        (["cells=64"], "[domain]", "[domain]\ncells = 64"),
        (["Domain.Radius=1", "radius=[2, 3]"], "[domain]", "[domain]\nradius = [2, 3]"),
        (["file=a.msh"], 'shape = "square"', 'file = "a.msh"'),
        (["file=a.msh", "shape=disk"], "square", "disk"),
        (["solver.method=bb"], "lbfgs", "bb"),
        (["equation.f=u^5"], "omega * u^3", "u^5"),
        (["F=u^6"], 'f = "omega * u^3"', 'F = "u^6"'),
        (["quadrature_degree=none"], "quadrature_degree = 1", ""),
        (["search.u2.positive=x>=y"], "x > 0", "x>=y"),
        (["search.u2.seed=x"], 'positive = "x > 0"', 'seed = "x"'),
        (["search.u2.support=[u1, u1]"], '["u1"]', '["u1", "u1"]'),
        (["solver.petsc.pc_type=none"], "[solver]", '[solver]\npetsc.pc_type = "none"'),
        (
            ["equation.boundary.Left=neumann"],
            "[equation]",
            '[equation]\nboundary = { default = "dirichlet", Left = "neumann" }',
        ),
    ],
)
def test_an_override_equals_an_edit(read, overrides, old, new):
    assert read(CLEAN, *overrides) == read(edited(old, new))


def test_a_bare_key_must_have_one_meaning(read):
    text = 'domain.shape = "disk"\nequation.f = "size * u^3"\nparameters.size = 2'
    assert read(text, "seed=x").searches == (Search(seed="x"),)
    with pytest.raises(InputError, match=r"write parameters\.size or domain\.size"):
        read(text, "size=1")


def test_a_parameter_wins_over_a_newer_key_of_the_same_name(read):
    text = 'domain.shape = "disk"\nequation.f = "u^index"\nparameters.index = 3'
    assert read(text, "index=5").equation.parameters == {"index": 5}


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("omega", "write KEY=VALUE"),
        ("degree=", "write KEY=VALUE"),
        ("omgea=4", "nearest is 'omega'"),
        ("parameters.Omega=4", "unknown parameter 'Omega'"),
        ("solver.degree=1", "belongs in [discretization]"),
        ("solver=bb", "that is a table"),
        ("domain.=1", "write KEY=VALUE"),
        ("domain.cels=none", "nearest is 'cells'"),
        ("solver.method.name=bb", "must be a table"),
        ("search.u3.seed=x", "unknown search 'u3'"),
        ("seed=x", "say which search"),
        ("omega=0,5", "write 0.5"),
    ],
)
def test_bad_overrides(read, override, message):
    with pytest.raises(InputError, match=re.escape(message)):
        read(CLEAN, override)


def test_the_example_reads_also_with_its_optional_keys(read):
    assert [search.name for search in read(example_text()).searches] == ["u1", "u2", "u3"]
    full = re.sub(r"^# (?!file)(\w+ = )", r"\1", example_text(), flags=re.MULTILINE)
    assert read(full).solver.tolerance == 1e-5


def test_the_manual_covers_every_key_and_its_example_reads(read):
    manual = (ROOT / "docs/problem-file.md").read_text("utf-8")
    keys = [f.name for s in (Equation, Discretization, SolverSettings, Search) for f in fields(s)]
    missing = [key for key in (*keys, *METHOD_NAMES) if not re.search(rf"`\[?{key}\]?`", manual)]
    assert missing == []
    assert len(read(manual.split("```toml")[1].split("```")[0]).searches) == 2
