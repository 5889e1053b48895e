"""Draws random problems that combine the features, in random units and perhaps mirrored."""

import random
from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import meshio
import numpy as np
import tomli_w
from dolfinx import mesh

import nwplmm_fenicsx as lmm

SHAPES = {1: "interval", 2: "square", 3: "cube"}
CELLS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
# meshio's names of a cell and its facet, each with its order of DOLFINx's vertices.
IN_MESHIO = {
    "interval": (("line", [0, 1]), ("vertex", [0])),
    "triangle": (("triangle", [0, 1, 2]), ("line", [0, 1])),
    "quadrilateral": (("quad", [0, 1, 3, 2]), ("line", [0, 1])),
    "tetrahedron": (("tetra", [0, 1, 2, 3]), ("triangle", [0, 1, 2])),
    "hexahedron": (("hexahedron", [0, 1, 3, 2, 4, 5, 7, 6]), ("quad", [0, 1, 3, 2])),
}
BOUNDARIES = ("dirichlet", "neumann", "mixed", "value", "robin", "flux", "periodic")
# The numbers of f = a u + b u³ + c, with a given beyond the linear part's first eigenvalue.
LANDSCAPES = {
    "focusing": (-2.0, 1, 0),
    "bounded": (1.6, -1, 0),
    "indefinite": (1.2, 1, 0),
    "source": (-3.0, 1, 0.3),
    "convex": (-2.0, -1, 2),
}


@dataclass(frozen=True)
class Draw:
    """One drawn problem, with the command and the number of ranks that solve it."""

    cell: str
    degree: int
    boundary: str
    regions: bool
    landscape: str
    asymmetric: bool
    accuracy: float | None
    command: str
    ranks: int
    killed_on: int
    """The number of ranks of a first run that is killed; 0 if there is no such run."""
    length: float
    amplitude: float
    mirror: int

    @classmethod
    def of(cls, seed):
        pick = random.Random(seed)
        (cell,) = pick.choices(list(CELLS), [3, 4, 3, 1, 1])
        dimension = CELLS[cell]
        return cls(
            cell,
            pick.randint(1, {1: 4, 2: 3, 3: 2}[dimension]),
            pick.choice(BOUNDARIES),
            pick.random() < 0.3,
            pick.choice(list(LANDSCAPES)),
            pick.random() < 0.6,
            {1: 1e-7, 2: 1e-4, 3: 2e-2}[dimension] if pick.random() < 0.3 else None,
            pick.choice(["solve", "solve", "explore", "trace"]),
            pick.choice([1, 2, 2, 3]),
            pick.choice([0, 0, 0, 1, 2]),
            10 ** pick.uniform(-5, 5),
            10 ** pick.uniform(-5, 5),
            pick.choice([1, -1]),
        )

    @cached_property
    def plain(self):
        """The same problem in units of 1, and not mirrored."""
        return replace(self, length=1.0, amplitude=1.0, mirror=1)

    @property
    def dimension(self):
        return CELLS[self.cell]

    @property
    def energy_unit(self):
        return self.amplitude**2 * self.length ** (self.dimension - 2)

    @property
    def growth(self):
        """The coefficient a of the linear term in f."""
        held = {"neumann": 0, "periodic": self.dimension - 1, "mixed": 0.25, "flux": 0.25}
        held["robin"] = 0.3 * self.dimension
        first = np.pi**2 / 4 * held.get(self.boundary, self.dimension) * (1 + self.regions / 4)
        return round(first + LANDSCAPES[self.landscape][0], 3)

    def flags(self):
        if self.command == "trace":
            ends = self.growth - 1.5, self.growth + 0.5
            return [
                "--parameter",
                "a",
                "--range",
                *ends,
                "--at",
                self.growth,
                "--max-height",
                6 * self.amplitude,
                "--depth",
                1,
            ]
        one = self.landscape in ("convex", "bounded")  # there may be no second class
        return ["--count", 2 - one] * (self.command == "explore")

    def tables(self, folder):
        near, far = ("left", "right")[:: self.mirror]
        _, b, c = LANDSCAPES[self.landscape]
        stiffness = {"west": 1.25 - self.mirror / 4, "east": 1.25 + self.mirror / 4}
        boundary = {
            "mixed": {near: "dirichlet"},
            "value": {near: {"value": "0.1 * H"}, far: "dirichlet", "default": "neumann"},
            "robin": {"default": {"flux": "-u / L"}},
            "flux": {
                near: "dirichlet",
                far: {"flux": "u^3 / (20 * H^2 * L)"},
                "default": "neumann",
            },
            "periodic": "dirichlet",
        }.get(self.boundary, self.boundary)
        # The weight is asymmetric, so that no symmetry leaves the choice of a solution to chance.
        tilt = " + ".join(["m * sin(pi * x / L)", "y / L / 2", "z / L / 3"][: self.dimension])
        return {
            "domain": self._domain(folder),
            "equation": {
                "diffusion": "k",
                "f": f"(a * u + (1 + t * ({tilt})) * (b * u^3 / H^2 + c * H)) / L^2",
                "boundary": boundary,
            },
            "parameters": {
                **{"a": self.growth, "b": b, "c": c, "t": 0.3 * self.asymmetric},
                **{"L": self.length, "H": self.amplitude, "m": self.mirror},
                "k": stiffness if self.regions else 1,
            },
            "measures": {"mass": "u^2"},
            "discretization": {"degree": self.degree, "max_dofs": 40_000}
            | ({"accuracy": self.accuracy} if self.accuracy else {}),
        }

    def write(self, folder):
        folder.mkdir()
        (folder / "a.toml").write_text(tomli_w.dumps(self.tables(folder)))
        return folder / "a.toml"

    def _domain(self, folder):
        cells = {1: 48, 2: 24, 3: 8}[self.dimension] // self.degree // 2 * 2
        box = {"cells": cells, "cell": self.cell}
        box["length" if self.dimension == 1 else "side"] = 2 * self.length
        periodic = self.boundary == "periodic"
        if not self.regions:
            return {
                "shape": SHAPES[self.dimension],
                **box,
                **({"periodic": ["x"]} if periodic else {}),
            }
        _write_halves(lmm.Shape(SHAPES[self.dimension], **box), folder / "a.msh", periodic)
        return {"file": str(folder / "a.msh"), "periodic": periodic}


def _write_halves(box, path, periodic):
    """Write the box as a gmsh file with the regions west and east, and the sides left and right."""
    grid = box.mesh(1, MPI.COMM_SELF)
    dimension, points = grid.topology.dim, grid.geometry.x
    grid.topology.create_connectivity(dimension - 1, dimension)
    (cell, corners), (facet, ends) = IN_MESHIO[grid.topology.cell_name()]
    everything = np.arange(grid.topology.index_map(dimension).size_local, dtype=np.int32)
    cells = mesh.entities_to_geometry(grid, dimension, everything)[:, corners]
    blocks, tags, sides = [(cell, cells)], [1 + (points[cells, 0].mean(axis=1) > 0)], []
    for tag, end in ((3, points[:, 0].min()), (4, points[:, 0].max())):
        facets = mesh.locate_entities_boundary(grid, dimension - 1, lambda x, end=end: x[0] == end)
        blocks.append((facet, mesh.entities_to_geometry(grid, dimension - 1, facets)[:, ends]))
        tags.append(np.full(len(facets), tag))
        nodes = np.flatnonzero(points[:, 0] == end)
        sides.append(nodes[np.lexsort(points[nodes].T)])
    names = {"west": [1, dimension], "east": [2, dimension]}
    names |= {"left": [3, dimension - 1], "right": [4, dimension - 1]}
    meshio.Mesh(
        points,
        blocks,
        cell_data={"gmsh:physical": tags, "gmsh:geometrical": tags},
        field_data={name: np.array(entry) for name, entry in names.items()},
        gmsh_periodic=[[dimension - 1, (4, 3), None, np.column_stack(sides[::-1])]]
        if periodic
        else None,
    ).write(path, "gmsh22", binary=False)
