"""Finds the pairs of nodes on the periodic entities of a gmsh model."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

type Pairs = list[tuple[int, NDArray]]
"""For each entity that copies another: its dimension, and rows of two nodes' tags."""


def in_model(model: Any) -> Pairs:
    """Ask gmsh for the periodic pairs of its model."""
    pairs = []
    for dimension, tag in model.getEntities():
        if model.mesh.getPeriodic(dimension, [tag])[0] != tag:
            _, copies, originals, _ = model.mesh.getPeriodicNodes(dimension, tag)
            pairs.append((dimension, np.column_stack([originals, copies]).astype(np.uint64)))
    return pairs


def in_text(content: bytes) -> Pairs:
    """Read the periodic pairs of a .msh file of version 2, where that section is always text."""
    section = content.partition(b"$Periodic")[2].partition(b"$EndPeriodic")[0]
    _, *entities = re.split(rb"(?m)^(\d) +-?\d+ +-?\d+\s*$", section)
    rows = (re.findall(rb"(?m)^(\d+) +(\d+)\s*$", each) for each in entities[1::2])
    return [
        (int(dimension), np.array(found, "S20").astype(np.uint64).reshape(-1, 2)[:, ::-1])
        for dimension, found in zip(entities[::2], rows, strict=True)
    ]


def of_sides(pairs: Pairs, dimension: int) -> list[NDArray]:
    """Select the pairs of sides. There are none if bodies are paired, which only copies a mesh."""
    if any(each == dimension for each, _ in pairs):
        return []
    return [rows for each, rows in pairs if each == dimension - 1]
