"""Random expressions that the tests of this folder share."""

import random

import pytest

FUNCTIONS = "abs sqrt exp log sin cos tan sinh cosh tanh atan sign".split()  # noqa: SIM905


def _expression(choose, depth):
    if depth == 0:
        return choose(["u", "u", "u", "x", "a", "2", "0.5", "3", "1.25e0"])

    def inner():
        return _expression(choose, choose([0, depth - 1, depth - 1]))

    forms = [
        lambda: f"{inner()} {choose('+-*/')} {inner()}",
        lambda: f"{inner()} {choose('+-*/')} {inner()} {choose('+-*/')} {inner()}",
        lambda: f"({inner()}) * ({inner()})",
        lambda: f"-{inner()}",
        lambda: f"({inner()})^{choose(['2', '3', '4', '-1', '-2', '0.5', '1.5', '-0.5', 'a'])}",
        lambda: f"{_expression(choose, 0)}^{inner()}",
        lambda: f"abs(u)^{choose(['0.5', 'a', '2'])} * {choose(['u', 'sign(u)', inner()])}",
        lambda: f"{choose(FUNCTIONS)}({inner()})",
        lambda: f"{choose(['min', 'max'])}({inner()}, {choose(['0', inner()])})",
        lambda: f"(1.0*({inner()} {choose(['<', '<=', '>', '>='])} 0.3217))",
    ]
    return choose(forms)()


@pytest.fixture(scope="session")
def random_expressions():
    """Texts in u, x and a that use every operation, and rely on precedence."""
    choose = random.Random(1).choice
    return [_expression(choose, 1 + index % 3) for index in range(900)]
