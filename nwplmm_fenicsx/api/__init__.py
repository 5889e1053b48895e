"""The public classes and functions, which connect all other parts of the package. Internal."""
