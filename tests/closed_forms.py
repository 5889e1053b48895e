"""Seeded bifurcation diagrams that are known in closed form.

With no flux and on a short interval, the solutions are the constants that make f vanish. Here f is
a polynomial curve in the plane, often times a line. In the coordinates q = (p - p0) / sp and
w = (u - u0) / su - k q, its features have a size of about 1.
"""

from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from numpy.polynomial import Polynomial

import nwplmm_fenicsx as lmm

from diagrams import CROSSING, FOLD

Q = "((p - p0) / sp)"
W = f"((u - u0) / su - k * {Q})"
CURVE = f"c0 + {W} * (c1 + {W} * (c2 + {W} * (c3 + {W} * c4))) + {Q} * (d1 + d2 * {Q})"
F = f"su * sign_of_f * ({CURVE}) * (l0 + l1 * {W} + l2 * {Q})"
SAME = 1e-9


def real_roots(polynomial):
    """Each once. Rounding splits a double root, whose mean is then accurate."""
    roots = polynomial.trim().roots()
    near = np.sort(roots[abs(roots.imag) < 1e-6].real)
    groups = np.split(near, np.flatnonzero(np.diff(near) > 1e-6) + 1)
    return [float(each.mean()) for each in groups if len(each)]


@dataclass
class Curve:
    """The zeros of c(w) + d1 q + d2 q², with one of d1 and d2 being 0. A line is one too."""

    c: Polynomial
    d1: float
    d2: float = 0.0

    def at(self, q):
        return real_roots(self.c + q * (self.d1 + self.d2 * q))

    def folds(self):
        if self.d2:
            return [(0.0, way * np.sqrt(-self.c(0) / self.d2)) for way in (-1, 1)]
        return [(w, -self.c(w) / self.d1) for w in real_roots(self.c.deriv())]

    def crossings(self, line):
        w = Polynomial([-line.c.coef[0], -line.d1])
        return [(w(q), q) for q in real_roots(self.c(w) + Polynomial([0, self.d1, self.d2]))]


@dataclass
class Drawn:
    problem: lmm.Problem
    searches: list
    options: dict
    events: list
    """The kind, p, and u or None, of each."""
    solutions: object
    """Gives the constants of the whole diagram at a value of p."""
    unit: float
    """That of u."""
    sp: float
    odd: bool


def curve_and_line(random):
    kind = random.choice(["fold", "s", "pitchfork", "quintic", "crossing", "isola", "cut isola"])
    a, way = random.uniform(0.5, 2), random.choice([-1.0, 1.0])
    line = Curve(Polynomial([random.uniform(-0.6, 0.6), 1]), random.uniform(-0.8, 0.8))
    if kind in ("isola", "cut isola"):
        return Curve(
            Polynomial([1, 0, -a]), 0, -random.uniform(0.5, 2)
        ), line if "cut" in kind else None
    if kind in ("pitchfork", "quintic"):
        quartic = [0, 0, a, 0, -1.0 * (kind == "quintic")]
        return Curve(Polynomial(quartic), way), Curve(Polynomial([0, 1]), 0)
    cubic = Polynomial([0, a, 0, -1]) if kind == "s" or random.random() < 0.3 else None
    return Curve(cubic or Polynomial([0, 0, a]), way), line if kind == "crossing" else None


def connected(curves, events, starts, low, high):
    """The diagram's solutions w at any q. Between two events, the k-th root stays the k-th."""
    inner = [q for _, _, q in events if low + SAME < q < high - SAME]
    cuts = np.sort([low, high, *inner])
    cuts = cuts[np.diff(cuts, prepend=-np.inf) > SAME].tolist()

    def roots(q):
        found = np.sort([w for curve in curves for w in curve.at(q)])
        return found[np.diff(found, prepend=-np.inf) > 1e-6]

    def piece_ends(a, b):
        """For each root between two cuts, the solutions at those that it runs into."""
        step = min((b - a) / 50, 1e-3)
        for number in range(len(roots((a + b) / 2))):
            yield [
                (q, int(abs(roots(q) - roots(q + way * step)[number]).argmin()))
                for q, way in ((a, 1), (b, -1))
            ]

    pieces = {(a, b, k): ends for a, b in pairwise(cuts) for k, ends in enumerate(piece_ends(a, b))}

    def holding(q, number):
        """The solution at a cut, or else the ends of the piece."""
        if on := [cut for cut in cuts if abs(cut - q) <= SAME]:
            return {(on[0], number)}
        return next(set(e) for (a, b, k), e in pieces.items() if a < q < b and k == number)

    reached = set().union(*(holding(q, int(abs(roots(q) - w).argmin())) for w, q in starts))
    for _ in pieces:
        reached.update(*(ends for ends in pieces.values() if reached & set(ends)))
    return lambda q: [w for k, w in enumerate(roots(q)) if holding(q, k) & reached]


def constant_states(seed):
    random = np.random.default_rng(seed)

    def often(share, value, otherwise=0.0):
        return value if random.random() < share else otherwise

    curve, line = curve_and_line(random)
    curves = [curve, line] if line else [curve]
    events = [(CROSSING, *each) for each in (curve.crossings(line) if line else [])]
    events += [
        (FOLD, w, q)
        for w, q in curve.folds()
        if all(abs(w - e[1]) + abs(q - e[2]) > 1e-6 for e in events)
    ]
    su, sp = (often(0.6, 10 ** random.uniform(-6, 6), 1.0) for _ in range(2))
    u0, p0 = (
        often(0.6, random.choice([-1, 1]) * 10 ** random.uniform(-1, 3.3)) * each
        for each in (su, sp)
    )
    k, sign = often(0.4, random.uniform(-2, 2)), random.choice([-1.0, 1.0])
    factor = (line.c.coef[0], 1.0, line.d1) if line else (1.0, 0.0, 0.0)

    def growth(q):
        """The largest f′ of any solution."""
        of_w = sign * (curve.c + q * (curve.d1 + curve.d2 * q))
        of_w *= Polynomial([factor[0] + factor[2] * q, factor[1]])
        return max([1.0, *(of_w.deriv()(w) for each in curves for w in each.at(q))])

    def diffusion(low, high):
        """That keeps the first wave, with the curvature π² diffusion - f′, stable."""
        return max(map(growth, [low, high, *np.clip(np.linspace(-6, 6, 49), low, high)])) / 4

    low, high = (
        way * often(0.5, 10 ** random.uniform(0, 8), random.uniform(0.3, 4)) for way in (-1, 1)
    )
    if random.random() < 0.2:  # a logarithmic range
        p0 = (max(abs(q) for _, _, q in events) + 1) * sp
        low, high = (
            p0 / sp * (10 ** random.uniform(-4, -1) - 1),
            p0 / sp * 10 ** random.uniform(1, 4),
        )
    cells = int(random.choice([4, 8, 24]))
    # Beyond this, the rounding error of the diffusion term would hide f.
    while diffusion(low, high) * (1 + abs(u0 / su)) * cells**2 > 1e8:
        low, high = (each / 2 if abs(each) > 4 else each * 0.9 for each in (low, high))
    special = [(w, q) for _, w, q in events if low < q < high]
    if special and random.random() < 0.35:
        w_start, q_start = special[random.integers(len(special))]
    else:
        values = [often(0.6, random.uniform(-2, 2), random.uniform(low, high)) for _ in range(9)]
        points = [
            (w, q)
            for q in np.clip([*values, 0.1, -0.1], low, high)
            for c in curves
            for w in c.at(q)
        ]
        w_start, q_start = points[random.integers(len(points))]
    place = random.random()
    if place < 0.15 and q_start < high:
        low = q_start
    elif place < 0.3 and q_start > low:
        high = q_start
    elif place < 0.4 and (others := [q for _, q in special if abs(q - q_start) > 0.01]):
        low, high = (others[0], high) if others[0] < q_start else (low, others[0])
    odd = bool(line and u0 == k == factor[0] == factor[2] == 0)
    if odd and not w_start:  # u = 0 is a start anyway
        w_start = max(curve.at(q_start), default=0.0)
    if abs(u0 + su * (w_start + k * q_start)) < 1e-6 * su:  # no search ends on u = 0
        u0, odd = u0 + su, False
    starts = [(w_start, q_start), *[(0.0, q_start), (-w_start, q_start)] * odd]
    solutions = connected(curves, events, starts, low, high)

    def u_of(w, q):
        return u0 + su * (w + k * q)

    at = (
        [q_start, low, high, *random.uniform(max(low, -2), min(high, 2), 1)]
        if max(low, -2) < min(high, 2)
        else [low]
    )
    at += [q + way * 10 ** random.uniform(-4, -2) for _, q in special for way in (1, -1)]
    at += [q for _, q in special]
    at = np.sort([q for q in at if low <= q <= high and random.random() < 0.3])
    at = (p0 + sp * at[np.diff(at, prepend=-np.inf) > SAME]).tolist()
    parameters = {
        **dict(zip(("c0", "c1", "c2", "c3", "c4"), [*curve.c.coef, 0, 0, 0], strict=False)),
        **dict(zip(("l0", "l1", "l2"), factor, strict=True)),
        **{"d1": curve.d1, "d2": curve.d2, "k": k, "sign_of_f": sign, "su": su, "sp": sp},
        **{"u0": u0, "p0": p0, "p": p0 + sp * q_start, "D": diffusion(low, high)},
    }
    problem = lmm.Problem(
        lmm.Shape("interval", length=1, cells=cells),
        f=F,
        diffusion="D",
        boundary="neumann",
        parameters={name: float(value) for name, value in parameters.items()},
    )
    guess = u_of(w_start, q_start)
    return Drawn(
        problem,
        [lmm.Search(start=lambda x: guess + 0 * x[0])],
        {"range": (p0 + sp * low, p0 + sp * high), "at": at},
        [
            (kind, p0 + sp * q, u_of(w, q))
            for kind, w, q in events
            if low - SAME <= q <= high + SAME
            and any(abs(w - each) < 1e-5 for each in solutions(np.clip(q, low, high)))
            and not (odd and w < -SAME)
        ],
        lambda p: [u_of(w, q) for q in [np.clip((p - p0) / sp, low, high)] for w in solutions(q)],
        su,
        sp,
        odd,
    )


def branch_points_of_a_constant(seed):
    """On a long interval, u = u0 has a branch point wherever f′ is one of its eigenvalues."""
    random = np.random.default_rng(seed)
    su, sp = (10 ** random.uniform(-6, 6) if random.random() < 0.6 else 1.0 for _ in range(2))
    u0 = random.choice([0, 0, 1, -1]) * 10 ** random.uniform(-1, 3.3) * su
    neumann, in_the_diffusion = random.random(2) < 0.5
    length, count = 10 ** random.uniform(-1, 1.5), int(random.integers(1, 7))
    waves = (np.pi * np.arange(count + 2) / length) ** 2
    exact = waves[0 if neumann and not in_the_diffusion else 1 : -1]
    last = random.uniform(0.3, 0.7) * (waves[-1] - waves[-2]) + waves[-2]
    if in_the_diffusion:
        p0, exact, bounds = 0.0, 1 / exact, (1 / last, 10 ** random.uniform(2, 8) / last)
    else:
        p0 = random.choice([0, 1, -1]) * 10 ** random.uniform(-1, 3) * sp * waves[1]
        bounds = random.choice([0, -1]) * 10 ** random.uniform(-2, 8) * waves[1], last
    start = random.choice([*bounds, random.choice(exact), random.uniform(*bounds)])
    v = "((u - u0) / su)"
    equation = {"diffusion": Q, "f": f"su * ({v} + a * {v}^2 - b * {v}^3)"}
    if not in_the_diffusion:
        equation = {"f": f"su * ({Q} * {v} + a * {v}^2 - b * {v}^3)"}
    a, b = random.choice([0, 1, -1], 2) * random.uniform(0.1, 10, 2)
    parameters = {"a": a, "b": b, "u0": u0, "su": su, "p0": p0, "sp": sp, "p": p0 + sp * start}
    problem = lmm.Problem(
        lmm.Shape("interval", length=length, cells=60),
        boundary="neumann" if neumann else {"value": "u0"},
        parameters={name: float(value) for name, value in parameters.items()},
        **equation,
    )
    return Drawn(
        problem,
        [lmm.Search(start=lambda x: u0 + 0 * x[0])] if neumann and u0 else [],
        {"range": tuple(p0 + sp * each for each in bounds), "depth": 0},
        [(CROSSING, p0 + sp * each, u0) for each in exact],
        None,
        su,
        sp * min(exact[exact > 0]),
        False,
    )


def draw(seed):
    return constant_states(seed) if seed % 5 else branch_points_of_a_constant(seed)
