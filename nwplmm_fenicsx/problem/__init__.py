"""Reads and checks the problem file, its settings and their overrides. Internal."""
