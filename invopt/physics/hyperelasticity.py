"""Strain energies of rubber-like solids at large strain.

Each is a plain function of the deformation gradient, so anyone can write another. Their constants
may be numbers, parameters or expressions.
"""

from collections.abc import Callable
from typing import Any

from invopt import InputError

import ufl


def neo_hooke(mu: Any, K: Any = 0) -> Callable[[Any], Any]:
    """The neo-Hookean strain energy of rubber, mu / 2 (I1 - 3) + K / 2 (J - 1)^2.

    It is `mooney_rivlin` with C10 = mu / 2 and C01 = 0, and is used in the same way.

    Args:
        mu: The shear modulus at small strain.
        K: The bulk modulus. Leave it out only where something else keeps the volume constant.
    """
    return mooney_rivlin(mu / 2, 0, K)


def mooney_rivlin(C10: Any, C01: Any, K: Any = 0) -> Callable[[Any], Any]:
    """The Mooney-Rivlin strain energy, C10 (I1 - 3) + C01 (I2 - 3) + K / 2 (J - 1)^2.

    J is the determinant of the deformation gradient F. I1 and I2 are the invariants of
    J^(-2/3) F^T F, which do not change with the volume.

    Args:
        C10, C01: The two constants. The shear modulus at small strain is 2 (C10 + C01).
        K: The bulk modulus. Leave it out only where something else keeps the volume constant,
            such as a pressure field.

    Returns:
        A function that takes F (3 x 3, or 2 x 2 for plane strain), and gives the energy for each
        unit of unstrained volume. A model's residual is the derivative of its integral.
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
