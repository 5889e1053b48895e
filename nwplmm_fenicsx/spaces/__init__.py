"""Finite element spaces: cells, quadrature rules, unknowns and boundary conditions. Internal."""
