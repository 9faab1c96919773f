"""What a problem's parameters and terms are called in summaries and reports."""

from typing import Any

from invopt.objectives.misfits import FieldMisfit
from invopt.optimize.result import Abscissa
from invopt.parameters.piecewise import knots_of
from invopt.uncertainty.readings import experiment_prefixes
from invopt.uncertainty.terms import Fit


def units_and_knots(problem: Fit) -> tuple[dict[str, str], dict[str, Abscissa]]:
    """By name, the parameters' units, and the knots of those that are curves. Collective."""
    units, knots = {}, {}
    for one in getattr(problem, "experiments", {"": problem}).values():
        axis_units = units_of_data(one)
        for parameter in one.reduced.design.parameters:
            if parameter.unit:
                units[parameter.name] = parameter.unit
            if found := knots_of(parameter):
                unit = axis_units.get(found.label, "")
                knots[parameter.name] = Abscissa(found.label, found.knots, unit)
    shares = problem.reduced.design.comm.allgather((units, knots))[::-1]
    return (
        {name: unit for own, _ in shares for name, unit in own.items()},
        {name: axis for _, own in shares for name, axis in own.items()},
    )


def units_of_data(problem: Any) -> dict[str, str]:
    """By name, the units of the time and of one model's state, as far as measurements tell."""
    units: dict[str, str] = {}
    state = problem.model.states[0] if problem.model and problem.model.states else None
    name = getattr(state, "name", "")  # "f" is DOLFINx's name for those without one
    for term in problem.reduced.terms:
        if (data := getattr(term, "measurements", None)) is None:
            continue
        if data.time_unit:
            units["time"] = data.time_unit
        if data.unit and getattr(term, "expression", term) is state:
            units["state" if name == "f" else name] = data.unit
    return units


def term_names(problem: Fit) -> list[str]:
    """Such as "misfit of temperature" and "smoothness of k"."""
    reduced = problem.reduced
    pairs = zip(experiment_prefixes(reduced), reduced.terms, strict=True)
    return [prefix + _name_of(term) for prefix, term in pairs]


def _name_of(term: Any) -> str:
    if (data := getattr(term, "measurements", None)) is not None:
        return f"misfit of {data.name}"
    return term.label or (
        "misfit of a field" if isinstance(term, FieldMisfit) else type(term).__name__
    )
