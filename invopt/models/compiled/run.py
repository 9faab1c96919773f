"""Steps a small model in compiled code, where Python would cost far more than the arithmetic.

All unknowns of a step form one banded system. Dirichlet conditions are equations of it, so the
sweeps in sweeps.c need no case for them.
"""

from collections.abc import Callable, Sequence
from ctypes import c_long
from dataclasses import dataclass
from typing import Any

from invopt.algebra.components import Components
from invopt.algebra.linear_map import placement
from invopt.algebra.operators import Identity
from invopt.algebra.tables import RangeCheck
from invopt.errors import SolveError
from invopt.models.compiled import library
from invopt.models.compiled.library import pointer
from invopt.models.compiled.restating import Pointwise, of_forms, pointwise, variables_of
from invopt.models.compiled.rows import Rows
from invopt.models.compiled.stage import Program, from_entries, lanes_for
from invopt.models.compiled.system import System
from invopt.models.compiled.translation import UnsuitableError
from invopt.models.link import Link
from invopt.models.progress import in_stretches
from invopt.models.stepper import Stepper

import numpy as np
from scipy import sparse

_MOST_UNKNOWNS = 2_000  # no larger model passes the next test, so it is not even restated
# Beyond these, Python's share of a step is small, and sparse solvers and FFCx's kernels do better.
# A step with a constant matrix is only a few products there, and any other is far dearer.
_MOST_SECONDS = {"constant matrix": 5e-5, "other": 6e-4}
_SECONDS_PER_OPERATION = 4e-10

type Used = tuple[Pointwise, np.ndarray]


@dataclass
class Solution:
    """The rows of a run, and the factors that have been made at them."""

    rows: np.ndarray
    store: tuple[int, Any, Any]


class CompiledRun:
    """A small model, restated for sweeps.c. Raises `UnsuitableError` if it needs the plain route.

    Args:
        outputs: Further operators that will be evaluated on the rows.
        checks: Further checks, each with the steps at which it counts.
        memory: The bytes that a solution may take. A model that needs more is unsuitable.
    """

    def __init__(
        self,
        stepper: Stepper,
        memory: float,
        outputs: Sequence[Pointwise] = (),
        checks: Sequence[tuple[RangeCheck, np.ndarray]] = (),
    ) -> None:
        check_suitable(stepper)
        self.stepper, self.link = stepper, stepper.links[0]
        self.solves = np.array([rule.gain is not None for rule in self.link.rules])
        equations = self._equations()
        checks = [*((check, self.solves) for check in self.link.checks), *checks]
        excesses = [pointwise(check.excess) for check, _ in checks]
        parts = [*(part for part, _ in equations), *outputs, *(p for own in excesses for p in own)]
        self.rows = Rows(stepper.graph, stepper.times, variables_of(parts))
        self._checks = [
            (check, self.program(own, used))
            for (check, used), own in zip(checks, excesses, strict=True)
            if own
        ]
        self._arrange(equations)
        self._scheme = self._described_scheme()
        spare = memory - 8 * stepper.count * self.rows.width
        if spare < 0 or self.seconds > _MOST_SECONDS[self._kind]:
            raise UnsuitableError
        self._stored = int(
            min(self._matrices, max(spare / 2 / (8 * self.system.factors_length), 1))
        )
        self.spare = spare - 8 * self._stored * self.system.factors_length

    def program(self, parts: Sequence[Pointwise], used: np.ndarray) -> Program:
        stages = [part.stage(self.rows, used) for part in parts]
        return Program(stages, parts[0].write.shape[1], self.rows.active)

    def forward(self) -> Solution:
        stepper, table, rows = self.stepper, self.rows, self.rows.given()
        stepper.graph.set_time(stepper.times[0])
        initial = table.flat(self.link.start())
        storage = np.empty(self._stored * self.system.factors_length)
        store = self._stored, pointer(np.full(self._stored, -1, np.intc)), pointer(storage)

        def by_plain_route(step: int) -> None:
            """For a step that fails in C. Python tries harder, and explains a failure."""
            self._check(rows[:step])
            state = stepper.advance(step, table.state(rows[step - 1]) if step else None)
            rows[step, : table.states] = table.flat(state)

        self._sweep("forward", "forward", by_plain_route, *store, pointer(initial), pointer(rows))
        self._check(rows)
        return Solution(rows, store)

    def solve_tangents(
        self, run: Solution, initial: np.ndarray, sources: np.ndarray | None, tangents: np.ndarray
    ) -> None:
        """Fill in the states of a block of tangents."""
        given = *run.store, pointer(run.rows), tangents.shape[2] // library.GROUP, pointer(initial)
        added = None if sources is None else pointer(sources)
        self._sweep("tangent", "tangent", self._refuse, *given, added, pointer(tangents))

    def solve_adjoint(self, name: str, run: Solution, sums: np.ndarray) -> tuple[np.ndarray, ...]:
        """Add to the objective's sources, and give the multipliers and the start's weight."""
        results = np.zeros((len(sums), self.system.size)), np.zeros(self.rows.states)
        given = self.residual.gradient.struct, *run.store
        self._sweep(
            name, "adjoint", self._refuse, *given, *map(pointer, (run.rows, sums, *results))
        )
        return results

    def _sweep(
        self, name: str, kernel: str, on_failure: Callable[[int], None], *given: Any
    ) -> None:
        work, count, macros = (c_long * 2)(), self.stepper.count, self.system.macros
        sweep = getattr(library.kernels("sweeps.c", macros, is_light=bool(macros)), kernel)
        for first, last in in_stretches(name, count, self.seconds):
            if kernel == "adjoint":
                first, last = count - last, count - first
            while (
                step := sweep(first, last, self.residual.struct, self._scheme, *given, work)
            ) >= 0:
                on_failure(step)
                first = step + 1
        self.stepper.counts.factorisations += work[0]
        self.stepper.counts.linear_solves += work[1]

    def _refuse(self, step: int) -> None:
        cause = (
            "the model's matrix is singular or not finite, so the solution has no derivative there."
        )
        raise self.stepper.at_step(step, SolveError(cause))

    def _check(self, rows: np.ndarray) -> None:
        for check, program in self._checks:
            excess = program.values(rows)
            for step in np.flatnonzero((excess > 0).any(axis=1))[:1]:
                try:
                    check(excess[step])
                except SolveError as error:
                    raise self.stepper.at_step(step, error) from None

    def _equations(self) -> list[Used]:
        """The residual on the free unknowns, and state minus value on the held ones."""
        link, layout = self.link, self.link.layout
        collect = from_entries(np.ones(1), layout.numbers[:, None], layout.owned).T
        self._is_held = np.isin(np.arange(layout.owned), layout.numbers[link.held])
        own = np.isin(np.arange(layout.size), np.arange(layout.size)[layout.entries][self._is_held])
        on_free = sparse.diags_array(1.0 * ~self._is_held) @ collect
        on_held = collect @ sparse.diags_array(1.0 * own)
        forces = of_forms(link.blocks, layout.parts) + (
            pointwise(layout.joined(link.loads)) if link.loads else []
        )
        equations = [(part.then(on_free), self.solves) for part in forces]
        for prescribed, values in link.boundary.items():
            used = self.solves & [rule.prescribed == prescribed for rule in link.rules]
            states = pointwise(Identity(*(link.states[index] for index in prescribed)))
            equations += [(_only_written(part.then(on_held)), used) for part in states]
            equations += [(part.then(-on_held), used) for part in pointwise(values)]
        return equations

    def _arrange(self, equations: list[Used]) -> None:
        """Order the unknowns for a narrow band."""
        link, layout, rows = self.link, self.link.layout, self.rows
        levels = len(link.states) // link.model.width
        unknowns = np.tile(layout.numbers, levels)
        states = np.repeat(np.arange(len(link.states)), [y.array.size for y in link.states])
        pattern: Any = sum(self._coupling(part) for part, _ in equations)
        order = np.arange(layout.owned)
        if pattern.nnz < layout.owned**2 and len(link.model.mesh.geometry.x) > 2:
            from scipy.sparse.csgraph import reverse_cuthill_mckee

            order = reverse_cuthill_mckee(sparse.csr_array(pattern))
        place = np.argsort(order)
        described = place[unknowns], states, Components(layout).labels[order], self._is_held[order]
        self.system = System(
            pattern[order][:, order], *described, active=rows.active, height=len(order)
        )
        renumber = placement(place, len(order)).matrix
        stages = [part.then(renumber).stage(rows, used) for part, used in equations]
        self.residual = Program(stages, len(order), rows.active)

    def _coupling(self, part: Pointwise) -> sparse.csr_array:
        """Which equations share a point with which unknowns."""
        link, layout = self.link, self.link.layout
        reads = sparse.csr_array((part.points, layout.owned))
        for variable, matrix in part.reads.values():
            if variable in link.states:
                own = layout.parts[link.states.index(variable) % link.model.width]
                reads += abs(matrix) @ from_entries(
                    np.ones(1), layout.numbers[own, None], layout.owned
                )
        outputs = np.arange(part.write.shape[0]).reshape(part.points, len(part.outputs))
        writes = from_entries(np.ones(1), outputs, outputs.size) @ abs(part.write)
        return sparse.csr_array(writes.T @ reads, dtype=bool)

    def _described_scheme(self) -> Any:
        link, count = self.link, len(self.link.states)
        distinct = {rule: index for index, rule in enumerate(dict.fromkeys(link.rules))}
        carry, gain = np.zeros((len(distinct), count, count)), np.zeros((len(distinct), count))
        for rule, index in distinct.items():
            gain[index] = rule.gain or 0.0
            for row, column, value in rule.carry:
                carry[index, row, column] = value
        kinds = {rule.moves for rule in distinct}
        verdicts = {pattern: _linearity(link, pattern) for pattern in kinds}
        is_linear, is_constant = np.array([verdicts[rule.moves] for rule in link.rules]).T
        chosen = [distinct[rule] for rule in link.rules]
        is_new = self.solves & np.append(
            True, ~is_constant[1:] | np.diff(gain[chosen], axis=0).any(axis=1)
        )
        self._matrices = int(is_new.sum())
        self._kind = "constant matrix" if 2 * self._matrices < len(chosen) else "other"
        system, operations = self.system, sum(stage.operations() for stage in self.residual.stages)
        if self._kind == "other":
            operations *= 1 + 2 * lanes_for(system.colours) // library.GROUP
            operations += system.size * system.band**2 // 2
        self.seconds = _SECONDS_PER_OPERATION * (operations + 6 * system.size * system.band)
        starts = [0, *(self.rows.of[y].stop for y in link.states)]
        matrices = np.where(self.solves, np.cumsum(is_new) - 1, -1)
        lists = starts, [rule.solved for rule in link.rules], matrices
        numbers = np.array(link.graph.times, float), carry[chosen], gain[chosen]
        arrays = [*(np.array(own, np.intc) for own in lists), is_linear.copy(), *numbers]
        return library.structure(
            [count, link.model.width, self.rows.width], [system.struct, *arrays]
        )


def check_suitable(stepper: Stepper) -> None:
    """Whatever can be told without restating the model."""
    graph, links = stepper.graph, stepper.links
    if not graph.stepping or graph.comm.size > 1 or len(links) != 1 or graph.of_states:
        raise UnsuitableError
    has_own_solver = links[0].options or links[0].model.tangent != "symbolic"
    if has_own_solver or links[0].layout.size > _MOST_UNKNOWNS:
        raise UnsuitableError


def _linearity(link: Link, pattern: tuple[bool, ...]) -> tuple[bool, bool]:
    """Whether a kind of step is linear, and whether its matrix is also the same at all steps."""
    moving = [y for y, moves in zip(link.states, pattern, strict=False) if moves]
    if link.residual.degree_in(moving) > 1:
        return False, False
    return True, not any(v.fast for _, form in link.blocks for v in form.read_by_jacobian(moving))


def _only_written(part: Pointwise) -> Pointwise:
    """A part with one output, without the points that add to nothing."""
    kept = np.flatnonzero(abs(part.write).sum(axis=1))
    reads = {name: (variable, matrix[kept]) for name, (variable, matrix) in part.reads.items()}
    return Pointwise(part.outputs, reads, part.write[kept], len(kept))
