"""Integrates a nonlinear term of the energy with one compiled C kernel.

The kernel is generated from the same expressions as the UFL form, and `kernel.c` is its template.
Unlike an FFCx kernel, it gives the value, the gradient and the Hessian on a small subspace in one
pass over the mesh, which is what each step of a peak selection needs.
"""

import copy
import ctypes
import itertools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import NamedTuple, Self

from mpi4py import MPI

import numpy as np
from numpy.typing import NDArray

from nwplmm_fenicsx.energies.terms import Action
from nwplmm_fenicsx.errors import SolverError
from nwplmm_fenicsx.expressions.calculus import derivative
from nwplmm_fenicsx.expressions.to_c import to_c
from nwplmm_fenicsx.expressions.to_numpy import evaluate
from nwplmm_fenicsx.expressions.tree import ZERO, Node, hoist
from nwplmm_fenicsx.minimax.protocol import Array
from nwplmm_fenicsx.spaces.compilation import compile_library
from nwplmm_fenicsx.spaces.components import Component
from nwplmm_fenicsx.spaces.quadrature import Quadrature
from nwplmm_fenicsx.timing import phase

# These sizes affect only speed and memory, and no result.
# A block of cells has about this many points. The widest SIMD register holds this many doubles.
BLOCK_POINTS, SIMD_WIDTH = 512, 8
# The most fields times points in a cell. Beyond that, a block falls out of the cache.
LARGEST_CELL = 8192
# The kernel counts the entries of a block, and the pairs of basis vectors, with 32 bits.
LARGEST_INDEX, MOST_VECTORS = 2**31 - 1, 2**15
DOUBLE = np.dtype(np.float64)
# A basis vector is kept as its values at the quadrature points, unless these number more than
# both limits. Then the kernel interpolates as it goes, which is as fast and needs no memory.
KEPT_POINTS, KEPT_POINTS_PER_UNKNOWN = 2_000_000, 3
# Whether f is defined for u < 0 is tested at about this many points, and this close to u = 0.
TESTED_POINTS, NEAR_ZERO = 1000, 1e-100
# Without a closed form, a search takes F(u) = u Σ weight f(s u), over these rows of s and a weight.
# This is Gauss's rule in √s, which copes with the fractional powers of u that f often has at 0.
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(10)
PRIMITIVE_RULE = np.column_stack([((_NODES + 1) / 2) ** 2, (_NODES + 1) / 2 * _WEIGHTS])


class FieldTable(NamedTuple):
    """Interpolates a field, which is a component of u or its derivative, at quadrature points."""

    dofs: NDArray[np.int32]
    """For each cell, the positions of its unknowns in a local array."""
    table: Array
    """The basis functions or their derivatives: a row for each unknown, a column for each point."""

    @classmethod
    def of(cls, component: Component, rule: Quadrature, axis: int | None = None) -> Self:
        """Make the field of a component, or of its derivative along a reference axis."""
        return cls(component.dofs_in(rule.cells), rule.table(component.space.ufl_element(), axis))


@dataclass(frozen=True)
class Density:
    """The integrand F + `linear` u² / 2, with the derivatives of F with respect to the fields."""

    fields: Sequence[str]
    F: Node | None
    """None if F has no closed form. That is possible only with a single field."""
    f: Sequence[Node]
    df: Sequence[Node]
    """The matrix of second derivatives, row by row."""
    linear: Node = ZERO

    @classmethod
    def of(cls, F: Node, fields: Sequence[str]) -> Self:
        """Differentiate F twice."""
        f, places = [derivative(F, name) for name in fields], range(len(fields))
        df = [derivative(f[min(a, b)], fields[max(a, b)]) for a in places for b in places]
        return cls(fields, F, f, df)


class Sample(NamedTuple):
    """A basis vector in the form that the kernel reads."""

    values: Array
    address: int


class _Setting(ctypes.Structure):
    """The struct `Setting` of `kernel.c`. The kernel takes f to be 0 for u below `lowest`."""

    _fields_ = (
        *[(name, ctypes.c_int64) for name in ("cells", "nodes")],
        ("lowest", ctypes.c_double),
        *[(name, ctypes.c_void_p) for name in ("dofs", "tables", "weights", "jacobians")],
        *[(name, ctypes.c_void_p) for name in ("rule", "data")],
    )


class Kernel:
    """The `Term` that integrates a density over some of this rank's cells or facets.

    Only the constructor is collective. The C code trusts its arguments, so this class checks the
    size, type and layout of every array that it hands over.
    """

    def __init__(
        self,
        comm: MPI.Comm,
        quadrature: Quadrature,
        density: Density,
        fields: Sequence[FieldTable],
        values_of: Callable[[Node], Array],
        varying: Collection[str] = (),
    ) -> None:
        """Compile the kernel, and evaluate its coefficients.

        `values_of` evaluates an expression without fields, as one number, one for each cell, or
        one for each cell and point. `varying` holds the name of a trace's parameter, if any.
        """
        self.closed_form, points = density.F is not None, len(quadrature.weights)
        nodes = [density.F or ZERO, density.linear, *density.f, *density.df]
        # What does not depend on u is computed once, and is data to the kernel.
        nodes, hoisted = hoist(nodes, *density.fields)
        data = {name: values_of(node) for name, node in hoisted.items()}
        self._f, used = nodes[2], nodes[2].names & data.keys()
        self.has_finite_data = all(np.isfinite(data[name]).all() for name in used)
        """Whether the coefficients in f are finite on this rank."""
        cells = max(BLOCK_POINTS // points // len(fields) // SIMD_WIDTH, 1) * SIMD_WIDTH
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
        self._block_size, self._field_count = len(fields) * points * cells, len(fields)
        self._value_count = -(-quadrature.cell_count // cells) * self._block_size
        self._unknowns = unknowns = 1 + max(int(field.dofs.max(initial=-1)) for field in fields)
        self._presampled = self._value_count <= max(KEPT_POINTS, KEPT_POINTS_PER_UNKNOWN * unknowns)
        self._sample_size = self._value_count if self._presampled else unknowns

        # In the data that depend on the parameter, the parts that do not are also computed once.
        changing = {name: x for name, x in hoisted.items() if not x.names.isdisjoint(varying)}
        formulas, parts = hoist([*changing.values()], *varying)
        self._varying, self._formulas = varying, dict(zip(changing, formulas, strict=True))
        self._parts = {name: _in_blocks(values_of(x), cells, "edge") for name, x in parts.items()}

        # The kernel holds bare addresses, so these arrays have to be kept alive here.
        self._dofs, tables = zip(*(_padded(each, sizes["DOFS"]) for each in fields), strict=True)
        self._arrays: dict[str, np.ndarray] = {
            "dofs": np.array([each.ctypes.data for each in self._dofs], np.uintp),
            "tables": np.array(tables, float, order="C"),
            "weights": np.ascontiguousarray(quadrature.weights, float),
            "jacobians": _in_blocks(np.asarray(quadrature.jacobians, float), cells, "constant"),
            "rule": PRIMITIVE_RULE,
        }
        addresses = {name: array.ctypes.data for name, array in self._arrays.items()}
        self._bind(
            _Setting(quadrature.cell_count, len(PRIMITIVE_RULE), -np.inf, **addresses),
            {k: np.array(_in_blocks(x, cells, "edge"), float, order="C") for k, x in data.items()},
        )
        self._workspaces: dict[int, _Workspace] = {}
        pointer, integer = ctypes.c_void_p, ctypes.c_int
        self._library.sample.argtypes = [pointer] * 3
        self._library.second_derivatives.argtypes = [pointer] * 3
        self._library.add_derivative.argtypes = self._library.apply_hessian.argtypes = [pointer] * 4
        self._library.expand.argtypes = [pointer, integer, pointer, integer, *[pointer] * 4]

    def _bind(self, setting: _Setting, data: dict[str, Array]) -> None:
        """Give this kernel its own copy of a setting, which points to these data."""
        self._data, self._setting = data, _Setting.from_buffer_copy(setting)
        self._pointers = np.array([each.ctypes.data for each in data.values()], np.uintp)
        self._setting.data = self._pointers.ctypes.data
        self._address = ctypes.addressof(self._setting)

    def at(self, parameter: float) -> Self:
        if not self._formulas:
            return self
        data, values = dict(self._data), self._parts | dict.fromkeys(self._varying, parameter)
        for name, formula in self._formulas.items():
            used = {key: values[key] for key in formula.names}  # they decide the result's shape
            data[name] = np.full_like(data[name], evaluate(formula, used))
        other: Self = copy.copy(self)
        other._bind(self._setting, data)
        return other

    def without_numerical_primitive(self) -> Self:
        """Return a kernel that takes F to be 0 if F has no closed form."""
        other: Self = copy.copy(self)
        other._bind(self._setting, self._data)
        other._setting.nodes = 0
        return other

    def is_undefined_below_zero(self) -> bool:
        """Tell whether f is undefined for u < 0 on this rank. The only field must be u."""
        size = max((each.size for each in self._data.values()), default=0)
        some = {name: x.ravel()[:: size // TESTED_POINTS + 1] for name, x in self._data.items()}
        below, above = (evaluate(self._f, {**some, "u": u}) for u in (-NEAR_ZERO, NEAR_ZERO))
        return bool((np.isnan(below) & np.isfinite(above)).any())

    def continue_by_zero(self) -> None:
        """Take f to be 0 for u < 0. Call this before the kernel's first use."""
        self._setting.lowest = 0.0

    def sample(self, values: Array) -> Sample:
        kept = _aligned(self._value_count) if self._presampled else values.copy()
        sample = Sample(kept, _address(kept, self._sample_size))
        if self._presampled:
            with phase("nonlinear term"):
                self._library.sample(self._address, self._local(values), sample.address)
        return sample

    def expand(self, samples: Sequence[Sample], coefficients: Array) -> Array:
        count = len(samples)
        if count not in self._workspaces:
            blocks = self._field_count + (0 if self._presampled else count)
            self._workspaces[count] = _Workspace(count, blocks * self._block_size)
        work = self._workspaces[count]
        for sample in samples:
            if len(sample.values) < self._sample_size:
                raise SolverError("the kernel was given a basis vector of another space")
        work.basis[:] = [sample.address for sample in samples]
        work.coefficients[:] = coefficients
        with phase("nonlinear term"):
            self._library.expand(self._address, count, work.basis, self._presampled, *work.pointers)
        return work.sums

    def add_derivative(self, out: Array, u: Array, along: Array | None = None) -> None:
        """Add the derivative at u to `out`, or the second derivative times `along`."""
        direction = None if along is None else self._local(along)
        with phase("nonlinear term"):
            self._library.add_derivative(self._address, self._local(u), direction, self._local(out))

    def linearized(self, u: Array) -> Action:
        if self._value_count * self._field_count > KEPT_POINTS:
            return lambda out, along: self.add_derivative(out, u, along)
        known = _aligned(size := self._value_count * self._field_count)
        with phase("nonlinear term"):
            self._library.second_derivatives(self._address, self._local(u), _address(known, size))

        def apply_hessian(out: Array, along: Array) -> None:
            addresses = _address(known, size), self._local(along), self._local(out)
            with phase("nonlinear term"):
                self._library.apply_hessian(self._address, *addresses)

        return apply_hessian

    def _local(self, array: Array) -> int:
        """Return the address of a local array, which must hold all unknowns of the cells."""
        return _address(array, self._unknowns)


class _Workspace:
    """The work arrays of `expand`. On a small mesh, allocation would cost more than the kernel."""

    def __init__(self, count: int, scratch: int) -> None:
        if not 0 < count <= MOST_VECTORS:
            raise SolverError(f"the kernel takes 1 to {MOST_VECTORS} basis vectors, not {count}")
        self.basis = (ctypes.c_void_p * count)()
        self.coefficients, self._scratch = np.empty(count), _aligned(scratch)
        self.sums = np.empty(1 + count + count**2)
        self._lanes = _aligned(SIMD_WIDTH * (1 + count + count * (count + 1) // 2))
        arrays = self.coefficients, self._scratch, self._lanes, self.sums
        self.pointers = [each.ctypes.data for each in arrays]


def _check_shapes(
    rule: Quadrature, fields: Sequence[FieldTable], data: dict[str, Array], sizes: dict[str, int]
) -> None:
    """Raise unless the arrays that the kernel keeps have the sizes that it is compiled for."""
    cells, points = rule.cell_count, sizes["POINTS"]
    columns = (rule.jacobians, *(values for values in data.values() if values.ndim))
    fitting = all(each.shape in ((cells, 1), (cells, points)) for each in columns) and all(
        dofs.shape == (cells, len(table)) and table.shape[1:] == (points,) and (dofs >= 0).all()
        for dofs, table in fields
    )
    if not fitting:
        raise SolverError("the kernel was given data that do not fit its cells and its rule")
    if len(fields) * points * max(len(fields) * sizes["CELLS"], sizes["DOFS"]) > LARGEST_INDEX:
        raise SolverError(f"{points:,} quadrature points in a cell are too many: lower the degree")


def _address(array: Array, size: int) -> int:
    """Return the address of at least `size` contiguous doubles, faster than `ctypes.data` does."""
    if not (array.size >= size and array.dtype == DOUBLE and array.flags.carray):
        raise SolverError(
            f"the kernel needs a writable, contiguous array of {size} doubles, and was given "
            f"{array.size} of the type {array.dtype} with the strides {array.strides}"
        )
    return ctypes.addressof(ctypes.c_char.from_buffer(array.data)) if array.size else 0


def _aligned(size: int) -> Array:
    """Return an array that starts on a cache line, so that no vector load straddles two lines."""
    room = np.empty(size + 8)
    first = -_address(room, size) % 64 // 8
    return room[first : first + size]


def _in_blocks(values: Array, cells: int, filling: str) -> Array:
    """Reorder an array with a row for each cell into the kernel's order: block, point, cell."""
    if not values.ndim or not len(values):
        return values
    whole = np.pad(values, ((0, -len(values) % cells), (0, 0)), filling)  # type: ignore[call-overload]
    return np.ascontiguousarray(whole.reshape(-1, cells, values.shape[1]).swapaxes(1, 2))


def _padded(field: FieldTable, dofs: int) -> FieldTable:
    """Pad a field with unknowns of weight 0, until it has `dofs` of them in each cell."""
    more = dofs - len(field.table)
    places = np.hstack([field.dofs, *[field.dofs[:, :1]] * more]) if more else field.dofs
    table = np.pad(field.table, ((0, more), (0, 0)))
    return FieldTable(np.ascontiguousarray(places, np.int32), table)


def _source(
    sizes: dict[str, int], fields: Sequence[str], nodes: Sequence[Node], data: dict[str, Array]
) -> str:
    """Return the C source: `kernel.c` with the sizes and the density filled in."""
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
