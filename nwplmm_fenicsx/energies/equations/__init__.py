"""The energy of a semilinear equation that is given by formulas, as in `Problem`.

Start at `semilinear.py`. This package is internal.
"""
