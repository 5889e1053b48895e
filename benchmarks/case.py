"""One measurement in a process of its own, so that its memory is its own. Prints a line of JSON.

python benchmarks/case.py {poisson,multigrid,search,morse,error} {henon,chandrasekhar,cube} CELLS
Options for PETSc may follow.
"""

import json
import resource
import sys
import time

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from petsc4py import PETSc

from nwplmm_fenicsx import Problem, Search, Shape, solve, timing
from nwplmm_fenicsx.assessing.error_bar import with_error_bar
from nwplmm_fenicsx.assessing.morse_index import with_morse_index
from nwplmm_fenicsx.facade import implementation_of
from nwplmm_fenicsx.levels.hierarchy import Level
from nwplmm_fenicsx.searching.seeds import source_in_regions

COMM = MPI.COMM_WORLD
REDUCING = ("VecDot", "VecMDot", "VecTDot", "VecNorm")


def setting(name: str, cells: int) -> tuple[Shape, dict, Search]:
    """The shape with about this many cells, the equation, and the search for its ground state."""
    if name == "henon":
        shape = Shape("square", cells=2 * round((cells / 2) ** 0.5 / 2))
        return shape, {"f": "r^6 * u^3", "quadrature_degree": 1}, Search(positive="x > 0 and y > 0")
    if name == "chandrasekhar":
        shape = Shape("dumbbell", size=3.279 / cells**0.5)
        equation = {"f": "(max(u, 0)^2 + 2 * max(u, 0))^1.5", "quadrature_degree": 1}
        return shape, equation, Search(positive="(x - 2)^2 + y^2 < 1")
    # Here the quadrature is the default one, with 14 points in each tetrahedron.
    return Shape("cube", cells=2 * round((cells / 6) ** (1 / 3) / 2)), {"f": "u^3"}, Search()


def poisson(grid: mesh.Mesh) -> dict:
    """The unit of cost: DOLFINx's LinearProblem with CG and GAMG, assembly included."""
    space = fem.functionspace(grid, ("Lagrange", 1))
    facet = grid.topology.dim - 1
    grid.topology.create_connectivity(facet, facet + 1)
    dofs = fem.locate_dofs_topological(space, facet, mesh.exterior_facet_indices(grid.topology))
    condition = fem.dirichletbc(np.float64(0), dofs, space)
    started = time.perf_counter()
    u, v = ufl.TrialFunction(space), ufl.TestFunction(space)
    problem = LinearProblem(
        ufl.inner(ufl.grad(u), ufl.grad(v)) * ufl.dx,
        v * ufl.dx,
        bcs=[condition],
        petsc_options_prefix="poisson_",
        petsc_options={
            "ksp_type": "cg",
            "pc_type": "gamg",
            "ksp_rtol": 1e-8,
            "ksp_error_if_not_converged": True,
        },
    )
    problem.solve()
    COMM.barrier()
    # This leaves out the space and its boundary, which the product's own time includes.
    return {"seconds": time.perf_counter() - started}


def multigrid(problem: Problem) -> dict:
    """The same equation by our own multigrid, with its space and its levels: the true floor."""
    started = time.perf_counter()
    functional = Level(implementation_of(problem)).functional
    functional.use_options({}, inexact=True)
    functional.riesz(source_in_regions(functional, True, None), 1e-8)
    COMM.barrier()
    return {"seconds": time.perf_counter() - started}


def search(problem: Problem, ground_state: Search, kind: str) -> dict:
    PETSc.Log.begin()
    results = solve(problem, ground_state, tolerance=1e-5, morse=False, error=False)
    # PETSc's events include those inside CG; ours are the energy's.
    in_petsc = sum(PETSc.Log.Event(name).getPerfInfo()["count"] for name in REDUCING)
    (u,) = results
    if not u.converged:
        sys.exit(f"the search ended as {u.status}")
    record = {
        "seconds": results.seconds["solve"],
        "search_seconds": u.seconds,
        "energy": u.energy,
        "iterations": u.iterations,
        "reductions": in_petsc + timing.entries["reductions"],
        "phases": dict(timing.seconds),
    }
    if kind != "search":
        record["search_memory"], started = peak_memory(), time.perf_counter()
        indexed, _ = with_morse_index(u, implementation_of(problem).functional())
        record["morse_index"] = indexed.morse_index
        record["morse_seconds"] = time.perf_counter() - started
    if kind == "error":
        record["memory_before"], started = peak_memory(), time.perf_counter()
        with_bar, _ = with_error_bar(u, Level(implementation_of(problem)))
        record["energy_error"] = with_bar.energy_error
        record["error_seconds"] = time.perf_counter() - started
    return record


def peak_memory() -> int:
    """In bytes, summed over the ranks."""
    return COMM.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)


if __name__ == "__main__":
    kind, name, wanted, *options = sys.argv[1:]
    PETSc.Options().insertString(" ".join(options))
    shape, equation, ground_state = setting(name, int(wanted))
    started = time.perf_counter()
    grid = shape.mesh(1)
    COMM.barrier()
    record = {
        "case": name,
        "ranks": COMM.size,
        "cells": grid.topology.index_map(grid.topology.dim).size_global,
        "unknowns": grid.topology.index_map(0).size_global,
        "mesh_seconds": time.perf_counter() - started,
    }
    if kind == "poisson":
        record |= poisson(grid)
    elif kind == "multigrid":
        record |= multigrid(Problem(grid, degree=1, f="0", quadrature_degree=1))
    else:
        record |= search(Problem(grid, degree=1, **equation), ground_state, kind)
    record["memory"] = peak_memory()
    if COMM.rank == 0:
        print(json.dumps(record))
