"""The tally of a problem's work."""

from dataclasses import dataclass


@dataclass
class Counts:
    """The work done so far. A sweep is one solve of the model, over all its steps."""

    forward: int = 0
    adjoint: int = 0
    tangent: int = 0
    second_adjoint: int = 0
    second_tangent: int = 0
    linear_solves: int = 0
    factorisations: int = 0
