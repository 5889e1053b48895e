"""Reads mesh files, and checks that what was read is complete and valid. Internal.

`mesh_source.py` joins the steps: a reader makes a `RawMesh` in a child process, `cleaning.py` turns
that into a `SerialMesh`, and `defects.py` checks the geometry.
"""
