"""Joint fits of several experiments, whose objectives add up and whose parameters are shared.

Each experiment stays a `Problem` of its own. `parameters/sharing.py` matches their parameters by
name, and `derivatives/joint.py` adds up their values and derivatives.
"""

import weakref
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

from invopt.derivatives.joint import Joint, Member
from invopt.derivatives.reduced_model import ReducedModel
from invopt.domain.builtin import interval
from invopt.errors import InputError
from invopt.models.model import Model
from invopt.objectives.terms import Constraint, Term
from invopt.parameters.parameter import Parameter
from invopt.problem import Problem, checked_constraints
from invopt.ranks import failing_together

import numpy as np
import ufl
from mpi4py import MPI

type Experiment = Problem | Callable[[MPI.Comm], Problem]


class Experiments(Problem):
    """One problem that fits several experiments at once, each with its own mesh, model and data.

    The objective is the sum of theirs. Parameters with the same name are one unknown, and must
    agree in shape, scale, start and bounds. To change their values, go through `.parameters`.

    Args:
        experiments: A dict by name, or a list. Each is a `Problem`, or a function that takes an
            MPI communicator and makes the problem on it. Such a function must pass the
            communicator to whatever makes a mesh or reads a file.
        regulariser: A term in the parameters alone, which is counted once.
        constraints: Constraints on the parameters alone. Those of the experiments hold too.
        groups: Split the ranks into at most this many groups, which solve their experiments at
            the same time. The experiments must then be given as functions.
        comm: The ranks to use. By default those of the problems, or all.

    Attributes:
        experiments: The problems that this rank works on, by name.

    Example:
        >>> def weighing(reading):
        ...     mass = invopt.Parameter("mass", invopt.interval(1.0, 10).mesh, 1.0)
        ...     return invopt.Problem(None, invopt.tikhonov(mass, reading), [mass])
        >>> both = invopt.Experiments({"first": weighing(2.0), "second": weighing(3.0)})
        >>> round(both.solve().parameters["mass"], 6)
        2.5
    """

    def __init__(
        self,
        experiments: Mapping[str, Experiment] | Sequence[Experiment],
        *,
        regulariser: Term | ufl.Form | None = None,
        constraints: Sequence[Constraint] = (),
        groups: int = 1,
        comm: MPI.Comm | None = None,
    ) -> None:
        given = _by_name(experiments, groups)
        comm = _widest(given) if comm is None else comm
        groups = min(groups, comm.size, len(given))
        group, colour = comm, comm.rank * groups // comm.size
        if groups > 1:
            group = comm.Split(colour)
            weakref.finalize(self, group.Free).atexit = False
        # Consecutive experiments go together, so that the first failure is the one reported.
        names = [name for i, name in enumerate(given) if i * groups // len(given) == colour]
        with failing_together(comm):  # the functions communicate only within their groups
            self.experiments = {name: _made(name, given[name], group) for name in names}
        problems = {Member(k, p.reduced, group.rank == 0): p for k, p in self.experiments.items()}
        self.constraints = checked_constraints(constraints)
        if regulariser is not None or self.constraints:
            shared = _shared_terms(regulariser, self.constraints, self.experiments, comm)
            problems[Member(None, shared.reduced, comm.rank == 0)] = shared
        with failing_together(comm):
            _check_independent(problems)

        joint = Joint(list(problems), comm)
        self.model, self.parameters = None, joint.design.parameters
        self.reduced = joint
        self.weights = np.concatenate(joint.from_all({m: p.weights for m, p in problems.items()}))
        self.limits = []
        listed = joint.from_all({m: (m.name, m.label, p.limits) for m, p in problems.items()})
        for name, label, limits in listed:
            for limit in limits:
                weights = np.zeros(len(self.weights))
                weights[joint.slices[label]] = limit.weights
                title = limit.name if name is None else f"{name}: {limit.name}"
                self.limits.append(replace(limit, name=title, weights=weights))


def _by_name(experiments: Any, groups: Any) -> dict[str, Experiment]:
    if isinstance(experiments, list | tuple):
        experiments = dict(enumerate(experiments, start=1))
    if not isinstance(experiments, Mapping) or not experiments:
        raise InputError("Experiments takes a dict or a list of at least one problem.")
    named = {str(name): experiment for name, experiment in experiments.items()}
    if len(named) < len(experiments):
        raise InputError("Two experiments have the same name. Give each its own.")
    if not isinstance(groups, int | np.integer) or groups < 1:
        raise InputError(f"`groups` counts groups of ranks, so it cannot be {groups!r}.")
    for name, experiment in named.items():
        if not callable(experiment) and (groups > 1 or not isinstance(experiment, Problem)):
            raise InputError(
                f"Experiment '{name}' is a {type(experiment).__name__}. Give a function that makes "
                "a Problem on a communicator or, without `groups`, the Problem itself."
            )
    return named


def _widest(given: Mapping[str, Experiment]) -> MPI.Comm:
    comms = (
        experiment.reduced.design.comm if isinstance(experiment, Problem) else MPI.COMM_WORLD
        for experiment in given.values()
    )
    return max(comms, key=lambda comm: comm.size)


def _made(name: str, experiment: Experiment, group: MPI.Comm) -> Problem:
    try:
        problem = experiment if isinstance(experiment, Problem) else experiment(group)
    except Exception as error:
        error.add_note(f"This happened while experiment '{name}' was being made.")
        raise
    if not isinstance(problem, Problem) or isinstance(problem, Experiments):
        raise InputError(f"Experiment '{name}' must be one Problem, not {type(problem).__name__}.")
    used = problem.reduced.design.comm
    if used.size > 1 and MPI.Comm.Compare(used, group) not in (MPI.IDENT, MPI.CONGRUENT):
        raise InputError(
            f"The mesh of experiment '{name}' is spread over other ranks than those meant for it. "
            "Pass the communicator on, as in read_mesh(path, comm=comm)."
        )
    return problem


def _shared_terms(
    regulariser: Term | ufl.Form | None,
    constraints: Sequence[Constraint],
    experiments: Mapping[str, Problem],
    comm: MPI.Comm,
) -> Problem:
    """A problem in those parameters of the terms whose names an experiment lists."""
    objective = 0 * constraints[0].term if regulariser is None else regulariser
    own = {parameter.name for problem in experiments.values() for parameter in problem.parameters}
    names = set().union(*comm.allgather(own))
    nothing = Model(interval(1, comm.size, comm=comm).mesh)
    read = read_by(Problem(nothing, objective, [], constraints=constraints))
    parameters = [p for p in read if isinstance(p, Parameter) and p.name in names]
    if not parameters:
        raise InputError(
            f"The shared terms hold none of the experiments' parameters, {sorted(names)}. A term "
            "that holds a state belongs in the Problem of that state."
        )
    parameters.sort(key=lambda parameter: parameter.name)
    return Problem(nothing, objective, parameters, constraints=constraints)


def read_by(problem: Problem) -> list[Any]:
    """The functions and constants on which a problem depends."""
    reduced = problem.reduced
    return [v.symbol for v in reduced.graph.used] if isinstance(reduced, ReducedModel) else []


def _check_independent(problems: Mapping[Member, Problem]) -> None:
    """Refuse a parameter or state of one problem that another would treat as a constant."""
    moving = {
        member: {*problem.parameters, *(problem.model.solved_states() if problem.model else ())}
        for member, problem in problems.items()
    }
    owners = {symbol: member for member, symbols in moving.items() for symbol in symbols}
    for member, problem in problems.items():
        for symbol in (owners.keys() & read_by(problem)) - moving[member]:
            remedy = (
                "List it among the parameters there too."
                if isinstance(symbol, Parameter)
                else "A term that holds a state belongs in the Problem of that state."
            )
            raise InputError(
                f"'{symbol.name}' changes with {owners[symbol].label}, but is held fixed in "
                f"{member.label}, so the derivatives would be wrong. {remedy}"
            )
