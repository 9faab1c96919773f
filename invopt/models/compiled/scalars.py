"""Formulas of real numbers, and their derivatives. Equal formulas are one object."""

import math
from collections.abc import Callable, Iterable, Sequence
from weakref import WeakValueDictionary

_known: WeakValueDictionary[tuple, "Scalar"] = WeakValueDictionary()


class Scalar:
    """A piece of C, such as `{} + {}` or `x[3]`, applied to other scalars."""

    code: str
    operands: tuple["Scalar", ...]
    number: float | None

    def __new__(cls, code: str, *operands: "Scalar | float") -> "Scalar":
        key = code, tuple(map(scalar, operands))
        if (self := _known.get(key)) is None:
            self = _known[key] = super().__new__(cls)
            (self.code, self.operands), self.number = key, None
        return self

    def __add__(self, other: "Scalar | float") -> "Scalar":
        other = scalar(other)
        if self.number is not None and other.number is not None:
            return scalar(self.number + other.number)
        if 0 in (self.number, other.number):
            return other if self.number == 0 else self
        return 2 * self if other is self else Scalar("{} + {}", self, other)

    def __mul__(self, other: "Scalar | float") -> "Scalar":
        other = scalar(other)
        if self.number is not None and other.number is not None:
            return scalar(self.number * other.number)
        if 0 in (self.number, other.number):
            return ZERO
        if 1 in (self.number, other.number):
            return other if self.number == 1 else self
        if other.number is not None:
            return other * self
        # a * (b * x) rounds just like (a * b) * x, if a or b is a power of two.
        if self.number is not None and other.code == "{} * {}":
            factor, rest = other.operands
            if factor.number is not None and (_is_power_of_two(self) or _is_power_of_two(factor)):
                return (self * factor) * rest
        return Scalar("{} * {}", self, other)

    __radd__, __rmul__ = __add__, __mul__

    def __neg__(self) -> "Scalar":
        return -1 * self

    def __truediv__(self, other: "Scalar") -> "Scalar":
        if other.number and (self.number is not None or _is_power_of_two(other)):
            return (
                self * (1 / other.number)
                if self.number is None
                else scalar(self.number / other.number)
            )
        return Scalar("{} / {}", self, other)

    def __rtruediv__(self, other: float) -> "Scalar":
        return scalar(other) / self

    def __pow__(self, other: "Scalar") -> "Scalar":
        if other.number in (0, 1, 2):
            return (ONE, self, self * self)[int(other.number)]
        return Scalar("pow({}, {})", self, other)


def scalar(value: Scalar | float) -> Scalar:
    if isinstance(value, Scalar):
        return value
    text = repr(float(value)).replace("inf", "INFINITY").replace("nan", "NAN")
    literal = Scalar(f"({text})")
    literal.number = float(value)
    return literal


def _is_power_of_two(value: Scalar) -> bool:
    return value.number is not None and abs(math.frexp(value.number)[0]) == 0.5


ZERO, ONE = scalar(0), scalar(1)
CHOICE = "{} ? {} : {}"


def choice(condition: Scalar, first: Scalar | float, second: Scalar | float) -> Scalar:
    return scalar(first) if first is second else Scalar(CHOICE, condition, first, second)


def less(first: Scalar | float, second: Scalar | float) -> Scalar:
    return Scalar("{} < {}", first, second)


def call(function: str, argument: Scalar) -> Scalar:
    return Scalar(function + "({})", argument)


def _power_slopes(power: Scalar, base: Scalar, exponent: Scalar) -> tuple[Scalar, Scalar]:
    in_base = exponent * base ** (exponent + -1)
    if exponent.number is None:  # 0^0 is constant in its base, though 0^-1 is infinite
        in_base = choice(Scalar("{} != {}", exponent, 0), in_base, 0)
    return in_base, power * call("log", base)


# From a result r and its operands. At a kink these take the same side as UFL does.
_SLOPES: dict[str, Callable[..., Sequence[Scalar]]] = {
    "{} + {}": lambda r, a, b: (ONE, ONE),
    "{} * {}": lambda r, a, b: (b, a),
    "{} / {}": lambda r, a, b: (1 / b, -r * (1 / b)),
    "pow({}, {})": _power_slopes,
    "fabs({})": lambda r, a: [less(0, a) + -less(a, 0)],
    "sqrt({})": lambda r, a: [0.5 / r],
    "exp({})": lambda r, a: [r],
    "log({})": lambda r, a: [1 / a],
    "sin({})": lambda r, a: [call("cos", a)],
    "cos({})": lambda r, a: [-call("sin", a)],
    "tan({})": lambda r, a: [1 + r * r],
    "sinh({})": lambda r, a: [call("cosh", a)],
    "cosh({})": lambda r, a: [call("sinh", a)],
    "tanh({})": lambda r, a: [call("cosh", a) ** scalar(-2)],
    "asin({})": lambda r, a: [1 / call("sqrt", 1 + -a * a)],
    "acos({})": lambda r, a: [-1 / call("sqrt", 1 + -a * a)],
    "atan({})": lambda r, a: [1 / (1 + a * a)],
    "erf({})": lambda r, a: [2 / math.sqrt(math.pi) * call("exp", -a * a)],
}


# Functions that are finite just where their operands are, and those that are steep somewhere.
_PLAIN = {"{} + {}", "{} * {}", CHOICE, "fabs({})", "sqrt({})"}
_ROOTS = {"sqrt({})", "pow({}, {})", "asin({})", "acos({})"}


def slopes(node: Scalar) -> list[tuple[Scalar, Scalar]]:
    """Each operand with the derivative in it. A choice has no such rule."""
    if node.code == "{} * {}" and (base := node.operands[0]) is node.operands[1]:
        return [(base, 2 * base)]
    return list(zip(node.operands, _SLOPES[node.code](node, *node.operands), strict=True))


def ordered(results: Iterable[Scalar]) -> list[Scalar]:
    """All that the results are made of, each after its operands."""
    done: dict[Scalar, None] = {}
    pending = list(results)[::-1]
    while pending:
        if missing := [operand for operand in pending[-1].operands if operand not in done]:
            pending += missing[::-1]
        else:
            done[pending.pop()] = None
    return list(done)


def varying(results: Sequence[Scalar], inputs: Iterable[Scalar]) -> list[Scalar]:
    """The parts through which the inputs move the results, in order. Conditions do not."""
    moves = set(inputs)
    for node in ordered(results):
        if not moves.isdisjoint(_smooth_operands(node)):
            moves.add(node)
    reached = set(results)
    for node in reversed(ordered(results)):
        if node in reached:
            reached.update(_smooth_operands(node))
    return [node for node in ordered(results) if node in moves and node in reached]


def steep(results: Sequence[Scalar]) -> set[Scalar]:
    """The parts whose slopes may be infinite although the results are finite.

    Those are roots and the like, and parts that may be infinite themselves inside a function that
    hides it, as 1 / x in exp(-1 / x).
    """
    nodes, unbounded, hidden = ordered(results), set[Scalar](), set[Scalar]()
    for node in nodes:
        if node.code in _SLOPES.keys() - _PLAIN or not unbounded.isdisjoint(_smooth_operands(node)):
            unbounded.add(node)
    for node in reversed(nodes):
        if node in hidden or node.code not in _PLAIN:
            is_quotient = node.code == "{} / {}" and node not in hidden
            hidden.update(_smooth_operands(node)[is_quotient:])
    return (unbounded & hidden) | {node for node in nodes if node.code in _ROOTS}


def _smooth_operands(node: Scalar) -> Sequence[Scalar]:
    if node.code == CHOICE:
        return node.operands[1:]
    return node.operands if node.code in _SLOPES else ()


def gradient(result: Scalar, inputs: Sequence[Scalar]) -> list[Scalar]:
    """By reverse accumulation. A branch that is not taken adds nothing, even if it holds NaN."""
    nodes = varying([result], inputs)
    # What each use of a node hands back to it, with the condition under which that use counts.
    shares: dict[Scalar, list[tuple[Scalar, Scalar]]] = {node: [] for node in nodes}
    shares[result] = [(ONE, ONE)]
    for node in reversed([node for node in nodes if node.operands]):
        weight, taken = _gathered(shares[node])
        if node.code == CHOICE:
            condition, *branches = node.operands
            sides = condition, Scalar("!{}", condition)
            uses = [(b, weight, _both(taken, s)) for b, s in zip(branches, sides, strict=True)]
        else:
            uses = [(operand, weight * slope, taken) for operand, slope in slopes(node)]
        for operand, share, condition in uses:
            if operand in shares:
                shares[operand].append((share, condition))
    return [_gathered([*shares.get(x, ()), (ZERO, ONE)])[0] for x in inputs]


def _gathered(shares: list[tuple[Scalar, Scalar]]) -> tuple[Scalar, Scalar]:
    """The sum of the shares that count, which is valid under the condition that any does."""
    sums: dict[Scalar, Scalar] = {}
    for share, condition in shares:
        sums[condition] = sums.get(condition, ZERO) + share
    taken, *others = [ONE] if ONE in sums else sums
    for other in others:
        taken = Scalar("{} || {}", taken, other)
    return sum((s if c is taken else choice(c, s, ZERO) for c, s in sums.items()), ZERO), taken


def _both(first: Scalar, second: Scalar) -> Scalar:
    return second if first is ONE else Scalar("{} && {}", first, second)
