"""Energies on a finite element space, with their first and second derivatives. Internal."""
