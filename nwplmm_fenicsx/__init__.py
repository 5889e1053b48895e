"""Many unstable solutions of nonlinear elliptic PDEs, by the local minimax method."""

from mpi4py import MPI  # noqa: F401
