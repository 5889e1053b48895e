"""A term of the energy as one compiled kernel, made from the same expressions as the UFL form."""

import ctypes
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.energies.nonlinearity import primitive_rule
from nwplmm_fenicsx.energies.terms import Action
from nwplmm_fenicsx.errors import SolverError
from nwplmm_fenicsx.expressions.calculus import derivative
from nwplmm_fenicsx.expressions.to_c import to_c
from nwplmm_fenicsx.expressions.to_numpy import evaluate
from nwplmm_fenicsx.expressions.tree import ZERO, Node, hoist
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.compilation import compile_library
from nwplmm_fenicsx.spaces.quadrature import Quadrature
from nwplmm_fenicsx.timing import phase

BLOCK_POINTS, WIDEST_VECTOR = 512, 8
# The most fields times points in a cell. Beyond that, a block falls out of the cache.
LARGEST_CELL = 8192
# The kernel counts the entries of a block, and the pairs of basis vectors, with 32 bits.
LARGEST_INDEX, MOST_VECTORS = 2**31 - 1, 2**15
DOUBLE = np.dtype(np.float64)
# A basis vector is kept as its values at the quadrature points, unless these number more than
# both limits. Then the kernel interpolates as it goes, which is as fast and needs no memory.
KEPT_POINTS, KEPT_POINTS_PER_UNKNOWN = 2_000_000, 3


class Field(NamedTuple):
    """A number at each quadrature point that is linear in u: a component, or a slope of one."""

    dofs: NDArray[np.int32]
    """For each cell, the places of its unknowns in a local array."""
    table: Array
    """The weight of each of those (rows) at each point."""


@dataclass(frozen=True)
class Density:
    """F with its first and second derivatives by the fields, plus `linear` u² / 2."""

    fields: Sequence[str]
    F: Node | None
    """None where it has no closed form, which needs a single field."""
    f: Sequence[Node]
    df: Sequence[Node]
    """Row by row."""
    linear: Node = ZERO

    @classmethod
    def of(cls, F: Node, fields: Sequence[str]) -> Self:
        f, places = [derivative(F, name) for name in fields], range(len(fields))
        df = [derivative(f[min(a, b)], fields[max(a, b)]) for a in places for b in places]
        return cls(fields, F, f, df)


class Sample(NamedTuple):
    """A basis vector in the form that the kernel reads."""

    values: Array
    address: int


class _Setting(ctypes.Structure):
    _fields_ = (
        *[(name, ctypes.c_int64) for name in ("cells", "nodes")],
        ("lowest", ctypes.c_double),
        *[(name, ctypes.c_void_p) for name in ("dofs", "tables", "weights", "jacobians")],
        *[(name, ctypes.c_void_p) for name in ("rule", "data")],
    )


class Kernel:
    """The `Term` that integrates a density over some of this rank's cells or facets.

    Only making it is collective. The C code trusts its arguments, so this class checks the size,
    type and layout of every array that it hands over.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        quadrature: Quadrature,
        density: Density,
        fields: Sequence[Field],
        values_of: Callable[[Node], Array],
    ) -> None:
        """`values_of` evaluates what is free of the fields: once, by cell, or by cell and point."""
        self.closed_form, points = density.F is not None, len(quadrature.weights)
        nodes = [density.F or ZERO, density.linear, *density.f, *density.df]
        # What does not depend on u is computed once, and is data to the kernel.
        nodes, hoisted = hoist(nodes, *density.fields)
        data = {name: values_of(node) for name, node in hoisted.items()}
        self._hoisted, self._values_of = hoisted, values_of
        self._varying: dict[str, tuple[Node, dict[str, Array]]] | None = None
        self._f, used = nodes[2], nodes[2].names & data.keys()
        self.has_finite_data = all(np.isfinite(data[name]).all() for name in used)
        """Whether the coefficients in f are, on this rank."""
        cells = max(BLOCK_POINTS // points // len(fields) // WIDEST_VECTOR, 1) * WIDEST_VECTOR
        sizes = {
            "FIELDS": len(fields),
            "POINTS": points,
            "DOFS": max(len(field.table) for field in fields),
            "JACOBIANS": quadrature.jacobians.shape[1],
            "CELLS": cells,
            "CLOSED_FORM": int(self.closed_form),
        }
        _check_shapes(quadrature, fields, data, sizes)
        with phase("compilation"):
            self._library = compile_library(_source(sizes, density.fields, nodes, data), comm)
        self._block, self._fields, self._cells = len(fields) * points * cells, len(fields), cells
        self._values = -(-quadrature.cells // cells) * self._block
        self._unknowns = unknowns = 1 + max(int(field.dofs.max(initial=-1)) for field in fields)
        self._sampled = self._values <= max(KEPT_POINTS, KEPT_POINTS_PER_UNKNOWN * unknowns)
        self._sample_size = self._values if self._sampled else unknowns

        # The kernel holds bare addresses, so these arrays have to be kept alive here.
        self._data = {
            name: np.array(_in_blocks(values, cells, "edge"), float, order="C")
            for name, values in data.items()
        }
        self._dofs, tables = zip(*(_widened(each, sizes["DOFS"]) for each in fields), strict=True)
        self._arrays: dict[str, np.ndarray] = {
            "dofs": np.array([each.ctypes.data for each in self._dofs], np.uintp),
            "tables": np.array(tables, float, order="C"),
            "weights": np.ascontiguousarray(quadrature.weights, float),
            "jacobians": _in_blocks(np.asarray(quadrature.jacobians, float), cells, "constant"),
            "data": np.array([each.ctypes.data for each in self._data.values()], np.uintp),
        }
        addresses = {name: array.ctypes.data for name, array in self._arrays.items()}
        self._setting = _Setting(cells=quadrature.cells, lowest=-np.inf, **addresses)
        self._address = ctypes.addressof(self._setting)
        self._workspaces: dict[int, _Workspace] = {}
        self.use_panels(1)
        pointer, integer = ctypes.c_void_p, ctypes.c_int
        self._library.sample.argtypes = [pointer] * 3
        self._library.curvatures.argtypes = [pointer] * 3
        self._library.load.argtypes = self._library.bend.argtypes = [pointer] * 4
        self._library.expand.argtypes = [pointer, integer, pointer, integer, *[pointer] * 4]

    def refresh(self) -> None:
        for name, node in self._hoisted.items():
            self._data[name][...] = _in_blocks(self._values_of(node), self._cells, "edge")

    def vary(self, values: Mapping[str, float]) -> None:
        """Give some parameters new values. What does not depend on them is computed only once."""
        if self._varying is None:
            changing = {k: node for k, node in self._hoisted.items() if node.names & values.keys()}
            nodes, parts = hoist([*changing.values()], *values)
            fixed = {
                k: _in_blocks(self._values_of(x), self._cells, "edge") for k, x in parts.items()
            }
            self._varying = {
                name: (node, {key: fixed[key] for key in node.names & fixed.keys()})
                for name, node in zip(changing, nodes, strict=True)
            }
        for name, (node, fixed) in self._varying.items():
            self._data[name][...] = evaluate(node, {**fixed, **values})

    def is_undefined_below_zero(self) -> bool:
        """For a density of u alone, on this rank."""
        size = max((each.size for each in self._data.values()), default=0)
        some = {name: each.ravel()[:: size // 1000 + 1] for name, each in self._data.items()}
        below, above = (evaluate(self._f, {**some, "u": u}) for u in (-1e-100, 1e-100))
        return bool((np.isnan(below) & np.isfinite(above)).any())

    def continue_by_zero(self) -> None:
        """Take f to be 0 for u < 0."""
        self._setting.lowest = 0.0

    def use_panels(self, panels: int) -> None:
        """Choose how finely F is integrated where it has no closed form."""
        self._rule = np.ascontiguousarray(primitive_rule(panels), float).reshape(-1, 2)
        self._setting.nodes, self._setting.rule = len(self._rule), self._rule.ctypes.data

    def sample(self, values: Array) -> Sample:
        kept = _aligned(self._values) if self._sampled else values.copy()
        sample = Sample(kept, _address(kept, self._sample_size))
        if self._sampled:
            with phase("nonlinear term"):
                self._library.sample(self._address, self._local(values), sample.address)
        return sample

    def expand(self, samples: Sequence[Sample], coefficients: Array) -> Array:
        count = len(samples)
        if count not in self._workspaces:
            blocks = self._fields + (0 if self._sampled else count)
            self._workspaces[count] = _Workspace(count, blocks * self._block)
        work = self._workspaces[count]
        for sample in samples:
            if len(sample.values) < self._sample_size:
                raise SolverError("the kernel was given a basis vector of another space")
        work.basis[:] = [sample.address for sample in samples]
        work.coefficients[:] = coefficients
        with phase("nonlinear term"):
            self._library.expand(self._address, count, work.basis, self._sampled, *work.addresses)
        return work.sums

    def add_load(self, shares: Array, u: Array, along: Array | None = None) -> None:
        direction = None if along is None else self._local(along)
        with phase("nonlinear term"):
            self._library.load(self._address, self._local(u), direction, self._local(shares))

    def linearized(self, u: Array) -> Action:
        if self._values * self._fields > KEPT_POINTS:
            return lambda shares, along: self.add_load(shares, u, along)
        known = _aligned(size := self._values * self._fields)
        with phase("nonlinear term"):
            self._library.curvatures(self._address, self._local(u), _address(known, size))

        def add_load(shares: Array, along: Array) -> None:
            addresses = _address(known, size), self._local(along), self._local(shares)
            with phase("nonlinear term"):
                self._library.bend(self._address, *addresses)

        return add_load

    def _local(self, array: Array) -> int:
        """The address of a local array, which has to hold every unknown of the kernel's cells."""
        return _address(array, self._unknowns)


class _Workspace:
    """The arrays of `expand`. On a small mesh, making them anew would cost more than it does."""

    def __init__(self, count: int, scratch: int) -> None:
        if not 0 < count <= MOST_VECTORS:
            raise SolverError(f"the kernel takes 1 to {MOST_VECTORS} basis vectors, not {count}")
        self.basis = (ctypes.c_void_p * count)()
        self.coefficients, self._scratch = np.empty(count), _aligned(scratch)
        self.sums = np.empty(1 + count + count**2)
        self._lanes = _aligned(WIDEST_VECTOR * (1 + count + count * (count + 1) // 2))
        self.addresses = [
            each.ctypes.data for each in (self.coefficients, self._scratch, self._lanes, self.sums)
        ]


def _check_shapes(
    quadrature: Quadrature,
    fields: Sequence[Field],
    data: Mapping[str, Array],
    sizes: Mapping[str, int],
) -> None:
    """Raise unless the arrays that the kernel keeps have the sizes that it is compiled for."""
    cells, points = quadrature.cells, sizes["POINTS"]
    columns = (quadrature.jacobians, *(values for values in data.values() if values.ndim))
    fitting = all(each.shape in ((cells, 1), (cells, points)) for each in columns) and all(
        dofs.shape == (cells, len(table)) and table.shape[1:] == (points,) and (dofs >= 0).all()
        for dofs, table in fields
    )
    if not fitting:
        raise SolverError("the kernel was given data that do not fit its cells and its rule")
    if len(fields) * points * max(len(fields) * sizes["CELLS"], sizes["DOFS"]) > LARGEST_INDEX:
        raise SolverError(f"{points:,} quadrature points in a cell are too many: lower the degree")


def _address(array: Array, size: int) -> int:
    """The address of `size` or more doubles in a row, faster than by `array.ctypes.data`."""
    if not (array.size >= size and array.dtype == DOUBLE and array.flags.carray):
        raise SolverError(
            f"the kernel needs a writable, contiguous array of {size} doubles, and was given "
            f"{array.size} of the type {array.dtype} with the strides {array.strides}"
        )
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data)) if array.size else 0


def _aligned(size: int) -> Array:
    """An array that starts on a cache line, so that no vector load straddles two."""
    room = np.empty(size + 8)
    first = -_address(room, size) % 64 // 8
    return room[first : first + size]


def _in_blocks(values: Array, cells: int, filling: str) -> Array:
    """From a row for each cell to the kernel's order."""
    if not values.ndim or not len(values):
        return values
    whole = np.pad(values, ((0, -len(values) % cells), (0, 0)), filling)  # type: ignore[call-overload]
    return np.ascontiguousarray(whole.reshape(-1, cells, values.shape[1]).swapaxes(1, 2))


def _widened(field: Field, dofs: int) -> Field:
    """With as many unknowns in a cell as the other fields. The added ones have no weight."""
    more = dofs - len(field.table)
    places = np.hstack([field.dofs, *[field.dofs[:, :1]] * more]) if more else field.dofs
    return Field(np.ascontiguousarray(places, np.int32), np.pad(field.table, ((0, more), (0, 0))))


def _source(
    sizes: Mapping[str, int],
    fields: Sequence[str],
    nodes: Sequence[Node],
    data: Mapping[str, Array],
) -> str:
    symbols = {name: f"u[{index}]" for index, name in enumerate(fields)}
    for index, (name, values) in enumerate(data.items()):
        place = "0" if not values.ndim else "cell" if values.shape[1] == 1 else "point"
        symbols[name] = f"d.at[{index}][{place}]"
    outputs = {f"term{index}": node for index, node in enumerate(nodes)}
    places = range(len(fields))
    pairs = list(itertools.product(places, repeat=2))
    members = ["F", "linear", *(f"f[{a}]" for a in places), *(f"df[{a}][{b}]" for a, b in pairs)]
    body = to_c(outputs, symbols) + [f"t.{a} = {b};" for a, b in zip(members, outputs, strict=True)]
    macros = {
        **sizes,
        "DATA": len(data),
        "EACH_FIELD(DO)": " ".join(f"{{ enum {{ a = {a} }}; DO; }}" for a in places),
        "EACH_PAIR(DO)": " ".join(f"{{ enum {{ a = {a}, b = {b} }}; DO; }}" for a, b in pairs),
    }
    template = Path(__file__).with_suffix(".c").read_text()
    defines = [f"#define {name} {value}" for name, value in macros.items()]
    return "\n".join([*defines, template.replace("/* GENERATED */", "\n  ".join(body))])
