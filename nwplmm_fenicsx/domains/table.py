"""A problem file's [domain]."""

from collections.abc import Mapping
from typing import Any

from nwplmm_fenicsx.domains.files import MeshFile
from nwplmm_fenicsx.domains.shapes import Shape
from nwplmm_fenicsx.errors import InputError, unknown


def domain_from_table(table: Mapping[str, Any]) -> Shape | MeshFile:
    """The domain that a table with lower-case keys describes. Reads what `_describe` writes."""
    options = dict(table)
    if ("shape" in options) == ("file" in options):
        raise InputError("[domain] needs either a shape or a file, and not both")
    if "shape" in options:
        return Shape(options.pop("shape"), **options)
    for key in options:
        if key not in ("file", "refine", "sha256"):
            raise unknown("mesh file option", key, ["file", "refine"])
    domain = MeshFile(options["file"], options.get("refine", 0))
    if "sha256" in options and options["sha256"] != domain._describe()["sha256"]:
        raise InputError(
            f"the mesh file {options['file']} has changed since its sha256 was recorded; "
            "restore the file, or remove that key"
        )
    return domain
