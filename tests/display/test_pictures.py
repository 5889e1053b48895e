"""The pictures of solutions, and the renderer that makes them."""

import subprocess
from dataclasses import replace

import basix.ufl
import numpy as np
import pytest
from dolfinx import mesh

from nwplmm_fenicsx.display.pictures import renderer
from nwplmm_fenicsx.display.pictures import solution_pictures as pictures_module
from nwplmm_fenicsx.display.pictures.panels import line_figure
from nwplmm_fenicsx.display.pictures.renderer import Renderer, RenderRequest
from nwplmm_fenicsx.display.pictures.scene import Scene
from nwplmm_fenicsx.display.pictures.solution_pictures import solution_pictures
from nwplmm_fenicsx.display.pictures.tessellation import tessellate
from nwplmm_fenicsx.errors import Error, InputError
from nwplmm_fenicsx.searching.solution import Results

from display.samples import SELF, solutions_on

FORMULAS = [lambda x: 1e-6 * (x[0] - 0.5), lambda x: -1e6 * (x[0] - 0.5) ** 2]


def octahedron():
    cells = [(a, b, c) for a in (0, 3) for b in (1, 4) for c in (2, 5)]
    element = basix.ufl.element("P", "triangle", 1, shape=(3,))
    points = np.vstack([np.eye(3), -np.eye(3)]) + 0.5
    return mesh.create_mesh(SELF, np.array(cells), element, points)


def bent_line():
    element = basix.ufl.element("P", "interval", 1, shape=(2,))
    points = np.array([[0, 0], [0.5, 0.3], [1, 0]])
    return mesh.create_mesh(SELF, np.array([[0, 1], [1, 2]]), element, points)


def red_and_blue(picture):
    """Give the columns of the red and of the blue pixels, left of a panel's colour bar."""
    pixels = np.asarray(picture, dtype=int)[:, :780]
    redness = pixels[..., 0] - pixels[..., 2]
    return np.nonzero(redness > 25)[1], np.nonzero(redness < -25)[1]


@pytest.mark.parametrize(
    "creators",
    [
        [lambda: mesh.create_unit_interval(SELF, 4)],
        [
            lambda: mesh.create_unit_square(SELF, 3, 3),
            lambda: mesh.create_unit_cube(SELF, 2, 2, 2),
            octahedron,
            bent_line,
        ],
    ],
    ids=["line", "rendered"],
)
def test_positive_is_red_and_negative_blue(creators, capfd, monkeypatch):
    statuses = []
    # The renderer is given time to end by itself, so that its exit status can be checked. A killed
    # process would not save its coverage data either.
    monkeypatch.setattr(subprocess.Popen, "kill", lambda child: statuses.append(child.wait(60)))
    solutions = [each for create in creators for each in solutions_on(create(), *FORMULAS)]
    with Renderer() as child:
        # The first two domains count as refined, so their meshes are drawn too.
        pictures = [*solution_pictures(solutions, solutions, solutions[:4].__contains__, child)]
    assert len(pictures) == len(solutions)
    for odd, negative in zip(pictures[::2], pictures[1::2], strict=True):
        red, blue = red_and_blue(odd)
        assert min(red.size, blue.size) > 3000
        assert red.mean() > blue.mean() + 50
        red, blue = red_and_blue(negative)
        assert red.size == 0 < blue.size
    assert not any(statuses)
    assert capfd.readouterr() == ("", "")


def test_a_refined_interval_has_a_mark_at_each_vertex():
    (solution,) = solutions_on(mesh.create_unit_interval(SELF, 4), lambda x: x[0])
    line = tessellate([solution.u], with_mesh=True)
    marks = line_figure(line, line.fields[0], "u1", solution, 100).axes[0].lines[-1]
    assert marks.get_xdata() == pytest.approx([0, 0.25, 0.5, 0.75, 1])


def test_several_solutions_are_plotted_as_one_image(monkeypatch):
    first, second = solutions_on(mesh.create_unit_interval(SELF, 4), *FORMULAS)
    (image,) = Results([first, second], {}).plot().axes[0].images
    red, blue = red_and_blue(image.get_array())
    assert min(red.size, blue.size) > 3000
    monkeypatch.setattr(pictures_module, "LARGEST_DRAWN", 8)
    with pytest.raises(InputError, match="ParaView"):
        replace(first, dofs=9).plot()


@pytest.mark.parametrize(
    ("program", "seconds", "cause"),
    [
        ("import os; os.kill(os.getpid(), 15)", 60, "Terminated"),
        ("import missing_module", 60, "missing_module"),
        ("import time; time.sleep(60)", 0.1, "took over 0.1 s"),
    ],
)
def test_a_failing_renderer_names_the_cause(tmp_path, monkeypatch, capfd, program, seconds, cause):
    (tmp_path / "failing.py").write_text(program)
    monkeypatch.setattr(renderer, "_PROGRAM", tmp_path / "failing.py")
    monkeypatch.setattr(renderer, "_SECONDS_PER_PICTURE", seconds)
    (solution,) = solutions_on(mesh.create_unit_square(SELF, 1, 1), FORMULAS[0], element=("P", 1))
    scene = Scene(tessellate([solution.u]), 1)
    with Renderer() as child, pytest.raises(Error, match=cause):
        next(child.images([RenderRequest(scene, scene.fields, (9, 9))], 1.0))
    assert capfd.readouterr() == ("", "")
