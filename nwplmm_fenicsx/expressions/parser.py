"""Parses the text of an expression into a tree. Nothing in the text is ever executed."""

import math
import numbers
import re
import sys
from collections.abc import Callable, Collection
from functools import partial
from typing import NamedTuple

from nwplmm_fenicsx.errors import InputError, unknown
from nwplmm_fenicsx.expressions.algebra import add, apply, divide, multiply, negate, power, subtract
from nwplmm_fenicsx.expressions.functions import FUNCTIONS
from nwplmm_fenicsx.expressions.tokens import KEYWORDS, VARIABLES, Token, error_at, tokenize
from nwplmm_fenicsx.expressions.tree import ONE, ZERO, Node, name, number, pairwise, walk

# These limits keep every later stage within the stack and the memory.
MAX_LENGTH = 50_000
MAX_NESTING = 40
MAX_FACTORS = 200

# The comparisons of one chain, such as 0 < x <= 1, must have the same direction.
_DIRECTIONS = {"<": "up", "<=": "up", ">": "down", ">=": "down", "==": "level", "!=": "none"}
_SPELLINGS = {"ln": "log(...)", "pow": "a^b", "e": "exp(...)", "arctan": "atan(...)"}
_OUT_OF_RANGE = "is undefined, or beyond the limit of 1.8e308"


def parse(
    source: str | float | bool, names: Collection[str], *, key: str, condition: bool = False
) -> Node:
    """Parse an expression in `names` and pi, or raise an `InputError` that calls it `key`.

    With `condition`, the expression must be true or false, which its tree gives as 1 or 0.
    """
    if not isinstance(source, str | numbers.Real):
        raise InputError(f"{key} must be an expression in quotes or a number, not {source!r:.80}")
    if not isinstance(source, str):
        if not abs(source) <= sys.float_info.max:
            raise InputError(f"{key}: the number {_OUT_OF_RANGE}")
        source = str(source) if isinstance(source, bool) else repr(float(source))
    if not source.strip():
        raise InputError(f"{key} is empty; give it a value, or leave it out")
    if len(source) > MAX_LENGTH:
        raise InputError(f"{key} has {len(source):,} characters; the limit is {MAX_LENGTH:,}")
    parser = _Parser(source, names, key)
    phrase = parser.disjunction()
    if parser.next.kind != "end":
        raise parser.unexpected("an operator")
    return parser.as_condition(phrase) if condition else phrase.node


class _Phrase(NamedTuple):
    """A parsed part of the text, with its first token for messages."""

    node: Node
    start: Token
    is_condition: bool = False


class _Parser:
    """A recursive-descent parser, with a method for each level of precedence, the loosest first."""

    def __init__(self, source: str, names: Collection[str], key: str) -> None:
        self.source, self.names, self.key = source, names, key
        self.unread = tokenize(source, key)[::-1]
        self.previous = self.unread[-1]
        self.nesting = 0

    def disjunction(self) -> _Phrase:
        return self.joined("or", self.conjunction, "max")

    def conjunction(self) -> _Phrase:
        return self.joined("and", self.negation, "min")

    def joined(self, word: str, operand: Callable[[], _Phrase], operation: str) -> _Phrase:
        """Read operands that are joined by the word `and` or `or`."""
        phrases = [operand()]
        while self.take(word):
            phrases.append(operand())
        if len(phrases) == 1:
            return phrases[0]
        conditions = [self.as_condition(phrase) for phrase in phrases]
        return _Phrase(pairwise(partial(apply, operation), conditions), phrases[0].start, True)

    def negation(self) -> _Phrase:
        """Read a comparison with any number of `not` before it."""
        start, count = self.next, 0
        while self.take("not"):
            count += 1
        phrase = self.comparison()
        if count == 0:
            return phrase
        node = self.as_condition(phrase)
        return _Phrase(subtract(ONE, node) if count % 2 else node, start, True)

    def comparison(self) -> _Phrase:
        """Read a sum, or a chain of comparisons such as 0 < x <= 1."""
        first = self.sum()
        left, links, directions = first.node, list[Node](), set[str]()
        while relation := self.take(*_DIRECTIONS):
            directions.add(_DIRECTIONS[relation])
            if links and (len(directions) > 1 or relation == "!="):
                raise self.error(self.previous, "this chain is ambiguous; split it with 'and'")
            right = self.sum().node
            sides = (right, left) if ">" in relation else (left, right)
            links.append(apply(relation.replace(">", "<"), *sides))
            left = right
        if not links:
            return first
        return _Phrase(pairwise(partial(apply, "min"), links), first.start, True)

    def sum(self) -> _Phrase:
        first = self.product()
        terms = [first.node]
        while sign := self.take("+", "-"):
            term = self.product().node
            terms.append(negate(term) if sign == "-" else term)
        return self.finite(add(*terms), first.start) if len(terms) > 1 else first

    def product(self) -> _Phrase:
        first = self.signed()
        above, below = [first.node], list[Node]()
        while operator := self.take("*", "/"):
            if len(above) + len(below) == MAX_FACTORS:
                raise self.error(self.previous, f"too many factors; the limit is {MAX_FACTORS}")
            (above if operator == "*" else below).append(self.signed().node)
        if len(above) + len(below) == 1:
            return first
        denominator = self.finite(multiply(*below), first.start).node
        return self.finite(divide(multiply(*above), denominator), first.start)

    def signed(self) -> _Phrase:
        """Read a power with any number of signs before it."""
        # Every bracket, call and exponent passes through here.
        if self.nesting > MAX_NESTING:
            raise self.error(self.next, f"nested too deeply; the limit is {MAX_NESTING} levels")
        start, signs = self.next, []
        while sign := self.take("+", "-"):
            signs.append(sign)
        self.nesting += 1
        phrase = self.power()
        self.nesting -= 1
        if not signs:
            return phrase
        return _Phrase(negate(phrase.node) if signs.count("-") % 2 else phrase.node, start)

    def power(self) -> _Phrase:
        base = self.atom()
        if self.take("^"):
            return self.finite(power(base.node, self.signed().node), base.start)
        if self.next.kind == "superscript":
            return self.finite(power(base.node, self.literal().node), base.start)
        return base

    def atom(self) -> _Phrase:
        """Read a number, a name, a function call or an expression in brackets."""
        token = self.next
        if token.kind == "number":
            return self.literal()
        if self.take("("):
            inner = self.disjunction()
            self.expect(")", "')' or an operator")
            return inner._replace(start=token)
        if word := self.take("true", "false"):
            return _Phrase(ONE if word == "true" else ZERO, token, True)
        if token.kind != "name" or token.text.lower() in KEYWORDS:
            raise self.error(token, "expected a number, a name or '(' here")
        self.advance()
        if token.text in FUNCTIONS:
            return self.call(token)
        if token.text != "pi" and token.text not in self.names:
            raise self.unknown_name(token)
        return _Phrase(number(math.pi) if token.text == "pi" else name(token.text), token)

    def literal(self) -> _Phrase:
        token = self.advance()
        if float(token.text) == 0 and re.match(r"[0.]*[1-9]", token.text):
            raise self.error(token, "this number is below the limit of 5e-324")
        return self.finite(number(float(token.text)), token)

    def call(self, function: Token) -> _Phrase:
        """Read the arguments of a function whose name has just been read."""
        two = function.text in ("min", "max")
        usage = f"as in {function.text}({'u, 0' if two else 'u'})"
        if not self.take("("):
            raise self.error(self.next, f"expected '(' here, {usage}")
        arguments = [self.disjunction().node]
        if two:
            self.expect(",", f"a second argument, {usage},")
            arguments.append(self.disjunction().node)
        self.expect(")", f"')', {usage},")
        if function.text == "sqrt":
            return self.finite(power(arguments[0], number(0.5)), function)
        return self.finite(apply(function.text, *arguments), function)

    @property
    def next(self) -> Token:
        return self.unread[-1]

    def advance(self) -> Token:
        self.previous = self.unread.pop()
        return self.previous

    def take(self, *texts: str) -> str | None:
        """Read and return the next token if it is one of these texts."""
        return self.advance().text.lower() if self.next.text.lower() in texts else None

    def expect(self, text: str, wanted: str) -> None:
        if not self.take(text):
            raise self.unexpected(wanted)

    def as_condition(self, phrase: _Phrase) -> Node:
        if not phrase.is_condition:
            advice = "write a comparison such as x > 0, or true; join several by 'and' or 'or'"
            raise self.error(phrase.start, f"this is a number, but a condition is needed; {advice}")
        return phrase.node

    def finite(self, node: Node, start: Token) -> _Phrase:
        """Make a phrase of a node, unless a number in it has overflowed or is undefined."""
        if not all(math.isfinite(part.value or 0) for part in walk(node)):
            raise self.error(start, f"the value of what begins here {_OUT_OF_RANGE}")
        return _Phrase(node, start)

    def unexpected(self, wanted: str) -> InputError:
        """Return the error for a token that cannot follow a complete operand."""
        before, token = self.previous, self.next
        if token.text == "," and before.kind == self.unread[-2].kind == "number":
            meant = f"{before.text}.{self.unread[-2].text}"
            return self.error(token, f"a comma cannot stand here; as a decimal, write {meant:.80}")
        if token.kind in ("name", "number") or token.text == "(":
            product = f"{before.text:.40} * {token.text:.40}"
            return self.error(token, f"an operator is missing; for a product write {product}")
        if token.text == ")" and self.nesting == 0:
            return self.error(token, "this ')' closes nothing")
        return self.error(token, f"expected {wanted} here")

    def unknown_name(self, token: Token) -> InputError:
        valid = [*self.names, "pi"]
        if token.text in VARIABLES:
            listed = ", ".join(valid[:30])
            return self.error(token, f"{token.text} cannot be used here (valid: {listed})")
        if token.text in _SPELLINGS:
            return self.error(token, f"unknown name {token.text!r}; write {_SPELLINGS[token.text]}")
        if self.next.text == "(":
            return self.error(token, str(unknown("function", token.text, FUNCTIONS)))
        return self.error(token, str(unknown("name", token.text, valid)))

    def error(self, token: Token, message: str) -> InputError:
        return error_at(self.source, token.position, f"{self.key}: {message}")
