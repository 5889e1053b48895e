"""Seeded problems with rough data that depend on one coordinate, so their energies are known.

A linear one has an energy that is a few integrals. A cubic one is solved by shooting.
"""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Chebyshev
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import nwplmm_fenicsx as lmm

MINIMUM = lmm.Search(goal="minimum", seed="0.1")


class Profile(NamedTuple):
    """A function of s, as text with parameters and as code, and where it is not smooth."""

    text: str
    parameters: dict
    at: object
    breaks: tuple = ()


def profile(kind, tag, centre, width, height):
    """It is 1, plus `height` times a step, a layer, a Gaussian bump or a smooth step."""
    text, shape = {
        "step": ("(s > {c})", lambda t: t > 0),
        "layer": ("(abs(s - {c}) < {w})", lambda t: abs(t) < 1),
        "bump": ("exp(-((s - {c}) / {w})^2)", lambda t: np.exp(-t * t)),
        "ramp": ("(1 + tanh((s - {c}) / {w})) / 2", lambda t: (1 + np.tanh(t)) / 2),
    }[kind]
    text = f"1 + h{tag} * " + text.format(c=f"c{tag}", w=f"w{tag}")
    parameters = {f"c{tag}": centre, f"w{tag}": width, f"h{tag}": height}
    steps = np.array([0, 0.25, 0.5, 1, 1.5, 2, 2.5, 3, 4, 6, 10, 20]) * width
    return Profile(
        text,
        {name: float(value) for name, value in parameters.items() if name in text},
        lambda s: 1 + height * shape((s - centre) / width),
        (*(centre - steps), *(centre + steps)) if height else (),
    )


def pieces(low, high, *profiles):
    graded = 0.5 ** np.arange(1, 30) if low == 0 else ()
    inner = (x for each in profiles for x in (*each.breaks, *graded) if low < x < high)
    return list(pairwise(sorted({low, high, *inner})))


def linear_energy(a, f, offset=0.0, radial=0):
    """For -div(a grad u) = f with u = offset at s = ±1, or on the unit sphere of that dimension."""
    load, moments, power = 0.0, np.zeros(3), max(radial - 1, 0)
    nodes, weights = np.polynomial.legendre.leggauss(60)
    for low, high in pieces(0.0 if radial else -1.0, 1.0, a, f):
        source = Chebyshev.interpolate(lambda s: f.at(s) * s**power, 40, domain=[low, high])
        flux, s = source.integ(lbnd=low, k=load), low + (high - low) * (nodes + 1) / 2
        resistance = weights * (high - low) / 2 / (a.at(s) * s**power)
        moments += [resistance @ flux(s) ** k for k in range(3)]
        load = flux(high)
    square = moments[2] - (0 if radial else moments[1] ** 2 / moments[0])
    return (1, 1, 2 * np.pi, 4 * np.pi)[radial] * (-square / 2 - offset * load)


def cubic_energies(a, weight, potential):
    """Those of the positive solutions of -(a u′)′ + (potential - 1) u = weight u³ on (-1, 1)."""

    def shot(flux):
        state = [0.0, flux, 0.0]
        for low, high in pieces(-1.0, 1.0, a, weight, potential):

            def rates(s, y, low=low, high=high):
                s = np.clip(s, low + 1e-15, high - 1e-15)
                cubic = weight.at(s) * y[0] ** 3
                return y[1] / a.at(s), (potential.at(s) - 1) * y[0] - cubic, cubic * y[0] / 4

            path = solve_ivp(rates, (low, high), state, "DOP853", rtol=1e-12, atol=1e-14)
            state = path.y[:, -1]
            if path.y[0].min() < 0 and high < 1:
                return np.array([-1.0, 0, 0])
        return state

    fluxes = np.geomspace(0.05, 300, 14)
    signs = [shot(each)[0] > 0 for each in fluxes]
    changes = np.flatnonzero(np.diff(signs))[:1]
    return [shot(brentq(lambda q: shot(q)[0], *fluxes[k : k + 2], rtol=1e-14))[2] for k in changes]


class Drawn(NamedTuple):
    label: str
    problem: lmm.Problem
    search: lmm.Search
    true: float
    slack: float
    """The error of that value."""
    accuracy: float | None


def draw(seed):
    random = np.random.default_rng(seed)
    dimension = int(random.choice([1, 1, 1, 1, 2, 2, 2, 2, 2, 3]))
    radial, cubic = (
        dimension > 1 and random.random() < 0.35,
        dimension == 1 and random.random() < 0.4,
    )
    degree = int(random.integers(1, (5, 4, 3)[dimension - 1]))
    accuracy = None
    if random.random() < 0.4 and not (radial and dimension == 3):
        accuracy = 10 ** -random.uniform(*((4, 8), (3, 5), (1.5, 2.5))[dimension - 1])

    kind = random.choice(["step", "step", "layer", "bump", "ramp"])

    def rough(tag, is_used, is_diffusion=False):
        centre = random.uniform(0.1 if radial else -0.9, 0.9)
        if random.random() < 0.25:  # a hair from a mesh line
            centre = np.round(4 * centre) / 4 * (abs(centre) < 0.87) + 10 ** random.uniform(-6, -2)
        width = 10 ** random.uniform(-4 + (dimension > 1), -1)
        if not is_used:  # the same text spares a compilation
            return profile(kind, tag, centre, width, 0.0)
        if is_diffusion:
            contrast = 10 ** random.uniform(-2, 2) if not cubic else 10 ** random.uniform(-1, 1)
            return profile(kind, tag, centre, width, contrast - 1)
        strength = 10 ** random.uniform(-1.5, 0.7)
        thin = kind in ("layer", "bump")
        return profile(kind, tag, centre, width, strength / (20 * width if thin else 1))

    which = random.choice(["a", "a", "f", "both", "potential" if cubic else "f"])
    a, f = rough("a", which in ("a", "both"), True), rough("f", which in ("f", "both"))
    potential = rough("v", which == "potential")
    axis = "r" if radial else "xyz"[(dimension - 1) * (random.random() < 0.15)]

    def text(each):
        return each.text.replace("(s ", f"({axis} ")

    cell = {}
    if dimension > 1 and random.random() < 0.25 and not (accuracy and radial):
        cell = {"cell": "quadrilateral" if dimension == 2 else "hexahedron"}
    if radial:
        size = random.uniform(*((0.06, 0.15) if dimension == 2 else (0.2, 0.3)))
        shape = lmm.Shape("disk" if dimension == 2 else "ball", size=size, **cell)
    else:
        cells = int(random.integers(*((24, 200), (12, 36), (6, 11))[dimension - 1]))
        shape = lmm.Shape(("interval", "square", "cube")[dimension - 1], cells=cells, **cell)
    options = {"diffusion": text(a), "degree": degree, "accuracy": accuracy, "max_dofs": 30_000}
    parameters = a.parameters | f.parameters | potential.parameters
    if cubic:
        options |= {"f": f"({text(f)}) * u^3", "potential": f"{text(potential)} - 1"}
        (true,), search = cubic_energies(a, f, potential), lmm.Search()
    else:
        offset = random.choice([0, 0, 1, -1]) * 10 ** random.uniform(-1, 3)
        ends = {"x": ("left", "right"), "y": ("bottom", "top"), "z": ("bottom", "top")}
        ends |= {"y": ("front", "back")} if dimension == 3 else {}
        held = {"value": "offset"}
        boundary = dict.fromkeys(["default"] if radial else ends[axis], held)
        options |= {"f": text(f), "boundary": boundary}
        parameters |= {"offset": float(offset)}
        true, search = linear_energy(a, f, offset, dimension * radial), MINIMUM
        true *= 1 if radial else 2 ** (dimension - 1)
    label = f"{shape} {options} {parameters}"
    problem = lmm.Problem(shape, parameters=parameters, **options)
    return Drawn(label, problem, search, true, abs(true) * (1e-10 if cubic else 1e-13), accuracy)
