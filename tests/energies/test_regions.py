"""Parameters that are given by the named regions of a mesh."""

import pytest

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.domains.files.readers.gmsh_files import gmsh_session

from support import run_python

FIBRE = """
SetFactory("OpenCASCADE");
Disk(1) = {0, 0, 0, 1}; Disk(2) = {%s, 0, 0, 0.5};
BooleanFragments{Surface{1, 2}; Delete;}{}
Physical Surface("core") = {2}; Physical Surface("cladding") = {3};
Physical Surface("both") = {2, 3}; Mesh.MeshSizeMax = 0.15;
"""
KEYS = {"diffusion": "k", "f": "u^3", "parameters": {"k": {"core": 10, "cladding": 1}}}
ENERGY = 18.156578  # by shooting


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("regions")
    (folder / "fibre.geo").write_text(FIBRE % 0)
    (folder / "eccentric.geo").write_text(FIBRE % 0.2)
    with gmsh_session() as gmsh:
        gmsh.open(str(folder / "fibre.geo"))
        gmsh.model.mesh.generate(2)
        gmsh.model.mesh.setOrder(3)
        for version in (2.2, 4.1):
            gmsh.option.setNumber("Mesh.MshFileVersion", version)
            gmsh.write(str(folder / f"{version}.msh"))
    return folder


@pytest.mark.slow
@pytest.mark.parametrize(
    ("file", "refine", "accuracy"),
    [
        ("fibre.geo", 0, 1e-6),
        ("2.2.msh", 0, None),
        ("4.1.msh", 1, None),
        pytest.param("4.1.msh", 3, None, marks=pytest.mark.slow),
    ],
)
def test_a_jump_of_the_diffusion(folder, file, refine, accuracy):
    measures = {"core": "k > 5", "reach": "k * r^2"}
    domain = lmm.MeshFile(folder / file, refine)
    problem = lmm.Problem(domain, **KEYS, accuracy=accuracy, measures=measures)
    (solution,) = lmm.solve(problem, lmm.Search(positive="k > 5"))
    # A mesh file is the domain, and its cubic arcs are not quite circles.
    slack = 1e-6 if file.endswith(".geo") else 5e-5
    assert abs(solution.energy - ENERGY) <= solution.energy_error + slack
    assert solution.energy_error < 1e-2
    assert list(solution.measures.values()) == pytest.approx([0.785398, 2.454369], rel=1e-3)


@pytest.mark.parametrize(("file", "nullity"), [("fibre.geo", 1), ("eccentric.geo", 0)])
def test_the_regions_limit_the_symmetry(folder, file, nullity):
    problem = lmm.Problem(folder / file, **KEYS)
    (dipole,) = lmm.solve(problem, lmm.Search(seed="k * y", index=2), error=False)
    assert (dipole.status, dipole.nullity) == ("converged", nullity)


@pytest.mark.parametrize(
    ("k", "cause"),
    [
        ({"core": 1}, "without a value"),
        ({"kore": 1, "default": 2}, "the nearest is 'core'"),
        ({"core": 1, "both": 2}, "two values"),
        ({}, "name a region"),
    ],
)
def test_bad_regions_name_the_cause(folder, k, cause):
    with pytest.raises(lmm.InputError, match=cause):
        lmm.solve(lmm.Problem(folder / "4.1.msh", f="k * u^3", parameters={"k": k}))


def test_a_built_in_shape_has_no_regions():
    with pytest.raises(lmm.InputError, match="the mesh has none"):
        lmm.solve(lmm.Problem(lmm.Shape("interval"), **KEYS))


@pytest.mark.slow
def test_two_ranks_refine_what_one_resumes(folder, tmp_path):
    code = f"""
        import nwplmm_fenicsx as lmm

        problem = lmm.Problem({str(folder / "fibre.geo")!r}, **{KEYS!r}, degree=1, accuracy=1e-4)
        assert lmm.solve(problem, out={str(tmp_path)!r}, plots=False).converged
    """
    run_python(2, code)
    problem = lmm.Problem(folder / "fibre.geo", **KEYS, degree=1, accuracy=1e-4)
    searches = [lmm.Search(), lmm.Search("again", seed="k")]
    for solution in lmm.solve(problem, searches, out=tmp_path, resume=True, plots=False):
        assert abs(solution.energy - ENERGY) <= solution.energy_error
