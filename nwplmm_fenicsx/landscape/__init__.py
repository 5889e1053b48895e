"""Internal. Several searches: a listed sequence, or exploration."""
