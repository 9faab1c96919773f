"""Turns a problem's UFL into operators, and carries derivatives through its derived fields.

A derived field is a function that is computed from others, such as a parameter that is
interpolated from a coarser mesh. The variables and these fields form a small computational graph.
It is built once for a problem, so there is no tape to record at each run.
"""

import zlib
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence
from itertools import compress
from typing import Any, Protocol

from invopt.algebra import symbolic, tables
from invopt.algebra.expressions import as_expression, check_real
from invopt.algebra.form_operator import LinearForm, ScalarForm
from invopt.algebra.operators import Combination, Direction, Duals, Identity, Operator, Variable
from invopt.algebra.point_operator import PointOperator
from invopt.algebra.spaces import holds_numbers, mesh_of, number_space
from invopt.algebra.submeshes import check_within_submeshes, entity_maps
from invopt.domain.entities import check_markers
from invopt.domain.tabulation import Sites
from invopt.errors import InputError
from invopt.ranks import total

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh
from mpi4py import MPI
from ufl.core.expr import Expr

_FEW = 16  # a function of time with at most so many numbers is kept for every step


class Unknown(fem.Function):
    """A function whose values follow the parameters of a problem."""


class DerivedField(Unknown):
    """A function whose values follow from other functions, and perhaps from the time."""

    def operator(self, graph: "Graph") -> Operator:
        """The operator that gives this function's array."""
        raise NotImplementedError

    def made_from(self) -> list[Expr]:
        """The functions and constants that its values follow."""
        return []

    def rate(self, rates: Mapping[Expr, Expr]) -> Expr | None:
        """The derivative with respect to time as UFL, or None if it is zero.

        Args:
            rates: Those of the states that move.
        """
        return None


class Motion(Protocol):
    """A `Shape` as the core sees it: it rewrites UFL on the moved mesh for the unmoved one."""

    mesh: Mesh

    @property
    def displacement(self) -> fem.Function: ...

    def pulled_back[T: (Expr, ufl.Form)](self, symbolic: T) -> T: ...


class Graph:
    """The variables of one problem, and the derived fields that lie between them.

    A variable is a state, the time, a derived field, or an input that belongs to the user. Derived
    fields are listed in `of_states` if they follow a state, in `timed` if they otherwise change
    from step to step, and else in `fixed`.

    Attributes:
        inputs: The parameters, and the other functions and constants that the user may change.
        shared: Where the experiments of one fit leave their factorisations for each other.
    """

    def __init__(
        self,
        mesh: Mesh,
        parameters: Sequence[fem.Function],
        states: Sequence[fem.Function],
        times: np.ndarray | None,
        t: fem.Constant | None,
        motion: Motion | None = None,
    ) -> None:
        self.mesh, self.comm, self.times, self.motion = mesh, mesh.comm, times, motion
        self.stepping = times is not None
        # Even a state of numbers counts, since its integrals are summed over these ranks.
        for function in (*states, *filter(_is_field, parameters)):
            self._check_ranks(function)
        self.states = [Variable(state, active=True, fast=self.stepping) for state in states]
        self.clock = None if t is None else Variable(t, fast=True)
        self.parameters = [Variable(p, active=True) for p in parameters]
        self.used: set[Variable] = set()
        self.fixed: list[tuple[Variable, Operator]] = []
        self.timed: list[tuple[Variable, Operator]] = []
        self.of_states: list[tuple[Variable, Operator]] = []
        self.shared: dict | None = None
        self._last_states = {state: index for index, state in enumerate(self.states)}
        self.inputs = list(self.parameters)
        known = [*self.parameters, *self.states, *([self.clock] if self.clock else [])]
        self._variables = {variable.symbol: variable for variable in known}
        self._bundles: dict[tuple, fem.Function] = {}
        self._is_serial = self.comm.size == 1
        # The values of a few given numbers at each time, which every sweep would work out again.
        self._by_time: dict[Variable, dict[float, np.ndarray]] = {}
        self._watched: list[Callable[[], Any]] = []
        self._checksums: list[int] | None = None
        self._checks: list[tables.RangeCheck] = []

    def variable(self, symbol: Expr) -> Variable:
        """The variable of a function or a constant. It is made at the first call."""
        if symbol not in self._variables:
            if not isinstance(symbol, fem.Function | fem.Constant):
                raise InputError(f"{symbol!r} has no values. Use a fem.Function or fem.Constant.")
            check_real(symbol)
            self._refuse_view(symbol)
            if _is_field(symbol):
                self._check_ranks(symbol)
            if isinstance(symbol, DerivedField):
                self._derive(symbol, symbol.operator(self))
            else:
                self._variables[symbol] = Variable(symbol)
                self.inputs.append(self._variables[symbol])
        self.used.add(self._variables[symbol])
        return self._variables[symbol]

    def inner(self, function: fem.Function) -> Variable:
        """A variable that an operator solves for by itself, such as a mode shape."""
        variable = self.variable(function)
        variable.active, self._last_states[variable] = True, -1  # like a state, but follows none
        return variable

    def form(self, form: ufl.Form) -> LinearForm | ScalarForm:
        """The operator of a form. Checks of the tables in it wait for `take_checks`."""
        for integral in form.integrals():
            check_markers(integral)
        operator = self._form(form)
        excess, limited = tables.excess_of_form(form)
        if limited:
            self._checks.append(tables.RangeCheck(self._form(excess), limited, self.comm))
        return operator

    def linear_form(self, form: ufl.Form) -> LinearForm:
        operator = self.form(form)
        assert isinstance(operator, LinearForm)
        return operator

    def blocks(self, equations: Iterable[ufl.Form]) -> list[tuple[int, LinearForm]]:
        """The operators of each field's equation, with the number of that field.

        An equation has one for each mesh, since DOLFINx takes the measures of only one in a form.
        """
        pieces = defaultdict(list)
        for field, form in enumerate(equations):
            for integral in form.integrals() if isinstance(form, ufl.Form) else ():
                pieces[field, integral.ufl_domain()].append(integral)
        return [(field, self.linear_form(ufl.Form(own))) for (field, _), own in pieces.items()]

    def mesh_for(self, expression: Expr) -> Mesh:
        """The mesh on which an expression is read: that of its states, or else the model's."""
        variables = (self.variable(s) for s in symbolic.inputs(expression) if _is_field(s))
        meshes = [v.symbol.function_space.mesh for v in variables if v in self._last_states]
        return meshes[0] if meshes else self.mesh

    def at_points(self, expression: Any, sites: Sites | None) -> Operator:
        """The operator of an expression at some sites. With None, it must not vary in space."""
        expression = as_expression(expression)
        operator = self._at_points(expression, sites)
        self.check_tables(expression, sites)
        return operator

    def check_tables(self, expression: Expr, sites: Sites | None) -> None:
        """Note that the tables in an expression are read at these sites."""
        excess, limited = tables.excess_at_points(expression)
        if limited:
            operator = self._at_points(as_expression(excess), sites)
            self._checks.append(tables.RangeCheck(operator, limited, self.comm))

    def take_checks(self) -> list[tables.RangeCheck]:
        """The checks of the operators made since the last call, to run whenever those are used."""
        checks, self._checks = self._checks, []
        return checks

    @property
    def only_copies_parameters(self) -> bool:
        return all(isinstance(o, Identity) for variable, o in self.fixed if variable.active)

    def holds_state(self, operator: Operator) -> bool:
        return self.last_state(operator) >= 0

    def last_state(self, operator: Operator) -> int:
        """The place of the last of the states that an operator depends on, or -1."""
        return max((self._last_states.get(v, -1) for v in operator.inputs), default=-1)

    def derived(self) -> list[tuple[Variable, Operator]]:
        """All derived fields, each after those that it is made from."""
        return [*self.fixed, *self.timed, *self.of_states]

    def sources(self, operators: Iterable[Operator]) -> set[Variable]:
        """The variables that some operators read, directly or through derived fields."""
        read = {variable for operator in operators for variable in operator.inputs}
        for variable, operator in reversed(self.derived()):
            read.update(operator.inputs if variable in read else ())
        return read

    def watch(self, arrays: Callable[[], Any]) -> None:
        """Count a change to any of some arrays, such as measured values, as a new problem."""
        self._watched.append(arrays)

    def refresh(self) -> bool:
        """Take up what the user has changed, and say whether there was anything. Collective."""
        checksums = [zlib.crc32(np.ascontiguousarray(a)) for get in self._watched for a in get()]
        flags = [checksums != self._checksums, *map(Variable.was_overwritten, self.inputs)]
        changed = flags if self._is_serial else total(self.comm, np.array(flags, dtype=int))
        self._checksums = checksums
        for variable in compress(self.inputs, changed[1:]):
            # Numbers may belong to a mesh on other ranks, and each rank has them all anyway.
            if not self._is_serial and _is_field(variable.symbol):
                variable.symbol.x.scatter_forward()
            variable.set(variable.storage.copy())
            for table in () if variable.active else self._by_time.values():
                table.clear()
        for variable, operator in self.fixed:
            variable.set(operator.value())
        return any(changed)

    def set_time(self, time: np.ndarray) -> None:
        """Set the time, and bring the derived fields that depend on it up to date."""
        if self.clock is not None:
            self.clock.set(time)
            for variable, operator in self.timed:
                table = self._by_time.get(variable)
                if table is None:
                    variable.set(operator.value())
                    continue
                if (values := table.get(moment := time.item())) is None:
                    values = table[moment] = operator.value()
                variable.set(values)

    def push(self, nodes: list[tuple[Variable, Operator]], direction: Direction) -> None:
        """Extend a direction to some of the derived fields."""
        for variable, operator in nodes:
            if variable.active:
                direction.put(variable, direction.through(operator))

    def new_duals(self) -> Duals:
        """An empty sum for every active variable but the states."""
        derived = (variable for variable, _ in self.derived() if variable.active)
        return dict.fromkeys([*self.parameters, *derived])

    def _form(self, form: ufl.Form) -> LinearForm | ScalarForm:
        kind = LinearForm if form.arguments() else ScalarForm
        form = self._with_numbers_bundled(self._lowered(form))
        form = symbolic.with_fixed_quadrature(form)
        check_within_submeshes(form)
        if self.motion is not None:
            if entity_maps(form):
                raise InputError("A Shape cannot move a model that has fields on a submesh.")
            form = symbolic.lowered(self.motion.pulled_back(form))
        if kind is LinearForm and self.clock is not None:
            form = self._with_signals_hoisted(form)
        inputs = [self.variable(symbol) for symbol in symbolic.inputs(form)]
        return kind(symbolic.with_sides_chosen(form), inputs, stepping=self.stepping)

    def _at_points(self, expression: Expr, sites: Sites | None) -> Operator:
        if sites is None and _is_numbers(expression):
            return Identity(self.variable(expression))
        expression = self._lowered(expression)
        if self.motion is not None:
            expression = symbolic.lowered(self.motion.pulled_back(expression))
        return PointOperator(expression, sites, self.variable)

    def _lowered[T: (Expr, ufl.Form)](self, whole: T) -> T:
        def is_active(part: Expr) -> bool:
            is_moved = self.motion is not None and symbolic.holds_geometry(part)
            return is_moved or any(self.variable(s).active for s in symbolic.inputs(part))

        check_real(whole)
        return symbolic.with_powers_of_zero(symbolic.lowered(whole), is_active)

    def _derive(self, function: fem.Function, operator: Operator) -> None:
        timed = any(variable.fast for variable in operator.inputs)
        variable = Variable(function, active=operator.active, fast=timed)
        self._variables[function] = variable
        if self.holds_state(operator):
            self._last_states[variable] = self.last_state(operator)
            self.of_states.append((variable, operator))
            return
        if timed and not variable.active and _is_numbers(function) and variable.array.size <= _FEW:
            self._by_time[variable] = {}
        (self.timed if timed else self.fixed).append((variable, operator))

    def _refuse_view(self, symbol: Expr) -> None:
        """UFL takes a view for a function of its own, so no derivative would pass through it."""
        if isinstance(symbol, fem.Function):
            moving = (variable.symbol.x for variable in (*self.states, *self.parameters))
            is_alias = any(x._cpp_object is symbol.x._cpp_object for x in moving)
            if is_alias or symbol.function_space.component():
                raise InputError(
                    f"'{symbol}' shares the values of another function, as u.sub(0) and u.split() "
                    "do, which hides it from derivatives. Write u[0] or ufl.split(u)[0] or, for "
                    "fixed values, u.sub(0).collapse()."
                )

    def _check_ranks(self, function: fem.Function) -> None:
        relation = MPI.Comm.Compare(function.function_space.mesh.comm, self.comm)
        if relation not in (MPI.IDENT, MPI.CONGRUENT):
            raise InputError(
                f"The mesh of '{function}' is spread over other ranks than the model's. "
                "Make both with the same communicator."
            )

    def _with_numbers_bundled(self, form: ufl.Form) -> ufl.Form:
        """Gather number parameters in one function, so that one form serves them all.

        This also brings over the numbers that were made on another mesh.
        """
        if form.empty():
            return form
        domain = form.integrals()[0].ufl_domain()
        groups: dict[tuple[bool, bool], list[fem.Function]] = {}
        for symbol in filter(_is_numbers, symbolic.inputs(form)):
            variable = self.variable(symbol)
            is_foreign = symbol.function_space.ufl_domain() != domain
            if variable not in self._last_states and (variable.active or is_foreign):
                groups.setdefault((variable.active, variable.fast), []).append(symbol)
        entries: dict[Expr, Expr] = {}
        for group in groups.values():
            if len(group) > 1 or group[0].function_space.ufl_domain() != domain:
                scalars = iter(self._bundle(domain, group))
                for symbol in group:
                    own = np.array([next(scalars) for _ in symbol.x.array], dtype=object)
                    entries[symbol] = as_expression(own.reshape(symbol.ufl_shape))
        return symbolic.substituted(form, entries)

    def _bundle(self, domain: ufl.Mesh, group: list[fem.Function]) -> fem.Function:
        key = (domain, *group)
        if key not in self._bundles:
            size = sum(symbol.x.array.size for symbol in group)
            self._bundles[key] = fem.Function(number_space(mesh_of(domain), (size,)))
            self._derive(self._bundles[key], Identity(*map(self.variable, group)))
        return self._bundles[key]

    def _with_signals_hoisted(self, form: ufl.Form) -> ufl.Form:
        """Replace factors such as sin(t) by variables, if the form is then linear in the fast ones.

        Their load vectors are then assembled once, and not at every step.
        """
        assert self.clock is not None
        signals = symbolic.signals(form, self.clock.symbol)
        if not signals:
            return form
        mesh = mesh_of(form.integrals()[0].ufl_domain())
        holder = fem.Function(number_space(mesh, (len(signals),)))
        hoisted = ufl.replace(form, {signal: holder[i] for i, signal in enumerate(signals)})
        others = [symbol for symbol in symbolic.inputs(hoisted) if symbol is not holder]
        fast = {holder, *(symbol for symbol in others if self.variable(symbol).fast)}
        if symbolic.degree(hoisted, fast) > 1:
            return form
        self._derive(holder, Combination([(self._at_points(as_expression(signals), None), None)]))
        return hoisted


def _is_numbers(symbol: Expr) -> bool:
    return isinstance(symbol, fem.Function) and holds_numbers(symbol.function_space)


def _is_field(symbol: Expr) -> bool:
    return isinstance(symbol, fem.Function) and not holds_numbers(symbol.function_space)
