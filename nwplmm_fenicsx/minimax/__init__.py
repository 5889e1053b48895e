"""Internal. The method, on PETSc vectors; it knows nothing of finite elements."""
