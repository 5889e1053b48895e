"""Matrix assembly, and the linear solvers for inner products, Hessians and borders. Internal."""
