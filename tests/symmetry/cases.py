"""Domains and functionals for the tests of symmetry/."""

from functools import cache

import meshio
import numpy as np
import pytest

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.facade import implementation_of


def slow(*values):
    """A case that only the long test run takes."""
    return pytest.param(*values, marks=pytest.mark.slow)


@cache
def mesh_of(name, size):
    """The mesh of a curved shape, made once, since each takes a child process. Do not change it."""
    return lmm.Shape(name, size=size).mesh()


def functional_of(domain, **equation):
    """The functional of an equation, by default -Δu = u³. A name and a size stand for a shape."""
    domain = mesh_of(*domain) if isinstance(domain, tuple) else domain
    return implementation_of(lmm.Problem(domain, **{"f": "u^3", **equation})).functional()


def script(folder, text):
    """Write a gmsh script, and return its path."""
    start = 'SetFactory("OpenCASCADE"); Mesh.MeshSizeMax = 0.25;\n'
    (folder / "a.geo").write_text(f"{start}{text}\n")
    return folder / "a.geo"


def polygon(sides, radius=1.0, digits=15):
    """The corners of a regular polygon and then its centre, rounded to so many digits."""
    corners = radius * np.exp(2j * np.pi * np.arange(sides) / sides)
    points = np.pad(np.column_stack([corners.real, corners.imag]), (0, 1))
    return points.astype(np.float32) if digits == "single" else points.round(digits)


def write_fan(folder, points):
    """Write the triangles between a polygon's sides and its centre, and return the file's path."""
    sides = len(points) - 1
    fan = [[sides, k, (k + 1) % sides] for k in range(sides)]
    meshio.write_points_cells(folder / "a.vtu", points, {"triangle": fan})
    return folder / "a.vtu"
