"""The Rayleigh-Ritz procedure: the eigenpairs of a symmetric pencil on a small subspace."""

import numpy as np

from nwplmm_fenicsx.minimax.protocol import Array

# Rounding changes a scaled Gram matrix by about 1e-16, so this eigenvalue still has six digits.
DEPENDENT = 1e-10


def rayleigh_ritz(matrix: Array, gram: Array, dependent: float = DEPENDENT) -> tuple[Array, Array]:
    """Return the Ritz values in rising order, and a column of coefficients for each Ritz vector.

    `matrix` and `gram` hold a symmetric form and the inner product on all pairs of basis vectors.
    The Ritz vectors are orthonormal. A combination of the normalized basis vectors is left out if
    its squared norm is at most `dependent`; then there are fewer Ritz pairs than basis vectors.
    """
    squares = gram.diagonal()
    scales = np.where(squares > 0, squares, np.inf) ** -0.5
    sizes, axes = np.linalg.eigh(gram * np.outer(scales, scales))
    kept = sizes > dependent
    frame = scales[:, None] * axes[:, kept] / np.sqrt(sizes[kept])
    values, rotation = np.linalg.eigh(frame.T @ matrix @ frame)
    return values, frame @ rotation
