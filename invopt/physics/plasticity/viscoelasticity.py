"""Linear viscoelasticity by a Prony series (a generalised Maxwell model).

Each term has a viscous strain q, which follows the strain e with tau dq/dt = e - q. The stress is
that of e, less each term's fraction of that of its q. If e is linear in time over a step of
x = dt / tau, the exact solution is::

    q = e - exp(-x) (e_old - q_old) - (1 - exp(-x)) / x (e - e_old)

so a step may be far longer than a relaxation time.
"""

from dataclasses import dataclass
from numbers import Real
from typing import Any

from invopt import InputError
from invopt.physics.plasticity.material import ALL, Components, Flow, PlasticMaterial, tensor
from invopt.physics.plasticity.parts import isotropic_elasticity

import ufl

_SHORT_STEP = 1e-3  # of a relaxation time: below it, a series is more exact than (1 - e^-x) / x


@dataclass(frozen=True)
class Prony:
    """What `prony` returns. Each term is a shear fraction, a bulk fraction and a time."""

    E: Any
    nu: Any
    terms: list[tuple[Any, Any, Any]]


def prony(E: Any, nu: Any, fractions: Any, times: Any, *, bulk: Any = None) -> Prony:
    """A viscoelastic material, whose modulus relaxes as E (1 - sum of g_i (1 - exp(-t / tau_i))).

    It goes into `MaterialPoint` or `PlasticSolid`. The constants may be numbers, parameters or
    expressions, and each list may be one `Parameter` with an entry for each term.

    Args:
        E: Young's modulus under a sudden load.
        nu: Poisson's ratio under a sudden load.
        fractions: The share g_i of the shear modulus that each term loses.
        times: The relaxation times tau_i.
        bulk: The shares of the bulk modulus, such as zeros. By default they are `fractions`, which
            keeps Poisson's ratio constant.
    """
    isotropic_elasticity(E, nu)  # checks the two
    shear, times = _listed(fractions), _listed(times)
    bulk = shear if bulk is None else _listed(bulk)
    if not len(shear) == len(bulk) == len(times) > 0:
        raise InputError(
            f"A Prony series needs as many fractions as times, but has {len(shear)} for shear, "
            f"{len(bulk)} for bulk and {len(times)} time(s)."
        )
    if any(isinstance(time, Real) and not float(time) > 0 for time in times):
        raise InputError(f"Relaxation times must be positive, but are {times}.")
    for shares in (shear, bulk):
        known = [float(share) for share in shares if isinstance(share, Real)]
        if not (min(known, default=0) >= 0 and round(sum(known), 12) <= 1):
            raise InputError(
                f"The fractions {shares} are shares of the modulus under a sudden load, so they "
                "are not negative, and add up to 1 at most."
            )
    return Prony(E, nu, list(zip(shear, bulk, times, strict=True)))


class Relaxation:
    """The equations of a Prony material, with the same methods and arguments as `Flow`.

    Its internal variables are the strain, which the next step starts from, and then the viscous
    strain of each term.
    """

    is_rate_dependent = True

    def __init__(self, material: Prony, dimension: int) -> None:
        self._terms, self.modulus = material.terms, material.E
        self._shear = material.E / (2 * (1 + material.nu))
        self._bulk = material.E / (3 * (1 - 2 * material.nu))
        self._loaded = [c for c in ALL if max(c) < dimension]
        self._strained = [c for c in ALL if c in self._loaded or c[0] == c[1]]
        self.size = (1 + len(self._terms)) * len(self._strained)

    def accumulated(self, state: Any) -> Any:
        return ufl.zero()

    def plastic_strain(self, state: Any) -> Any:
        return ufl.zero(3, 3)

    def strain(self, strain: Any, state: Any) -> Any:
        return tensor(self._strain(strain, state))

    def stress(self, strain: Any, state: Any) -> Any:
        stress = self._stress(strain, state)
        return tensor({c: stress[c] for c in self._loaded})

    def residuals(self, strain: Any, state: Any, old: Any, dt: Any, *, rescaled: bool) -> list[Any]:
        """Each term is integrated exactly, for a strain that is linear in time over the step."""
        (now, *viscous), (before, *earlier) = self._blocks(state), self._blocks(old)
        stress = self._stress(strain, state)
        equations = [
            now[c] - strain[c] if c in self._loaded else stress[c] / self.modulus for c in now
        ]
        for (_, _, time), new, last in zip(self._terms, viscous, earlier, strict=True):
            x = ufl.as_ufl(dt / time)
            decay, series = ufl.exp(-x), 1 - x / 2 * (1 - x / 3 * (1 - x / 4))
            mean = ufl.conditional(ufl.lt(x, _SHORT_STEP), series, (1 - decay) / x)
            equations += [
                new[c] - now[c] + decay * (before[c] - last[c]) + mean * (now[c] - before[c])
                for c in now
            ]
        return equations

    def _blocks(self, state: Any) -> list[Components]:
        starts = range(0, self.size, len(self._strained))
        return [{c: state[start + i] for i, c in enumerate(self._strained)} for start in starts]

    def _strain(self, strain: Any, state: Any) -> Components:
        return self._blocks(state)[0] | {c: strain[c] for c in self._loaded}

    def _stress(self, strain: Any, state: Any) -> Components:
        stress = self._elastic(self._strain(strain, state), 1, 1)
        for (shear, bulk, _), viscous in zip(self._terms, self._blocks(state)[1:], strict=True):
            stress = {c: stress[c] - s for c, s in self._elastic(viscous, shear, bulk).items()}
        return stress

    def _elastic(self, strain: Components, shear: Any, bulk: Any) -> Components:
        """Hooke's law, with these shares of the two moduli."""
        G, K = shear * self._shear, bulk * self._bulk
        mean = (K - 2 * G / 3) * sum(strain[i, i] for i in range(3))
        return {(i, j): 2 * G * e + (mean if i == j else 0) for (i, j), e in strain.items()}


def equations_of(material: PlasticMaterial | Prony, dimension: int) -> Flow | Relaxation:
    """The equations of either kind of material, for a stress with so many rows and columns."""
    if isinstance(material, Prony):
        return Relaxation(material, dimension)
    if not isinstance(material, PlasticMaterial):
        raise InputError(f"The material must be a PlasticMaterial or a prony(), not {material!r}.")
    return Flow(material, dimension)


def _listed(values: Any) -> list[Any]:
    is_single = isinstance(values, Real) or getattr(values, "ufl_shape", None) == ()
    return [float(v) if isinstance(v, Real) else v for v in ([values] if is_single else values)]
