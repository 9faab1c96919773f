"""Strain energies of rubber-like solids at large strain.

Each is a plain function of the deformation gradient, so anyone can write another. Their constants
may be numbers, parameters or expressions.
"""

from collections.abc import Callable
from typing import Any

from invopt import InputError

import ufl


def neo_hooke(mu: Any, K: Any = 0) -> Callable[[Any], Any]:
    """The energy mu / 2 (I1 - 3) + K / 2 (J - 1)^2, as a function of the deformation gradient.

    Args:
        mu: The shear modulus at small strain.
        K: The bulk modulus, as in `mooney_rivlin`.
    """
    return mooney_rivlin(mu / 2, 0, K)


def mooney_rivlin(C10: Any, C01: Any, K: Any = 0) -> Callable[[Any], Any]:
    """The energy C10 (I1 - 3) + C01 (I2 - 3) + K / 2 (J - 1)^2, for each unit of unstrained volume.

    It is a function of the deformation gradient F, which is 3 x 3, or 2 x 2 for plane strain. J is
    det F, and I1 and I2 are the invariants of J^(-2/3) F'F, which a change of volume leaves alone.

    Args:
        C10, C01: The shear modulus at small strain is 2 (C10 + C01).
        K: The bulk modulus. Leave it out only where something else holds the volume, such as a
            pressure field.
    """

    def energy(F: Any) -> Any:
        if (shape := getattr(F, "ufl_shape", None)) not in ((2, 2), (3, 3)):
            raise InputError(
                "A strain energy takes the deformation gradient Identity(d) + grad(u), a 2 x 2 or "
                f"3 x 3 UFL tensor, but got the shape {shape}."
            )
        J, cofactors = ufl.det(F), ufl.cofac(F)
        first, second = ufl.inner(F, F), ufl.inner(cofactors, cofactors)
        if shape == (2, 2):  # the third stretch is one
            first, second = first + 1, second + J**2
        # An inverted cell has no energy, so Newton's method backs away from it.
        shearing = C10 * (J ** (-2 / 3) * first - 3) + C01 * (J ** (-4 / 3) * second - 3)
        return shearing + K / 2 * (J - 1) ** 2

    return energy
