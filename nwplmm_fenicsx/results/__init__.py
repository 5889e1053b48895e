"""Internal. Storing, loading, pictures and the report."""
