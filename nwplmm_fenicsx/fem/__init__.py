"""Internal. Finite element energies behind the protocol of the method."""
