"""Internal. The functions and classes that the package exports, joined from all its parts."""
