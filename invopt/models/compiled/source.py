"""Writes formulas as the C function that formula.h describes."""

from collections.abc import Sequence

from invopt.models.compiled.scalars import CHOICE, Scalar, ordered, slopes, varying


def c_source(outputs: Sequence[Scalar], inputs: Sequence[Scalar], active_count: int) -> str:
    """Its length is that of the formulas, however many tangents it is to carry."""
    active, places = inputs[:active_count], {node: f"x[{i}]" for i, node in enumerate(inputs)}
    moving = varying(outputs, active)
    moves = set(moving)
    rules = {
        node: [(operand, slope) for operand, slope in slopes(node) if operand in moves]
        for node in moving
        if node.operands and node.code != CHOICE
    }
    needed = ordered([*outputs, *(slope for rule in rules.values() for _, slope in rule)])
    names = {node: f"v{i}" if node.number is None else node.code for i, node in enumerate(needed)}
    tangents = {node: f"d{names[node]}" for node in moving}
    seeds = {node: f"dx[{i}]" for i, node in enumerate(active)}

    def code(node: Scalar) -> str:
        return places.get(node) or node.code.format(*map(names.get, node.operands))

    def values(nodes: Sequence[Scalar]) -> list[str]:
        return [f"double {names[node]} = {code(node)};" for node in nodes if node.number is None]

    def tangent(node: Scalar) -> str:
        if node.code == CHOICE:
            condition, *branches = node.operands
            return CHOICE.format(names[condition], *(tangents.get(b, "ZERO") for b in branches))
        return seeds.get(node) or " + ".join(
            f"{names[slope]} * {tangents[operand]}"
            if slope.number is not None
            else f"times({names[slope]}, {tangents[operand]})"
            for operand, slope in rules[node]
        )

    count = len(ordered(outputs))
    lines = [
        '#include "formula.h"',
        "FORMULA(formula) {",
        *values(needed[:count]),
        *(f"y[{i}] = {names[node]};" for i, node in enumerate(outputs)),
        "if (!groups) return;",
        *values(needed[count:]),
        f"for (; groups--; dx += {len(active)}, dy += {len(outputs)}) {{",
        *(f"Group {tangents[node]} = {tangent(node)};" for node in moving),
        *(f"dy[{i}] = {tangents.get(node, 'ZERO')};" for i, node in enumerate(outputs)),
        "}}",
    ]
    return "\n".join(lines) + "\n"
