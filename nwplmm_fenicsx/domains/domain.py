"""A finished mesh with the names of its boundary parts, and what makes one."""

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


class VertexWeights(NamedTuple):
    """Each of a rank's own vertices, as a weighted mean of a coarser mesh's vertices."""

    sources: NDArray[np.int64]
    """The global numbers of the coarse vertices that this rank needs."""
    columns: NDArray[np.int32]
    """Positions in `sources`, as (vertices, terms)."""
    weights: NDArray[np.float64]


type FindParent = Callable[[Mesh], tuple["Domain", VertexWeights] | None]
"""From a mesh to one with edges about twice as long. Collective.

It is given the mesh and must not hold it, or the mesh would never be freed.
"""


@dataclass(frozen=True)
class Domain:
    mesh: Mesh
    boundaries: Mapping[str, NDArray[np.int32]] = field(default_factory=dict)
    """Each name's facets on this rank, sorted. All ranks hold the same names; parts may overlap."""
    notices: tuple[str, ...] = ()
    """What the user should know of the file that it came from."""
    surfaces: Sequence[Surface] = ()
    """The curved parts of its true boundary, as far as they are known."""
    parent: FindParent | None = None
    periods: Sequence[Period] = ()
    regions: Mapping[str, NDArray[np.int32]] = field(default_factory=dict)
    """Each name's own cells on this rank. All ranks hold the same names; regions may overlap."""

    def periodic_sides(self) -> dict[str, NDArray[np.int32]]:
        """Collective."""
        names = (name for period in self.periods for name in (period.source, period.image))
        return {name: self.boundaries[name] for name in names}

    def periodic_facets(self) -> NDArray[np.int32]:
        """Collective."""
        return np.concatenate([np.zeros(0, np.int32), *self.periodic_sides().values()])

    def bare(self) -> Mesh:
        """The mesh alone, for a user. `around` finds its surfaces, parent and periods again."""
        parent, before = self.parent, _moments(self.mesh)

        def unless_moved(mesh: Mesh) -> tuple[Domain, VertexWeights] | None:
            return parent(mesh) if parent and _agree(_moments(mesh), before) else None

        _handed_out[self.mesh] = Domain(
            None, self.periodic_sides(), (), self.surfaces, unless_moved, self.periods
        )
        return self.mesh

    @classmethod
    def around(cls, mesh: Mesh) -> "Domain":
        return replace(_handed_out.get(mesh, cls(mesh)), mesh=mesh)

    def has_the_mesh_of(self, other: "Domain") -> bool:
        """Whether the nodes are the same, however they are shared out. Collective."""
        return _agree(_moments(self.mesh), _moments(other.mesh))


# Without their meshes, which would otherwise never be freed.
_handed_out: WeakKeyDictionary[Mesh, Domain] = WeakKeyDictionary()


def _moments(mesh: Mesh) -> NDArray:
    """The count of the nodes, and the means of their coordinates and of the products of those."""
    x = mesh.geometry.x[: mesh.geometry.index_map().size_local]
    sums = mesh.comm.allreduce(np.concatenate([[len(x)], np.ones(len(x)) @ x, (x.T @ x).ravel()]))
    return np.concatenate([sums[:1], sums[1:] / sums[0]])


def _agree(a: NDArray, b: NDArray) -> bool:
    size = np.sqrt(np.abs(a[4:]).max())
    return bool((np.abs(a - b) <= 1e-11 * size ** np.repeat([0, 1, 2], [1, 3, 9])).all())


class Source(Protocol):
    """A built-in shape or a mesh file."""

    @property
    def given(self) -> Mapping[str, Any]:
        """The keys of a problem file's [domain] that it was made from."""

    @property
    def is_generated(self) -> bool:
        """Whether a mesher makes its mesh, so that a resumed run had better use the stored one."""

    @property
    def is_nested(self) -> bool:
        """Whether its `Domain` has a parent."""

    def describe(self) -> dict[str, Any]:
        """All that tells it from another: those keys with their defaults, and a file's digest."""

    def build(self, comm: MPI.Comm, degree: int) -> Domain:
        """Make the mesh for Lagrange elements of this degree. Collective."""

    def surfaces(self, comm: MPI.Comm) -> Sequence[Surface]:
        """Those of its `Domain`, for a mesh that was stored without them. Collective."""
