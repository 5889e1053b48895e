"""The readers of the mesh formats. They run in a child process, and import no MPI. Internal.

To add a format, write a function from a path to a `RawMesh`, and list it in `formats.py`. A reader
must refuse whatever would change the mesh if it were skipped.
"""
