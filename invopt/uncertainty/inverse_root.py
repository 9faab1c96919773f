"""A rational approximation of x^(-1/2), by which sparse solves give a matrix's inverse root.

With it, A^(-1/2) b is the sum of w (A + s I)^-1 b over about ten shifts s. This is the third method
of Hale, Higham and Trefethen (SIAM J. Numer. Anal. 46, 2008).
"""

import numpy as np

_ROOT_ERROR = 1e-5  # relative, and far below what any number of random draws would show


def inverse_root_rule(lowest: float, highest: float) -> tuple[np.ndarray, np.ndarray]:
    """Shifts s and weights w so that sum(w / (x + s)) is x^(-1/2) from `lowest` to `highest`."""
    from scipy.special import ellipj, ellipk

    count = int(np.ceil((np.log(highest / lowest) + 3) * np.log(4 / _ROOT_ERROR) / (2 * np.pi**2)))
    modulus = 1 - lowest / highest
    step = ellipk(modulus) / count
    # The upper half mirrors the lower one, where the elliptic functions keep their digits.
    sn, cn, dn, _ = ellipj(step * (np.arange((count + 1) // 2) + 0.5), modulus)
    shifts, weights = lowest * (sn / cn) ** 2, 2 / np.pi * step * lowest**0.5 * dn / cn**2
    mirror = (lowest * highest) ** 0.5 / shifts[: count // 2]
    return (
        np.append(shifts, mirror**2 * shifts[: count // 2]),
        np.append(weights, mirror * weights[: count // 2]),
    )
