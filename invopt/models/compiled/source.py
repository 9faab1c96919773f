"""Writes a stage as the C function that formula.h describes.

The products with the sparse matrices are written out beside the formula, so that its inputs and
outputs stay in registers. Tangents are carried forwards through it, a group at a time.
"""

from collections.abc import Sequence
from typing import NamedTuple

from invopt.models.compiled.scalars import CHOICE, Scalar, ordered, slopes, steep, varying


class RowPattern(NamedTuple):
    """What is known at compile time of one row of a matrix, at all points.

    Attributes:
        entries: Its places among the entries of a point. If there are none, a loop finds them.
        is_uniform: It is the same at every point, as for a number, so it is read only once.
    """

    row: int
    entries: range
    is_uniform: bool

    def gathered(self, matrix: str, array: str, *, of_groups: bool = False) -> str:
        """The product of this row with an array."""
        kind, stride = ("_group", "groups") if of_groups else ("", "1")
        terms = (
            f"{matrix}.factor[{e}] * ENTRY({array}, {matrix}, {e}, {stride})" for e in self.entries
        )
        return " + ".join(terms) or f"gather{kind}({matrix}, {self.row}, {array}, {stride})"

    def scattered(self, value: str, array: str, *, of_groups: bool = False) -> str:
        """Adds a multiple of this row of the matrix `write` to an array."""
        kind, stride = ("_group", "groups") if of_groups else ("", "1")
        sums = (
            f"ENTRY({array}, write, {e}, {stride}) += write.factor[{e}] * {value};"
            for e in self.entries
        )
        return " ".join(sums) or f"scatter{kind}(write, {self.row}, {value}, {array}, {stride});"


def c_source(
    outputs: Sequence[Scalar],
    inputs: Sequence[Scalar],
    active_count: int,
    read: Sequence[RowPattern],
    weigh: Sequence[RowPattern],
    write: Sequence[RowPattern],
) -> str:
    """Its length is that of the formulas, however many tangents it is to carry."""
    moving = varying(outputs, inputs[:active_count])
    moves = set(moving)
    # The formula of a derivative, which has weights, holds infinite slopes among its values.
    masked = moves if weigh else steep(outputs)
    rules = {
        node: [(operand, slope) for operand, slope in slopes(node) if operand in moves]
        for node in moving
        if node.operands and node.code != CHOICE
    }
    needed = ordered([*outputs, *(slope for rule in rules.values() for _, slope in rule)])
    names = {node: f"v{i}" if node.number is None else node.code for i, node in enumerate(needed)}
    tangents = {node: f"d{names[node]}" for node in moving}
    rows = dict(zip(inputs, read, strict=True))
    matrices = {node: "first" if row.is_uniform else "read" for node, row in rows.items()}
    uniform = [node for node in needed if matrices.get(node) == "first"]

    def value(node: Scalar) -> str:
        if node in rows:
            return rows[node].gathered(matrices[node], "x")
        return node.code.format(*map(names.get, node.operands))

    def values(nodes: Sequence[Scalar]) -> list[str]:
        return [f"double {names[node]} = {value(node)};" for node in nodes if node.number is None]

    def tangent(node: Scalar) -> str:
        if node in rows:
            return rows[node].gathered(matrices[node], "dx + g", of_groups=True)
        if node.code == CHOICE:
            condition, *branches = node.operands
            return CHOICE.format(names[condition], *(tangents.get(b, "ZERO") for b in branches))
        is_steep = node in masked
        return " + ".join(product(slope, tangents[part], is_steep) for part, slope in rules[node])

    def product(slope: Scalar, tangent: str, is_steep: bool) -> str:
        if is_steep and slope.number is None:
            return f"times({names[slope]}, {tangent})"
        return tangent if slope.number == 1 else f"{names[slope]} * {tangent}"

    count, written = len(ordered(outputs)), list(zip(write, outputs, strict=True))
    lines = [
        '#include "formula.h"',
        "STAGE(stage) {",
        "Map first = *s->read;",
        *values(uniform),
        "for (size_t point = patch * s->points, end = point + s->points; point < end; point++) {",
        "Map read = at(s->read, point), weigh = at(s->weigh, point), write = at(s->write, point);",
        *(f"double w{own.row} = {own.gathered('weigh', 'w')};" for own in weigh),
        f"if ({' && '.join(f'w{own.row} == 0' for own in weigh) or 0}) continue;",
        *values([node for node in needed[:count] if node not in uniform]),
        *(row.scattered(names[y], "y") for row, y in written if y.number != 0),
        "if (!groups) continue;",
        *values([node for node in needed[count:] if node not in uniform]),
        "FOR(g, groups) {",
        *(f"Group {tangents[node]} = {tangent(node)};" for node in moving),
        *(row.scattered(tangents[y], "dy + g", of_groups=True) for row, y in written if y in moves),
        "}}}",
    ]
    return "\n".join(lines) + "\n"
