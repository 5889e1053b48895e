"""Measures a mesh through its geometry alone, without compiling forms."""

from mpi4py import MPI

import basix
import numpy as np
from dolfinx.mesh import entities_to_geometry, exterior_facet_indices

from nwplmm_fenicsx.facade import implementation_of


def build(domain, degree=1):
    return implementation_of(domain).build(MPI.COMM_SELF, degree)


def order_of(mesh):
    return mesh.ufl_domain().ufl_coordinate_element().degree


def cell_count(mesh):
    return mesh.topology.index_map(mesh.topology.dim).size_global


def nodes_of(mesh, dimension=None, entities=None):
    """The coordinates of the nodes of some entities, by default of this rank's cells."""
    topology = mesh.topology
    if dimension is None:
        dimension = topology.dim
        entities = np.arange(topology.index_map(dimension).size_local, dtype=np.int32)
    topology.create_connectivity(dimension, topology.dim)
    return mesh.geometry.x[entities_to_geometry(mesh, dimension, entities)]


def jacobians(mesh, points):
    """As (cells, points, coordinates, reference axes)."""
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    nodes = nodes_of(mesh)[..., : mesh.geometry.dim]
    slopes = element.tabulate(1, points)[1:, :, :, 0]
    return np.einsum("dpn,cnx->cpxd", slopes, nodes - nodes[:, :1], optimize=True)


def volume(mesh):
    points, weights = basix.make_quadrature(mesh.basix_cell(), 3 * order_of(mesh))
    jacobian = jacobians(mesh, points)
    density = np.sqrt(np.linalg.det(jacobian.swapaxes(2, 3) @ jacobian))
    return mesh.comm.allreduce((density @ weights).sum())


def outer_facets(mesh):
    mesh.topology.create_connectivity(mesh.topology.dim - 1, mesh.topology.dim)
    return exterior_facet_indices(mesh.topology)


def facet_nodes(domain, name):
    return nodes_of(domain.mesh, domain.mesh.topology.dim - 1, domain.boundaries[name])


def same_elements(these, those, tolerance=1e-12):
    """Whether two arrays of (elements, nodes, coordinates) agree, in whatever order."""
    if these.shape != those.shape:
        return False
    # Seen along a direction in general position, the order of the nodes does not matter.
    direction = np.sqrt([0.2, 0.3, 0.5]) * [1, np.pi / 3, np.e / 3]
    these, those = (np.sort(nodes @ direction, axis=1) for nodes in (these, those))
    these, those = (nodes[np.argsort(nodes.sum(axis=1))] for nodes in (these, those))
    return np.allclose(these, those, rtol=0, atol=tolerance)
