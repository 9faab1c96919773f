"""Results for each direction (row) and each term (column), which only the checks ask for."""

from collections.abc import Callable, Sequence

from invopt.derivatives.joint import Joint, Member
from invopt.derivatives.reduced import Reduced
from invopt.derivatives.reduced_model import ReducedModel
from invopt.errors import InputError

import numpy as np

type Work = Callable[[ReducedModel, Sequence[np.ndarray]], np.ndarray]


def by_term(reduced: Reduced, directions: Sequence[np.ndarray], work: Work) -> np.ndarray:
    """Do the work on each model of a problem, with its own part of the directions. Collective."""
    if isinstance(reduced, ReducedModel):
        return work(reduced, directions)
    if not isinstance(reduced, Joint):
        raise InputError(f"The models of a {type(reduced).__name__} cannot be reached.")
    parts = [reduced._sharing.hand_out(direction) for direction in directions]

    def own(member: Member) -> np.ndarray:
        return by_term(member.reduced, [part[member.label] for part in parts], work)

    return np.hstack(reduced.from_all(reduced._each(own)))


def tangent_slopes(reduced: ReducedModel, directions: Sequence[np.ndarray]) -> np.ndarray:
    """The direct method, with one tangent sweep for each direction."""
    with reduced._present() as point:
        tangents = [reduced._tangent(direction) for direction in directions]
        reduced.sweeps.tangents(point.run, tangents, range(len(reduced.terms)))
        return np.array([reduced._slopes(point, w, tangents) for w in np.eye(len(reduced.terms))]).T
