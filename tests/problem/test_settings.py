"""The settings convert what users write, and name the cause of each refusal."""

import inspect
import math
from dataclasses import fields, replace

import numpy as np
import pytest

import nwplmm_fenicsx as lmm
from nwplmm_fenicsx.errors import InputError
from nwplmm_fenicsx.problem.search import Search
from nwplmm_fenicsx.problem.settings import Discretization, Equation, SolverSettings


def test_values_are_converted():
    given = {"lambda": "2*pi", "ω": np.float32(2), "n": 3}
    equation = Equation(f="lambda * ω * u^n", parameters=given, boundary={"Left": "Neumann"})
    assert equation.parameters == {"lambda": 2 * math.pi, "ω": 2, "n": 3}
    assert equation.boundary == {"Left": "neumann"}
    solver = SolverSettings("SD_Armijo", "1e-5", symmetry="False", petsc={"-ksp_max_it": 1})
    assert solver == SolverSettings("sd-armijo", 1e-5, symmetry=False, petsc={"ksp_max_it": 1})
    assert Search(support="u1", branch=np.array([-1])) == Search(support=["u1"], branch=[-1.0])


def test_quadrature_follows_the_degree_unless_given():
    assert [replace(Discretization(), degree=p).quadrature for p in (1, 2, 3, 4)] == [4, 8, 12, 14]
    assert Discretization("3", 1.0).quadrature == 1


@pytest.mark.parametrize(
    ("settings", "function"),
    [
        (Equation, lmm.Problem),
        (Discretization, lmm.Problem),
        *[(SolverSettings, verb) for verb in (lmm.solve, lmm.explore, lmm.trace)],
    ],
)
def test_every_key_is_an_argument_in_python(settings, function):
    assert {each.name for each in fields(settings)} <= set(inspect.signature(function).parameters)


def test_python_objects_pass_through():
    method, solution = object(), object()
    assert SolverSettings(method).method is method
    assert Search(support=solution, seed=np.sin).support == (solution,)
    assert Search(start=solution).start is solution


@pytest.mark.parametrize("name", ["<b>x</b>", "=1+1", "../x", "Lösung 1", "n" * 200])
def test_any_printable_name_is_kept(name):
    assert Search(name).name == name


@pytest.mark.parametrize(
    ("settings", "arguments", "message"),
    [
        (Equation, {}, "needs f"),
        (Equation, {"f": "u^3", "F": "u^4/4"}, "both f and F"),
        (Equation, {"F": "u^4", "potential": "u"}, "potential: u cannot be used"),
        (Equation, {"f": "u^3", "boundary": "newman"}, "nearest is 'neumann'"),
        (Equation, {"f": "u^3", "boundary": {"left": 0}}, "boundary.left must be one of"),
        (Equation, {"f": "u^3", "boundary": {}}, "is empty"),
        *[(Equation, {"f": "u", "parameters": {n: 1}}, "rename") for n in ("r", "pi", "exp", "Or")],
        *[(Equation, {"f": "u", "parameters": {n: 1}}, "letter") for n in ("a b", "a·b", "2a")],
        *[
            (Equation, {"f": "u", "parameters": {"a": value}}, "parameters.a")
            for value in (math.inf, math.nan, True, "true", "0,5", "x", [1], 1j)
        ],
        (Equation, {"f": "u", "boundary": {"value": 1, "default": "neumann"}}, "two conditions"),
        (Equation, {"f": "u", "boundary": {"left": {}}}, "either a value or a flux"),
        (Equation, {"f": "u", "parameters": {"a": {}}}, "name a region"),
        (Discretization, {"accuracy": 1}, "a relative error"),
        (Discretization, {"degree": None}, "must be a number"),
        (SolverSettings, {"petsc": {"a b": 1}}, "an option such as"),
        (Search, {"goal": "minimum", "index": 1}, "a minimum has the index 0"),
        (Search, {"support": "a", "index": 1}, "both a support and index"),
        (Search, {"support": "a", "goal": "minimum"}, "both a support and goal"),
        (Discretization, {"degree": 5}, "from 1 to 4"),
        (Discretization, {"degree": 1.5}, "whole number"),
        (Discretization, {"quadrature_degree": 0}, "from 1 to 30"),
        (SolverSettings, {"method": "lbgfs"}, "nearest is 'lbfgs'"),
        (SolverSettings, {"tolerance": 0}, "must be positive"),
        (SolverSettings, {"residual_tolerance": -1}, "must be positive"),
        (SolverSettings, {"max_iterations": 0}, "whole number"),
        (SolverSettings, {"symmetry": "maybe"}, "true or false"),
        (SolverSettings, {"petsc": "-ksp_view"}, "must be a table"),
        (SolverSettings, {"petsc": {"ksp_rtol": [1]}}, "ksp_rtol must be"),
        *[(Search, {"name": name}, "printable") for name in ("", " ", "a\nb", "n" * 201)],
        (Search, {"name": 1}, "in quotes"),
        (Search, {"negative": "x < 0", "seed": "x"}, "both negative and seed"),
        (Search, {"seed": 0, "start": "u1"}, "both seed and start"),
        (Search, {"positive": 1}, "a condition"),
        (Search, {"support": [1]}, "name of a solution"),
        (Search, {"support": ["a", "b"], "branch": [1]}, "2, not 1"),
    ],
)
def test_bad_settings_name_the_cause(settings, arguments, message):
    with pytest.raises(InputError, match=message):
        settings(**arguments)
