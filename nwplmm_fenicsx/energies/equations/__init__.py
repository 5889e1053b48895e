"""The energy of a semilinear equation that is given by formulas, as in `Problem`. Internal."""
