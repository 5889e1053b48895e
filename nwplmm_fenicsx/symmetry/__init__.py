"""The symmetries of a mesh and of a problem, and the classes of solutions under them. Internal.

A search stays in a fixed-point subspace of the mesh's symmetries: start at `projection.py`.
Solutions are compared under the problem's symmetries: start at `distance.py` and `classes.py`.
`problem_group.py` finds the discrete symmetries of a problem, and `motions.py` the continuous ones.
"""
