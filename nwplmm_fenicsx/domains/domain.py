"""A `Domain` is a finished mesh with its named parts, and a `Source` is what makes one."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Protocol
from weakref import WeakKeyDictionary

from mpi4py import MPI

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray

from nwplmm_fenicsx.domains.periods import Period
from nwplmm_fenicsx.domains.surfaces import Surface

_ROUNDING = 1e-11  # the relative rounding error of a sum over many millions of nodes


class VertexWeights(NamedTuple):
    """Writes each of a rank's own vertices as a weighted mean of a coarser mesh's vertices."""

    sources: NDArray[np.int64]
    """The global numbers of the coarse vertices that this rank needs."""
    columns: NDArray[np.int32]
    """Each weight's coarse vertex, as a position in `sources`. The shape is (vertices, terms)."""
    weights: NDArray[np.float64]


type FindParent = Callable[[Mesh], tuple["Domain", VertexWeights] | None]
"""Finds a mesh's parent: a coarser mesh with edges about twice as long, for multigrid. Collective.

The function is given the mesh and must not keep it, or the mesh would never be freed.
"""


@dataclass(frozen=True)
class Domain:
    """A distributed mesh, with all that is known about its boundary and its regions."""

    mesh: Mesh
    boundaries: Mapping[str, NDArray[np.int32]] = field(default_factory=dict)
    """Each name's facets on this rank, sorted. All ranks hold the same names; parts may overlap."""
    notices: tuple[str, ...] = ()
    """What the user should know about the file that the mesh came from."""
    surfaces: Sequence[Surface] = ()
    """The curved parts of the true boundary, as far as they are known."""
    find_parent: FindParent | None = None
    periods: Sequence[Period] = ()
    regions: Mapping[str, NDArray[np.int32]] = field(default_factory=dict)
    """Each name's own cells on this rank. All ranks hold the same names; regions may overlap."""

    def periodic_sides(self) -> dict[str, NDArray[np.int32]]:
        """The facets of each periodic side, by its name. Collective."""
        names = (name for period in self.periods for name in (period.source, period.image))
        return {name: self.boundaries[name] for name in names}

    def periodic_facets(self) -> NDArray[np.int32]:
        """The facets of all periodic sides together. Collective."""
        return np.concatenate([np.zeros(0, np.int32), *self.periodic_sides().values()])

    def user_mesh(self) -> Mesh:
        """Hand the mesh to a user, and remember its surfaces, parent and periods. Collective."""
        parent, before = self.find_parent, _moments(self.mesh)

        def unless_moved(mesh: Mesh) -> tuple[Domain, VertexWeights] | None:
            return parent(mesh) if parent and _agree(_moments(mesh), before) else None

        _user_meshes[self.mesh] = Domain(
            None, self.periodic_sides(), (), self.surfaces, unless_moved, self.periods
        )
        return self.mesh

    @classmethod
    def from_user_mesh(cls, mesh: Mesh) -> "Domain":
        """Make the domain of a DOLFINx mesh, with all that `user_mesh` has remembered of it."""
        return replace(_user_meshes.get(mesh, cls(mesh)), mesh=mesh)

    def has_the_mesh_of(self, other: "Domain") -> bool:
        """Whether two domains have the same nodes, however these are distributed. Collective."""
        return _agree(_moments(self.mesh), _moments(other.mesh))


# What is known of each mesh that a user holds. The values lack the mesh, so that it can be freed.
_user_meshes: WeakKeyDictionary[Mesh, Domain] = WeakKeyDictionary()


def _moments(mesh: Mesh) -> NDArray:
    """The number of nodes, and the first and second moments of their coordinates. Collective."""
    x = mesh.geometry.x[: mesh.geometry.index_map().size_local]
    sums = mesh.comm.allreduce(np.concatenate([[len(x)], np.ones(len(x)) @ x, (x.T @ x).ravel()]))
    return np.concatenate([sums[:1], sums[1:] / sums[0]])


def _agree(a: NDArray, b: NDArray) -> bool:
    """Whether two results of `_moments` are equal up to rounding."""
    size = np.sqrt(np.abs(a[4:]).max())
    return bool((np.abs(a - b) <= _ROUNDING * size ** np.repeat([0, 1, 2], [1, 3, 9])).all())


class Source(Protocol):
    """What makes a `Domain`: a built-in shape or a mesh file."""

    given: dict[str, Any]
    """The keys of a problem file's [domain] table from which the source was made."""
    is_generated: bool
    """Whether a mesher makes the mesh, so that a resumed run should use the stored one."""
    has_parent: bool
    """Whether the domain will have a parent mesh, which a stored mesh lacks."""

    def describe(self) -> dict[str, Any]:
        """All that identifies the source: its keys with their defaults, and a file's digest."""

    def build(self, comm: MPI.Comm, degree: int) -> Domain:
        """Make the mesh for Lagrange elements of this degree. Collective."""

    def surfaces(self, comm: MPI.Comm) -> Sequence[Surface]:
        """The domain's true surfaces, for a mesh that was stored without them. Collective."""
