"""A finished mesh with the names of its boundary parts."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import numpy as np
from dolfinx.mesh import Mesh
from numpy.typing import NDArray


@dataclass(frozen=True)
class Domain:
    mesh: Mesh
    boundaries: Mapping[str, NDArray[np.int32]] = field(default_factory=dict)
    """Each name's facets on this rank, sorted. All ranks hold the same names; parts may overlap."""
