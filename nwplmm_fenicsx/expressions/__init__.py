"""Expression trees: parsing, calculus, and translation to NumPy, UFL or C. Internal."""
