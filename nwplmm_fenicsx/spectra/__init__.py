"""The lowest eigenvalues of an energy's Hessian, and bounds on their errors. Internal."""
