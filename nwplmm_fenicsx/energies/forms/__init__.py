"""Energies that are given as UFL forms, as in `VariationalProblem`. Internal."""
