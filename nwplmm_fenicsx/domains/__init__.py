"""Internal. Built-in shapes and mesh files."""
