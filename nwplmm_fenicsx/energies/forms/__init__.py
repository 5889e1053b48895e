"""The energy that is given as a UFL form, as in `VariationalProblem`. Internal."""
