"""Discrete energies on a finite element space, with their first and second derivatives.

Start at `functional.py`, which has what all energies share. `equations/` builds the energy of an
equation that is given by formulas, and `forms/` builds that of a UFL form. `models.py` holds the
definition of a problem, from which a functional is built. This package is internal.

Here a "trace" is a run of continuation, by the function `trace`, and never a boundary value. The
"shift" is the multiple of ∫ u v that is added to an inner product. It is chosen in
`equations/semilinear.py` for an equation, and in `shift_fitting.py` for a UFL energy.
"""
