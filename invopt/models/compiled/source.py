"""Writes a stage as the C function that formula.h describes.

The products with the sparse matrices are written out beside the formula, so that its inputs and
outputs stay in registers. Tangents are carried forwards through it, a group at a time.
"""

from collections.abc import Sequence
from typing import NamedTuple

from invopt.models.compiled.scalars import CHOICE, Scalar, ordered, slopes, varying


class RowPattern(NamedTuple):
    """What is known at compile time of one row of a matrix, at all points.

    Attributes:
        width: Its number of entries, or zero if that is left to a loop.
        is_uniform: It is the same at every point, as for a number, so it is read only once.
    """

    width: int
    is_uniform: bool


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
    rules = {
        node: [(operand, slope) for operand, slope in slopes(node) if operand in moves]
        for node in moving
        if node.operands and node.code != CHOICE
    }
    needed = ordered([*outputs, *(slope for rule in rules.values() for _, slope in rule)])
    names = {node: f"v{i}" if node.number is None else node.code for i, node in enumerate(needed)}
    tangents = {node: f"d{names[node]}" for node in moving}
    rows = {
        node: f"{'*s->read' if row.is_uniform else 'read'}, {i}, {row.width}"
        for i, (node, row) in enumerate(zip(inputs, read, strict=True))
    }
    varies = {node for node, row in zip(inputs, read, strict=True) if not row.is_uniform}
    uniform = [node for node in needed if node in rows and node not in varies]

    def value(node: Scalar) -> str:
        if node in rows:
            return f"gather({rows[node]}, x, 1)"
        return node.code.format(*map(names.get, node.operands))

    def values(nodes: Sequence[Scalar]) -> list[str]:
        return [f"double {names[node]} = {value(node)};" for node in nodes if node.number is None]

    def tangent(node: Scalar) -> str:
        if node in rows:
            return f"gather_group({rows[node]}, dx + g, groups)"
        if node.code == CHOICE:
            condition, *branches = node.operands
            return CHOICE.format(names[condition], *(tangents.get(b, "ZERO") for b in branches))
        return " + ".join(product(slope, tangents[operand]) for operand, slope in rules[node])

    def product(slope: Scalar, tangent: str) -> str:
        if slope.number is None:
            return f"times({names[slope]}, {tangent})"
        return tangent if slope.number == 1 else f"{names[slope]} * {tangent}"

    count = len(ordered(outputs))
    written = [(f"write, {i}, {write[i].width}", node) for i, node in enumerate(outputs)]
    lines = [
        '#include "formula.h"',
        "STAGE(stage) {",
        *values(uniform),
        "for (size_t point = patch * s->points, end = point + s->points; point < end; point++) {",
        "Map read = at(s->read, point), weigh = at(s->weigh, point), write = at(s->write, point);",
        *(f"double w{i} = gather(weigh, {i}, {row.width}, w, 1);" for i, row in enumerate(weigh)),
        f"if ({' && '.join(f'w{i} == 0' for i in range(len(weigh))) or 0}) continue;",
        *values([node for node in needed[:count] if node not in uniform]),
        *(f"scatter({row}, {names[y]}, y, 1);" for row, y in written if y.number != 0),
        "if (!groups) continue;",
        *values([node for node in needed[count:] if node not in uniform]),
        "FOR(g, groups) {",
        *(f"Group {tangents[node]} = {tangent(node)};" for node in moving),
        *(
            f"scatter_group({row}, {tangents[y]}, dy + g, groups);"
            for row, y in written
            if y in moves
        ),
        "}}}",
    ]
    return "\n".join(lines) + "\n"
