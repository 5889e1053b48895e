"""One problem on a hierarchy of meshes and degrees, with its error estimate. Internal.

Start at `hierarchy.py`. A function passes between levels in one of three ways:

- `parent_cells.py` prolongs it exactly to a mesh that was refined from its own;
- `prolongation.py` builds the matrices that multigrid and nested iteration apply many times;
- `transfer.py` interpolates it on any other mesh, by locating points.
"""
