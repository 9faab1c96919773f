"""The tally of a problem's work."""

from dataclasses import dataclass


@dataclass
class Counts:
    """The work that a problem has done so far. A sweep is one pass over all of a model's steps.

    Attributes:
        forward: Solves of the model itself.
        adjoint: Adjoint sweeps. One gives a gradient.
        tangent: Tangent sweeps, each for the state's derivative along one direction.
        second_adjoint: Second-order adjoint sweeps. With a tangent, one gives a Hessian product.
        second_tangent: Sweeps for the state's second derivative along two directions.
        linear_solves: Right-hand sides that were solved for, in all of these.
        factorisations: Matrices that were factorised, or given a new preconditioner.
    """

    forward: int = 0
    adjoint: int = 0
    tangent: int = 0
    second_adjoint: int = 0
    second_tangent: int = 0
    linear_solves: int = 0
    factorisations: int = 0
