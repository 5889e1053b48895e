"""Matrix assembly, and the linear solvers for inner products and Hessians. Internal."""
