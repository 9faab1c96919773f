"""Measured and simulated values of every kind of misfit, and their derivatives."""

from collections.abc import Callable, Sequence
from copy import copy
from dataclasses import dataclass, replace
from typing import Any

from invopt.derivatives.reduced import Reduced
from invopt.derivatives.reduced_model import ReducedModel
from invopt.errors import InputError
from invopt.objectives.misfits import FieldMisfit
from invopt.objectives.observer import Comparison
from invopt.uncertainty.terms import huber_of

import numpy as np
from dolfinx.mesh import Mesh
from mpi4py import MPI


@dataclass(frozen=True)
class Readings:
    """One misfit, alike on all ranks.

    Attributes:
        huber: The threshold of a robust loss, or infinity.
        mesh_box: The lowest and the highest coordinates of the mesh, where they are known.
        at_start: The simulated values at the start of the solve, where they are known.
    """

    comparison: Comparison
    huber: float = np.inf
    mesh_box: np.ndarray | None = None
    at_start: np.ndarray | None = None


def readings_of(reduced: Reduced, weights: np.ndarray) -> list[Readings]:
    """Those of each misfit with a positive weight, at the parameters' present values. Collective.

    This takes no solve if the objective has been evaluated there.
    """
    found = per_term(reduced, _of_one_model)
    return [
        replace(own, comparison=_kept(own.comparison, prefix))
        for own, weight, prefix in zip(found, weights, experiment_prefixes(reduced), strict=True)
        if own and weight > 0
    ]


def _kept(comparison: Comparison, prefix: str) -> Comparison:
    """With copies of what the user may change afterwards."""
    measured, sigma = copy(comparison.measured), copy(comparison.sigma)
    return replace(comparison, name=prefix + comparison.name, measured=measured, sigma=sigma)


def experiment_prefixes(reduced: Reduced) -> list[str]:
    """For each term, "hot: " if it belongs to the experiment "hot", and otherwise nothing."""
    prefixes = [""] * len(reduced.terms)
    for label, part in getattr(reduced, "slices", {}).items():
        if (name := label.removeprefix("experiment '")) != label:
            prefixes[part] = [f"{name[:-1]}: "] * (part.stop - part.start)
    return prefixes


def per_term(reduced: Reduced, work: Callable[[ReducedModel], Sequence[Any]]) -> list[Any]:
    """Join what each model says of each of its terms. Collective."""

    def as_row(model: ReducedModel, _: object) -> np.ndarray:
        return np.fromiter(work(model), dtype=object)[None]

    return reduced.by_term([], as_row)[0].tolist()


def surveys(reduced: Reduced) -> list[Comparison | None]:
    """For each term that is a misfit of any kind, its measured and simulated values. Collective."""
    return per_term(reduced, _surveyed)


def _surveyed(model: ReducedModel) -> list[Comparison | None]:
    has_misfit = any(observer.compare or observer.survey for observer in model.observers)
    return model.surveys() if has_misfit else [None] * len(model.terms)


def _of_one_model(model: ReducedModel) -> list[Readings | None]:
    box = _box(model.graph.mesh)
    return [
        Readings(found, huber_of(term), None if isinstance(term, FieldMisfit) else box)
        if found
        else None
        for term, found in zip(model.terms, _surveyed(model), strict=True)
    ]


def _box(mesh: Mesh) -> np.ndarray:
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    ends = np.array([-x.min(axis=0, initial=np.inf), x.max(axis=0, initial=-np.inf)])
    mesh.comm.Allreduce(MPI.IN_PLACE, ends, op=MPI.MAX)
    return ends * [[-1], [1]]


def jacobian(reduced: Reduced) -> np.ndarray:
    """What `Problem.jacobian` returns, by the fewer of tangent and adjoint sweeps."""
    if any(isinstance(term, FieldMisfit) for term in reduced.terms):
        raise InputError(
            "A FieldMisfit has no rows of measurements, so it has no Jacobian. Give the points "
            "that you need to a PointMisfit."
        )
    design, found = reduced.design, surveys(reduced)
    sizes = {index: one.measured.size for index, one in enumerate(found) if one}
    if not sizes:
        raise InputError("The problem holds no misfit, so it has no readings to differentiate.")
    count = sum(sizes.values())
    if not design.size:
        return np.zeros((count, 0))
    if design.size <= count or not all(per_term(reduced, _can_pull)[index] for index in sizes):
        units = [1.0 * (design.dense_positions == entry) for entry in range(design.size)]
        return np.vstack([one for one in reduced.reading_slopes(units) if one is not None])
    rows = []
    for index, size in sizes.items():
        for row in range(size):
            weights: list[np.ndarray | None] = [None] * len(found)
            weights[index] = 1.0 * (np.arange(size) == row)
            rows.append(design.to_dense(reduced.reading_gradient(weights)))
    return np.array(rows)


def _can_pull(model: ReducedModel) -> list[bool]:
    return [observer.spread is not None for observer in model.observers]
