"""Discrete energies on a finite element space, with their first and second derivatives.

Start at `functional.py`, which has what all energies share. `equations/` builds the energy of an
equation that is given by formulas, and `forms/` builds that of a UFL form. `models.py` holds the
definition of a problem, from which a functional is built. This package is internal.
"""
