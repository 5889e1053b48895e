"""Provides the commented problem file that `nwplmm example` writes."""

from importlib import resources


def example_text() -> str:
    """Return the text of example.toml."""
    return resources.files("nwplmm_fenicsx.problem").joinpath("example.toml").read_text("utf-8")
