"""Internal. The problem file and its expressions."""
