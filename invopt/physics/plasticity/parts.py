"""The parts of a `PlasticMaterial`: elasticity, yield functions, hardening and flow rates.

Each is a plain function of UFL expressions, so users can write their own. The constants may be
numbers, parameters or expressions. Tensors are 3 x 3.
"""

from collections.abc import Callable
from dataclasses import dataclass
from numbers import Real
from typing import Any

from invopt import InputError

import ufl

type Law = Callable[[Any], Any]
type BackStress = Callable[[Any, Any, Any], Any]


def isotropic_elasticity(E: Any, nu: Any) -> Law:
    """Hooke's law, as the `elasticity` of a `PlasticMaterial`.

    Args:
        E: Young's modulus.
        nu: Poisson's ratio.

    Returns:
        A function that gives the stress for an elastic strain. Both are 3 x 3 tensors.
    """
    if isinstance(E, Real) and not float(E) > 0:
        raise InputError(f"Young's modulus must be positive, but is {E}.")
    if isinstance(nu, Real) and not -1 < float(nu) < 0.5:
        raise InputError(f"Poisson's ratio must lie between -1 and 0.5, but is {nu}.")
    shear, lame = E / (1 + nu), E * nu / ((1 + nu) * (1 - 2 * nu))

    def stress(strain: Any) -> Any:
        # Written by components, so that the zeros drop out of the forms.
        mean = lame * (strain[0, 0] + strain[1, 1] + strain[2, 2])
        return ufl.as_matrix(
            [[shear * strain[i, j] + (mean if i == j else 0) for j in range(3)] for i in range(3)]
        )

    return stress


def hill(F: Any, G: Any, H: Any, L: Any = 1.5, M: Any = 1.5, N: Any = 1.5) -> Law:
    """Hill's anisotropic criterion of 1948, as the `yield_function` of a `PlasticMaterial`.

    The material's axes lie along the coordinates. The square of the equivalent stress is::

        F (s22 - s33)^2 + G (s33 - s11)^2 + H (s11 - s22)^2 + 2 (L s23^2 + M s13^2 + N s12^2)

    Args:
        F, G, H: The weights of the normal stresses. Von Mises' criterion has 0.5 for each. With
            G + H = 1, the flow stress is that of a uniaxial test along x.
        L, M, N: The weights of the shear stresses. The defaults are those of von Mises.
    """
    if all(isinstance(constant, Real) for constant in (F, G, H, L, M, N)) and not (
        F + G + H > 0 and F * G + G * H + H * F >= 0 and min(L, M, N) >= 0
    ):
        raise InputError(
            f"Hill's constants {(F, G, H, L, M, N)} give some stresses no equivalent stress. "
            "F + G + H must be positive, and F G + G H + H F, L, M and N must not be negative."
        )

    def equivalent(s: Any) -> Any:
        normal = F * (s[1, 1] - s[2, 2]) ** 2 + G * (s[2, 2] - s[0, 0]) ** 2
        normal += H * (s[0, 0] - s[1, 1]) ** 2
        return ufl.sqrt(normal + 2 * (L * s[1, 2] ** 2 + M * s[0, 2] ** 2 + N * s[0, 1] ** 2))

    return equivalent


def von_mises(stress: Any) -> Any:
    """The equivalent stress of von Mises. Pass the function itself as a `yield_function`.

    Args:
        stress: A 3 x 3 UFL tensor.
    """
    return hill(0.5, 0.5, 0.5)(stress)


def voce(Y: Any, S: Any = 0, D: Any = 0, *, K: Any = 0) -> Law:
    """Hardening that levels off: the flow stress Y + K a + S (1 - exp(-D a)).

    Here a is the accumulated plastic strain. `voce(Y)` is perfect plasticity, and `voce(Y, K=K)`
    is linear hardening.

    Args:
        Y: The initial yield stress.
        S: The stress that the exponential term adds in the end.
        D: How quickly it does so: 63 % of S is reached at a = 1 / D.
        K: The modulus of the linear term.
    """
    return lambda a: Y + K * a + S * (1 - ufl.exp(-D * a))


def swift(A: Any, e0: Any, n: Any) -> Law:
    """Power-law hardening: the flow stress A (e0 + a)^n at the accumulated plastic strain a.

    Args:
        A: The strength coefficient, a stress.
        e0: A positive offset of the strain. The initial yield stress is A e0^n.
        n: The hardening exponent.
    """
    return lambda a: A * ufl.exp(n * ufl.ln(e0 + a))


def perzyna(fluidity: Any, n: Any = 1) -> Law:
    """Perzyna's viscoplastic law, as the `flow_rate` of a `PlasticMaterial`.

    The accumulated plastic strain grows at the rate fluidity f^n, where the overstress f is the
    equivalent stress over the flow stress, less one.

    Args:
        fluidity: The plastic strain rate at which the stress is twice the flow stress.
        n: The exponent. A larger one makes the stress less sensitive to the rate.
    """
    if any(isinstance(constant, Real) and not float(constant) > 0 for constant in (fluidity, n)):
        raise InputError(f"Perzyna's constants must be positive, but are {fluidity} and {n}.")
    return _PowerLaw(fluidity, n)


@dataclass(frozen=True)
class _PowerLaw:
    """A flow rate that shows its `exponent`, so that `Flow` can take that root of its equation."""

    factor: Any
    exponent: Any

    def __call__(self, base: Any) -> Any:
        return self.factor * base**self.exponent


def armstrong_frederick(C: Any, g: Any) -> BackStress:
    """Nonlinear kinematic hardening, as one of the `backstresses` of a `PlasticMaterial`.

    The back stress X follows dX = (C direction - g X) da, stepped by backward Euler. The direction
    is the stress less all back stresses, divided by its equivalent stress. Several of these
    together are Chaboche's model.

    Args:
        C: The initial slope of X against the plastic strain, in uniaxial tension.
        g: The rate of recovery, often written gamma. X tends to C / g, and 0 makes it linear.
    """
    return lambda old, direction, da: (old + C * da * direction) / (1 + g * da)
