"""What the user asks of a solve, checked before any work is done."""

from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from difflib import get_close_matches
from numbers import Integral, Real
from typing import Any

from invopt.derivatives.reduced import ConstraintBounds, Reduced
from invopt.errors import InputError
from invopt.optimize import constants as const
from invopt.optimize import tao_methods
from invopt.optimize.progress import Rules
from invopt.optimize.result import Iteration
from invopt.optimize.tao import unused_options
from invopt.optimize.variables import Variables
from invopt.ranks import anywhere

import numpy as np

TAO_METHODS = (*tao_methods.WITHOUT_BOUNDS, *tao_methods.WITH_BOUNDS, "almm")
METHODS = ("auto", "gauss-newton", "newton", "l-bfgs-b", "global", "mma", *TAO_METHODS)
GRADIENTS = ("adjoint", "direct", "finite-difference")
TRUST_REGION = ("auto", "gauss-newton", "global")
_MOST_UNKNOWNS = {"global": const.FEW, "newton": const.MOST_FOR_NEWTON}


class Request:
    """The options of `Problem.solve`, for a problem with these limits.

    Attributes:
        options: Those for TAO, without the stopping `rules`.
        has_limits: Whether any limit is finite.
    """

    def __init__(
        self,
        limits: Sequence[ConstraintBounds] = (),
        *,
        method: str = "auto",
        tolerance: float | None = None,
        max_iterations: int | None = None,
        gradient: str = "adjoint",
        petsc_options: Mapping[str, Any] | None = None,
        callback: Callable[[Iteration], object] | None = None,
        seed: int = 0,
    ) -> None:
        self.limits = limits
        self.has_limits = any(np.isfinite([c.lower, c.upper]).any() for c in limits)
        self.method = _chosen("method", method, METHODS)
        self.gradient = _chosen("gradient", gradient, GRADIENTS)
        self.options = _options(petsc_options)
        self.rules = _rules(self.method, limits, tolerance, max_iterations, self.options)
        self.seed = _check_number("seed", seed, Integral, zero=True)
        if callback is not None and not callable(callback):
            raise InputError(f"The callback must be a function of one argument, not {callback!r}.")
        self.callback = callback
        self._check_constraints()
        self._check_options()

    def check_suits(self, reduced: Reduced, weights: np.ndarray, variables: Variables) -> None:
        """Refuse a method that cannot serve these unknowns. Collective."""
        method, design = self.method, reduced.design

        def having(marks: np.ndarray) -> str:
            parts = design.slices.items()
            return ", ".join(
                repr(n) for n, part in parts if anywhere(design.comm, marks[part].any())
            )

        has_lower, has_upper = np.isfinite(variables.lower), np.isfinite(variables.upper)
        if method in tao_methods.WITHOUT_BOUNDS and (names := having(has_lower | has_upper)):
            raise InputError(
                f"Method '{method}' would ignore the bounds of {names}. Use 'auto' or one of "
                f"{', '.join(tao_methods.WITH_BOUNDS)}."
            )
        if design.size > (most := _MOST_UNKNOWNS.get(method, np.inf)):
            raise InputError(
                f"Method '{method}' takes at most {most} unknowns, not {design.size}. Use 'auto'."
            )
        if method in ("global", "mma") and (names := having(~(has_lower & has_upper))):
            raise InputError(
                f"Method '{method}' searches between bounds. Give {names} a lower and an upper "
                "one (above zero with scale='log')."
            )
        if method == "gpcg" and (having(variables.log) or not reduced.is_quadratic(weights)):
            raise InputError(
                "Method 'gpcg' is only for quadratic objectives. Use 'auto' or 'bntr'."
            )

    def _check_constraints(self) -> None:
        if self.limits and self.method not in (*TRUST_REGION, "almm", "mma"):
            raise InputError(
                f"Method '{self.method}' cannot take constraints. Use 'auto', 'almm' or 'mma'."
            )
        if self.method == "almm" and not self.has_limits:
            raise InputError("Method 'almm' needs constraints, and there are none. Use 'auto'.")

    def _check_options(self) -> None:
        if self.method == "owlqn" and "tao_owlqn_lambda" in self.options:
            raise InputError("'tao_owlqn_lambda' would add a penalty that is not in the objective.")
        if self.method in TAO_METHODS:
            return
        # A TAO of type "python" reads the options of a line search and a KSP that it never uses.
        known = ["tao_monitor", "tao_view", "tao_converged_reason"]
        known += ["tao_almm_mu", "tao_almm_y"] * bool(self.limits)
        prefixes = tuple(known) if self.method in TRUST_REGION else ()
        if unused := [name for name in self.options if not name.startswith(prefixes)]:
            raise unused_options(unused)


def _chosen(what: str, given: object, choices: Sequence[str]) -> str:
    name = str(given).lower()
    if name.startswith("tao") and name[3:] in TAO_METHODS:
        name = name[3:]
    if name not in choices:
        guess = "".join(f" Did you mean '{near}'?" for near in get_close_matches(name, choices, 1))
        raise InputError(f"There is no {what} {given!r}.{guess} Choose from {', '.join(choices)}.")
    return name


def _options(given: Mapping[str, Any] | None) -> dict[str, Any]:
    if given is not None and not isinstance(given, Mapping):
        raise InputError("Give petsc_options as a dict, such as {'tao_monitor': None}.")
    options = {str(name).lstrip("-").lower(): value for name, value in (given or {}).items()}
    if "tao_type" in options:
        raise InputError("Choose the solver with method=, not with the PETSc option 'tao_type'.")
    return options


def _rules(
    method: str,
    limits: Sequence[ConstraintBounds],
    tolerance: float | None,
    max_iterations: int | None,
    options: dict[str, Any],
) -> Rules:
    """The stopping rules. Those among the options are taken out, since TAO sees scaled values."""

    def taken(name: str, kind: type) -> Any:
        if name not in options:
            return None
        value = options.pop(name)
        with suppress(ValueError):
            value = kind(value) if isinstance(value, str) else value
        return _check_number(name, value, Integral if kind is int else Real, zero=True)

    if tolerance is not None:
        _check_number("tolerance", tolerance, Real, zero=False)
    if max_iterations is not None:
        _check_number("max_iterations", max_iterations, Integral, zero=True)
    is_newton = method in (*TRUST_REGION, "newton") and not limits
    usual = const.NEWTON_ITERATIONS if is_newton else const.OTHER_ITERATIONS
    most = [n for n in (max_iterations, taken("tao_max_it", int)) if n is not None]
    names = ("gatol", "grtol", "gttol", *["catol"] * bool(limits))
    return Rules(
        min(most, default=usual), tolerance, **{n: taken(f"tao_{n}", float) for n in names}
    )


def _check_number(name: str, value: Any, kind: type, *, zero: bool) -> Any:
    number: Any = value if isinstance(value, kind) and not isinstance(value, bool) else np.nan
    if not (0 < number < np.inf or (zero and number == 0)):
        wanted = "a whole number" if kind is Integral else "a number"
        least = "that is not negative" if zero else "above zero"
        raise InputError(f"{name} must be {wanted} {least}, but is {value!r}.")
    return value
