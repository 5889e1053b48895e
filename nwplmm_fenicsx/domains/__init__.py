"""Meshes with named boundaries: how they are made, distributed and refined. Internal.

Start at `domain.py`. `shapes/` has the built-in shapes, and `files/` the readers of mesh files.
"""
