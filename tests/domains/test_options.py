"""Descriptions of domains: their options, limits and tables."""

import json
import pickle

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from nwplmm_fenicsx import Shape
from nwplmm_fenicsx.api.domains import MeshFile, domain_from_table
from nwplmm_fenicsx.domains.serial_mesh import entity_labels
from nwplmm_fenicsx.domains.shapes.built_in import SHAPES
from nwplmm_fenicsx.domains.shapes.grid_partition import bisect_grid
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.facade import implementation_of

quick = settings(derandomize=True, deadline=None, database=None)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        ({"shape": "sqare"}, "nearest is 'square'"),
        ({"shape": "square", "cels": 4}, "nearest is 'cells'"),
        ({"shape": "square", "name": "x"}, "unknown square option 'name'"),
        ({"shape": "disk", "cells": 4}, "valid: radius, size"),
        ({"shape": "disk", "cell": "hexahedron"}, "valid: triangle, quadrilateral"),
        ({"shape": "square", "cells": 2.5}, "whole number"),
        ({"shape": "square", "cells": 0}, "from 1 up"),
        ({"shape": "square", "cells": True}, "finite number"),
        ({"shape": "square", "cells": [1, 2, 3]}, "list of 2"),
        ({"shape": "square", "center": 1e12}, "rounding"),
        ({"shape": "disk", "size": "nan"}, "finite number"),
        ({"shape": "disk", "size": 10**400}, "too large"),
        ({"shape": "disk", "radius": -1}, "positive"),
        ({"shape": "annulus", "inner_radius": 1}, "less than outer_radius"),
        ({"shape": "lshape", "width": 2}, "less than side"),
        ({"shape": "dumbbell", "width": 1}, "diameter"),
        ({"shape": "dumbbell", "right_center": 0}, "apart"),
        ({"shape": "interval", "cells": 100_000_000}, "limit of 10,000,000"),
        ({"shape": "cube", "cells": 5000}, "limit is 50,000,000 per rank"),
        ({"shape": "disk", "size": 1e-9}, "limit is 50,000,000 per rank"),
        ({"shape": "disk", "refine": 15}, "limit is 50,000,000 per rank"),
        ({"shape": "disk", "refine": 30}, "limit of 20"),
        ({"file": "a.msh", "refine": 30}, "limit of 20"),
        ({"file": "a.msh", "refin": 1}, "nearest is 'refine'"),
        ({"file": 3}, "path of a mesh file"),
        ({"file": "a.msh", "shape": "disk"}, "not both"),
        ({}, "either a shape or a file"),
    ],
)
def test_refusals(table, message):
    with pytest.raises(InputError, match=message):
        domain_from_table(table)


def test_untidy_options_mean_the_same():
    untidy = Shape(" Square", cells="64", side=np.float32(2), cell="Triangle", refine=0.0)
    assert (
        implementation_of(untidy).describe()
        == implementation_of(Shape("square", cells=64)).describe()
    )


@pytest.mark.parametrize("name", SHAPES)
def test_a_description_survives_json_and_pickle(name):
    table = implementation_of(Shape(name)).describe()
    assert implementation_of(domain_from_table(json.loads(json.dumps(table)))).describe() == table
    assert implementation_of(pickle.loads(pickle.dumps(Shape(name)))).describe() == table


def test_a_files_digest_covers_its_heavy_data(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a.xdmf").write_text('<Xdmf><DataItem Format="HDF">a.h5:/x</DataItem></Xdmf>')
    (tmp_path / "a.h5").write_text("first")
    table = implementation_of(pickle.loads(pickle.dumps(MeshFile("a.xdmf", refine="2")))).describe()
    assert (table["file"], table["refine"]) == (str(tmp_path / "a.xdmf"), 2)
    assert implementation_of(domain_from_table(table)).describe() == table
    (tmp_path / "a.h5").write_text("second")
    with pytest.raises(InputError, match="has changed"):
        domain_from_table(table)


@quick
@given(st.sampled_from(list(SHAPES)), st.data())
def test_any_options_are_accepted_or_refused_cleanly(name, data):
    values = st.floats() | st.integers() | st.text(max_size=3) | st.lists(st.integers(), max_size=3)
    keys = st.sampled_from(
        [key for key in implementation_of(Shape(name)).describe() if key != "shape"]
    )
    try:
        table = implementation_of(
            Shape(name, **data.draw(st.dictionaries(keys, values, max_size=2)))
        ).describe()
    except InputError:
        return
    assert (
        implementation_of(
            domain_from_table(json.loads(json.dumps(table, allow_nan=False)))
        ).describe()
        == table
    )


@quick
@given(st.lists(st.integers(1, 9), min_size=1, max_size=3), st.integers(1, 40))
def test_blocks_cover_the_grid_once(counts, ranks):
    shares, covered = bisect_grid([range(count) for count in counts], ranks), np.zeros(counts)
    for spans in shares:
        covered[tuple(slice(span.start, span.stop) for span in spans)] += 1
    assert len(shares) == ranks
    assert (covered == 1).all()


@pytest.mark.parametrize("ranks", [2, 3, 7, 48, 500])
def test_blocks_are_balanced_and_compact(ranks):
    sides = np.array([[*map(len, spans)] for spans in bisect_grid([range(1600)] * 2, ranks)])
    assert sides.prod(axis=1).max() < 1.03 * 1600**2 / ranks
    assert (sides.max(axis=1) / sides.min(axis=1)).max() < 3.1


@quick
@given(
    st.lists(st.lists(st.sampled_from([0, 1, 2**31, 2**40]), min_size=4, max_size=4), min_size=1)
)
def test_labels_tell_rows_apart_without_overflow(rows):
    labels = entity_labels(np.array(rows))
    assert (labels[:, None] == labels).tolist() == [
        [sorted(one) == sorted(other) for other in rows] for one in rows
    ]
