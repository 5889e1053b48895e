"""MPI has to be loaded before any test imports DOLFINx."""

import nwplmm_fenicsx  # noqa: F401
