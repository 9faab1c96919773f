"""The errors that invopt raises, always on every rank."""

from typing import Any


class InvoptError(Exception):
    """Base of every error that invopt raises."""


class InputError(InvoptError, ValueError):
    """A file, an argument or a form cannot be used as given."""


class WrongTransposeError(InputError):
    """A linear map's transpose does not belong to it, so every derivative would be wrong."""


class SolveError(InvoptError, ArithmeticError):
    """The model has no usable solution at the parameters' present values."""


class SingularError(SolveError):
    """The model's matrix has no inverse."""


class OutsideTableError(InputError, SolveError):
    """A run has left the knots of a table. At a trial point, an optimiser takes a shorter step."""


class NotConvergedError(InvoptError):
    """The optimiser stopped before it reached an optimum.

    Args:
        message: Why it stopped.
        result: The `Result` of the run so far. It is kept as the attribute `result`.
    """

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result
