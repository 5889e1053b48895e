"""Finds the facets of a mesh that approximate its true surfaces, and their distance from them."""

from collections.abc import Sequence

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import (
    Mesh,
    compute_midpoints,
    entities_to_geometry,
    locate_entities,
    locate_entities_boundary,
)
from numpy.typing import NDArray

from nwplmm_fenicsx.domains import reference_cell
from nwplmm_fenicsx.domains.local_mesh import listed_on_any_rank, summed_over_ranks
from nwplmm_fenicsx.domains.surfaces import THRESHOLDS, Surface


def project_nodes(positions: fem.Function, surface: Surface, entities: NDArray) -> None:
    """Move the nodes of some `entities_on` a surface onto it, within `positions`. Collective."""
    space = positions.function_space
    dimension = _surface_dimension(space.mesh)
    space.mesh.topology.create_connectivity(dimension, space.mesh.topology.dim)
    points = positions.x.array.reshape(-1, space.dofmap.bs)
    nodes = fem.locate_dofs_topological(space, dimension, entities)
    points[nodes] = surface.project(points[nodes])
    positions.x.scatter_forward()


def mean_offsets(mesh: Mesh, surfaces: Sequence[Surface]) -> NDArray | None:
    """For each node, the mean offset of the surfaces from the facets around it. Collective.

    If the nodes are moved by their offsets, the mesh encloses the true volume, also locally. The
    result is None if no facet lies on a surface.
    """
    geometry, dimension = mesh.geometry, _surface_dimension(mesh)
    order = mesh.ufl_domain().ufl_coordinate_element().degree
    offsets = None
    for surface in surfaces:
        entities = entities_on(mesh, surface)
        entities = entities[entities < mesh.topology.index_map(dimension).size_local]
        if not mesh.comm.allreduce(len(entities)):
            continue
        if permute := order > 1 and dimension < mesh.topology.dim:
            mesh.topology.create_entity_permutations()
        nodes = _nodes(mesh, entities, permute)
        kind = basix.cell.subentity_types(mesh.basix_cell())[dimension][0]
        samples, weights = basix.make_quadrature(kind, 2 * order + 4)
        points = reference_cell.basis(kind.name, order, samples) @ geometry.x[nodes]
        points = points[..., : dimension + 1]
        gaps = surface.project(points.reshape(-1, dimension + 1)).reshape(points.shape) - points
        means = np.pad(weights @ gaps / weights.sum(), ((0, 0), (0, 2 - dimension)))
        rows = np.column_stack([means, np.ones(len(means))])[:, None].repeat(nodes.shape[1], axis=1)
        totals = summed_over_ranks(geometry.index_map(), nodes, rows)
        offsets = (0.0 if offsets is None else offsets) + totals[:, :3] / totals[:, 3:].clip(1)
    return offsets


def _surface_dimension(mesh: Mesh) -> int:
    """The dimension of the entities on a surface: facets, or cells if the mesh is a surface."""
    axes = mesh.ufl_domain().ufl_coordinate_element().block_size
    return int(min(axes - 1, mesh.topology.dim))


def _nodes(mesh: Mesh, entities: NDArray, permute: bool = False) -> NDArray:
    mesh.topology.create_connectivity(_surface_dimension(mesh), mesh.topology.dim)
    return entities_to_geometry(mesh, _surface_dimension(mesh), entities, permute)


def entities_on(mesh: Mesh, surface: Surface) -> NDArray:
    """The facets that approximate a surface, or the cells if the mesh is a surface. Collective."""
    dimension = _surface_dimension(mesh)
    mesh.topology.create_connectivity(dimension, mesh.topology.dim)
    if are_facets := dimension < mesh.topology.dim:
        exterior = _lying_along(mesh, surface, locate_entities_boundary(mesh, dimension, surface))
        if mesh.comm.allreduce(len(exterior)):
            return exterior
    found = _lying_along(mesh, surface, locate_entities(mesh, dimension, surface))
    return _without_chords(mesh, surface, found) if are_facets else found


def _lying_along(mesh: Mesh, surface: Surface, entities: NDArray) -> NDArray:
    """Drop the facets that lie across the surface, as a cylinder's lid does with its wall."""
    entities = np.sort(entities)
    corners = mesh.geometry.x[_nodes(mesh, entities)]
    if _surface_dimension(mesh) < 2 or not len(entities):
        return entities
    middles = corners[:, :3].mean(axis=1)
    gaps = surface.project(middles) - middles
    normals = np.cross(corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0])
    areas = np.linalg.norm(normals, axis=1)
    sideways = np.linalg.norm(np.cross(gaps, normals), axis=1) / areas
    slack = THRESHOLDS.min_gap * np.sqrt(areas)
    return entities[sideways <= THRESHOLDS.max_tilt * np.linalg.norm(gaps, axis=1) + slack]


def _without_chords(mesh: Mesh, surface: Surface, facets: NDArray) -> NDArray:
    """Drop the interior facets that only have their ends on an interface. Collective.

    Both cells of such a chord lie on the same side of the interface.
    """
    topology, axes = mesh.topology, mesh.topology.dim
    topology.create_connectivity(axes, axes - 1)
    of_cells = topology.connectivity(axes, axes - 1).array
    per_cell = len(reference_cell.facets(topology.cell_name()))
    places = np.flatnonzero(np.isin(of_cells, facets))
    corners = mesh.geometry.x[_nodes(mesh, of_cells[places]), :axes]
    centres = compute_midpoints(mesh, axes, (places // per_cell).astype(np.int32))[:, :axes]
    chords = facets[:0]
    if len(places):
        normals = np.linalg.svd(corners - corners[:, :1])[2][:, -1]
        targets = corners.mean(axis=1), surface.project(centres)
        to_facet, to_surface = (((each - centres) * normals).sum(axis=1) for each in targets)
        chords = of_cells[places[to_facet * to_surface <= 0]]
    return facets[~listed_on_any_rank(topology.index_map(axes - 1), chords)[facets]]
