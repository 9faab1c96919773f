"""Seeded directions in which to move the parameters, of their own size and within their bounds."""

from dataclasses import dataclass

from invopt.parameters.design import Design
from invopt.parameters.parameter import Parameter
from invopt.ranks import anywhere, largest

import numpy as np


@dataclass(frozen=True)
class Perturbation:
    """A direction in one parameter, and the two multiples of each step that the bounds allow."""

    name: str
    direction: np.ndarray
    multiples: tuple[int, int]


def perturbations(
    design: Design, rng: np.random.Generator, longest_step: float
) -> list[Perturbation]:
    """One perturbation for each parameter. Near a bound it is one-sided, and points inwards."""
    values, (lower, upper) = design.read(), design.bounds()
    above, below = upper - values, values - lower
    whole = random_direction(design, rng)
    is_near_bound = np.minimum(above, below) <= 2 * longest_step * np.abs(whole)
    whole = np.where(is_near_bound, np.copysign(whole, np.where(above > below, 1, -1)), whole)
    result = []
    for name, part in design.slices.items():
        direction = np.zeros_like(whole)
        direction[part] = whole[part]
        is_one_sided = anywhere(design.comm, np.any(is_near_bound & (direction != 0)))
        result.append(Perturbation(name, direction, (1, 2) if is_one_sided else (1, -1)))
    return result


def random_direction(design: Design, rng: np.random.Generator) -> np.ndarray:
    """No entry is larger than its parameter's typical size, or than the gap between its bounds."""
    lower, upper = design.bounds()
    pattern = design.join([_pattern(parameter, rng) for parameter in design.parameters])
    return pattern * np.minimum(typical_sizes(design), upper - lower)


def typical_sizes(design: Design) -> np.ndarray:
    """Each entry's own size, so that no sign changes, unless that says nothing about it."""
    values, comm = design.read(), design.comm
    sizes = np.abs(values)
    for parameter in design.parameters:
        part = design.slices[parameter.name]
        own, signed = sizes[part], values[part]
        if (peak := largest(comm, own)) == 0:
            own[:] = 1.0
        elif not parameter.is_field:
            own[own == 0] = own[own > 0].min(initial=peak)
        elif anywhere(comm, np.any(signed <= 0)) and anywhere(comm, np.any(signed >= 0)):
            own[:] = peak
    return sizes


def _pattern(parameter: Parameter, rng: np.random.Generator) -> np.ndarray:
    """Values between -1 and 1. A field's follow from the position, and so not from the ranks."""
    space, size = parameter.function_space, parameter.x.array.size
    if not parameter.is_field:
        return rng.uniform(0.3, 1.0, size) * rng.choice([-1, 1], size)
    comm, seed = space.mesh.comm, rng.integers(2**32)
    if space.ufl_element().is_mixed or not space.element.interpolation_ident:
        return np.random.default_rng([seed, comm.rank]).uniform(-0.5, 1.0, size)
    points = space.tabulate_dof_coordinates()
    low = np.min(comm.allgather(points.min(axis=0, initial=np.inf)), axis=0)
    extent = np.max(comm.allgather(points.max(axis=0, initial=-np.inf)), axis=0) - low
    points = (points - low) / (extent.max() or 1.0)
    # Measurements see the mean and the long wave. The short one tells neighbours apart.
    long, short = (
        np.sin(points @ rng.normal(0, k, (3, space.dofmap.bs)) + rng.uniform(0, 7, space.dofmap.bs))
        for k in (4, 400)
    )
    return (0.3 + 0.45 * long + 0.25 * short).ravel()
