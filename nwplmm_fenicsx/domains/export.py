"""The command line of the scripts in geometry/, which write a built-in shape as a .msh file."""

import argparse
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import entities_to_geometry
from numpy.typing import NDArray

from nwplmm_fenicsx.domains.files.gmsh_writer import write_msh
from nwplmm_fenicsx.domains.files.isolation import isolated
from nwplmm_fenicsx.domains.shapes.built_in import SHAPES, BuiltIn
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.parallel import on_root


def export(shape: BuiltIn, path: Path, degree: int) -> int:
    """Write the mesh that a shape has for some degree, and count its cells. Not collective."""
    if path.suffix != ".msh" or not path.parent.is_dir():
        raise InputError(f"cannot write {path}: name a .msh file in a folder that exists")
    domain = shape.build(MPI.COMM_SELF, degree)
    mesh, topology = domain.mesh, domain.mesh.topology
    order = mesh.ufl_domain().ufl_coordinate_element().degree
    count = topology.index_map(topology.dim).size_local
    topology.create_entity_permutations()

    def nodes(dimension: int, entities: NDArray) -> NDArray:
        topology.create_connectivity(dimension, topology.dim)
        return entities_to_geometry(mesh, dimension, entities, permute=dimension < topology.dim)

    cells = nodes(topology.dim, np.arange(count, dtype=np.int32))
    parts = {name: nodes(topology.dim - 1, facets) for name, facets in domain.boundaries.items()}
    arguments = (path, topology.cell_name(), order, np.array(mesh.geometry.x), cells, parts)
    isolated(write_msh, *arguments)
    return count


def main(description: str | None, name: str | None = None, **defaults: object) -> None:
    """Write the named shape, or else the shape that the command line names. Collective."""
    parser = argparse.ArgumentParser(description=description, allow_abbrev=False)
    if name is None:
        parser.add_argument("shape", choices=SHAPES)
    parser.add_argument("file", type=Path, help="the .msh file to write")
    parser.add_argument(
        "--degree",
        type=int,
        choices=range(1, 5),
        default=1,
        help="the degree of the elements that the mesh is for; from 2 up its cells are curved",
    )
    keys = [key for shape in ([name] if name else SHAPES) for key in BuiltIn(shape, {}).describe()]
    keys = [key for key in dict.fromkeys(keys) if key != "shape"]
    for key in keys:
        parser.add_argument(
            f"--{key.replace('_', '-')}",
            nargs="+" if key in ("center", "cells") else 1,
            help="see docs/domains.md",
        )
    given = vars(parser.parse_args())
    options = {key: given[key] if given[key][1:] else given[key][0] for key in keys if given[key]}
    try:
        shape = BuiltIn(name or given["shape"], defaults | options)
        count = on_root(MPI.COMM_WORLD, lambda: export(shape, given["file"], given["degree"]))
    except InputError as error:
        parser.exit(2, f"error: {error}\n" if MPI.COMM_WORLD.rank == 0 else None)
    if MPI.COMM_WORLD.rank == 0:
        print(f"{given['file']}: {count:,} cells")
