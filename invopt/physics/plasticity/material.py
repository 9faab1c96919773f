"""Small-strain plasticity, and the equations of one backward Euler step of it.

With the plastic strain p, the accumulated plastic strain a, the back stresses X and the equivalent
stress f, a step solves::

    stress = elasticity(strain - p)
    p - p_old = (a - a_old) df/dstress        (associative flow)
    f(stress - sum of X) = hardening(a)       (consistency)

These are the equations of a return mapping. The step is elastic, and nothing changes, if the trial
stress (that with p_old) lies within the yield surface. In a rate-dependent material, consistency
gives way to a - a_old = dt flow_rate(f / hardening(a) - 1).

The equations are written as UFL residuals and not as an algorithm, so that the consistent tangent
and all derivatives by the parameters follow by symbolic differentiation.
"""

from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any

from invopt import InputError
from invopt.physics.plasticity.parts import BackStress, Law

import basix.ufl
import ufl
from ufl.algorithms import expand_derivatives, extract_coefficients
from ufl.classes import Zero

type Component = tuple[int, int]
type Components = dict[Component, Any]

ALL = [(0, 0), (1, 1), (2, 2), (0, 1), (0, 2), (1, 2)]
# A step is elastic up to this excess over the flow stress, so round-off cannot make a held
# strain plastic.
_ON_SURFACE = 1e-12


@dataclass(frozen=True)
class PlasticMaterial:
    """An elastic-plastic material at small strain, with associative flow.

    It is put together from functions, and goes into a `MaterialPoint` or a `PlasticSolid`.

    Args:
        elasticity: Gives the stress for an elastic strain, such as `isotropic_elasticity(E, nu)`.
            It must be linear.
        yield_function: Gives the equivalent stress for a stress, such as `von_mises`. It must
            double when the stress does. The direction of flow is its derivative.
        hardening: Gives the flow stress for an accumulated plastic strain, such as `voce(Y, S, D)`.
        backstresses: Laws of kinematic hardening, such as `[armstrong_frederick(C, g)]`. Each
            gives a back stress from its last value, the direction (stress - back stresses) /
            equivalent stress, and the step's increment of the accumulated plastic strain.
        flow_rate: Gives the rate of the accumulated plastic strain for a positive overstress,
            such as `perzyna(fluidity, n)`. Without it the material is rate-independent.

    Example:
        >>> from invopt import physics
        >>> elasticity = physics.isotropic_elasticity(200e9, 0.3)
        >>> power_law = lambda a: 250e6 * (1 + a / 0.01) ** 0.2
        >>> steel = physics.PlasticMaterial(elasticity, physics.von_mises, power_law)
    """

    elasticity: Law
    yield_function: Law
    hardening: Law
    _: KW_ONLY
    backstresses: Sequence[BackStress] = ()
    flow_rate: Law | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.backstresses, Sequence):
            raise InputError("`backstresses` takes a list, such as [armstrong_frederick(C, g)].")
        further = [*self.backstresses, *([] if self.flow_rate is None else [self.flow_rate])]
        for part in (self.elasticity, self.yield_function, self.hardening, *further):
            if not callable(part) or hasattr(part, "ufl_shape"):
                raise InputError(
                    "The parts of a material are functions, such as isotropic_elasticity(E, nu), "
                    f"von_mises and voce(Y, S, D), but one is a {type(part).__name__}."
                )


class Flow:
    """The equations of a `PlasticMaterial` in uniaxial stress, plane stress or a general state.

    Only the first `dimension` rows and columns of the stress are loaded. The strains along the
    stress-free axes are eliminated, which gives the trial stress in closed form.

    The internal variables are the accumulated plastic strain, the plastic strain, and each back
    stress over the modulus. All are strains, so the unit of stress does not matter.
    """

    def __init__(self, material: PlasticMaterial, dimension: int) -> None:
        self.material, self.is_rate_dependent = material, material.flow_rate is not None
        self._loaded = [c for c in ALL if max(c) < dimension]
        self._stiffness, self._free_strains = _condensed(material.elasticity, self._loaded)
        self.modulus = self._stiffness[0, 0][0, 0]
        self._symbols = _symbols()
        equivalent = _checked("yield function", material.yield_function(tensor(self._symbols)), ())
        self._normal = {
            (i, j): expand_derivatives(ufl.diff(equivalent, symbol)) / (1 if i == j else 2)
            for (i, j), symbol in self._symbols.items()
        }
        normal = self._normal_at({c: self._symbols[c] for c in self._loaded})
        self._flowing = [c for c in ALL if not isinstance(normal[c], Zero)]
        if not self._flowing:
            raise InputError("The yield function does not depend on the stress.")
        self.size = 1 + len(self._flowing) + len(material.backstresses) * len(self._loaded)

    def accumulated(self, state: Any) -> Any:
        return state[0]

    def plastic_strain(self, state: Any) -> Any:
        return tensor(self._plastic(state))

    def stress(self, strain: Any, state: Any) -> Any:
        return tensor(self._stress(strain, state))

    def strain(self, strain: Any, state: Any) -> Any:
        """The whole strain, with its components along the stress-free axes."""
        elastic, plastic = self._elastic(strain, state), self._plastic(state)
        free = {c: _dot(row, elastic) + plastic[c] for c, row in self._free_strains.items()}
        return tensor(free | {c: strain[c] for c in self._loaded})

    def residuals(self, strain: Any, state: Any, old: Any, dt: Any, *, rescaled: bool) -> list[Any]:
        """One dimensionless equation for each internal variable, for a step of length `dt`.

        The trial stress decides whether the step is elastic, so Newton's method cannot cycle
        between the two cases. `rescaled` chooses a form with the same roots that converges better
        where the strain is prescribed.
        """
        material = self.material
        predicted = self._relative(strain, old)
        trial = material.yield_function(tensor(predicted))
        strength = _checked("hardening", material.hardening(old[0]), ())
        # A part that gives NaN must fail the step rather than pass for elastic. Only at zero stress
        # may it, since a yield function of the Lode angle is 0 / 0 there.
        is_unloaded = ufl.eq(sum(abs(value) for value in predicted.values()), 0)
        is_elastic = ufl.Or(ufl.le(trial, (1 + _ON_SURFACE) * strength), is_unloaded)

        # The equations also hold on the far side of the yield surface, with a negative increment.
        # Clipping removes that root, and the part that is cut off pushes an iterate back.
        change = state[0] - old[0]
        increment = ufl.conditional(ufl.lt(change, 0), 0, change)
        relative = self._relative(strain, state)
        equivalent, normal = material.yield_function(tensor(relative)), self._normal_at(relative)
        hardened = material.hardening(old[0] + increment)
        excess = (equivalent - hardened) / self.modulus
        if self.is_rate_dependent:
            excess = self._creep(equivalent / hardened - 1, increment, dt, strength / self.modulus)
        plastic = [change - increment - excess]

        # Rescaling moves no root. It makes the flow linear in the stress and keeps the flow rule
        # from swamping the line search, as steps of 10,000 yield strains need if the flow can turn.
        # Where the strain is unknown too, the plain equations converge better.
        weight, size, flow = strength / trial if rescaled else 1, equivalent, increment
        if rescaled and not self.is_rate_dependent:
            size, flow = hardened, increment * equivalent / hardened
        now, before = self._plastic(state), self._plastic(old)
        plastic += [weight * (now[c] - before[c] - flow * normal[c]) for c in self._flowing]
        direction = tensor({c: value / size for c, value in relative.items()})
        backs = zip(material.backstresses, self._backs(state), self._backs(old), strict=True)
        for law, now, before in backs:
            updated = _checked("back stress", law(tensor(before), direction, increment), (3, 3))
            plastic += [(now[c] - updated[c]) / self.modulus for c in self._loaded]
        return [ufl.conditional(is_elastic, state[i] - old[i], r) for i, r in enumerate(plastic)]

    def _creep(self, overstress: Any, increment: Any, dt: Any, yield_strain: Any) -> Any:
        """The residual of increment = dt flow_rate(overstress), positive if the increment is short.

        Both sides pass through the same rising function, which moves no root. It is linear for
        increments below the yield strain and undoes a power law above. So the equation is nearly
        linear both for slow creep and for quick flow, where it tends to the rate-independent one.
        """
        law = self.material.flow_rate
        assert law is not None

        def flattened(strain: Any) -> Any:
            return (1 + strain / yield_strain) ** (1 / getattr(law, "exponent", 1))

        # An iterate may fall inside the yield surface, and must be led back from there.
        rate = _checked("flow rate", law(abs(overstress)), ())
        driven = ufl.conditional(ufl.lt(overstress, 0), -1, 1) * (flattened(dt * rate) - 1)
        slope = flattened(dt * law(ufl.as_ufl(1.0)))
        return yield_strain * (driven + 1 - flattened(increment)) / slope

    def _plastic(self, state: Any) -> Components:
        return dict.fromkeys(ALL, 0) | {c: state[1 + i] for i, c in enumerate(self._flowing)}

    def _backs(self, state: Any) -> list[Components]:
        starts = range(1 + len(self._flowing), self.size, len(self._loaded))
        return [
            {c: self.modulus * state[start + i] for i, c in enumerate(self._loaded)}
            for start in starts
        ]

    def _elastic(self, strain: Any, state: Any) -> Components:
        plastic = self._plastic(state)
        return {c: strain[c] - plastic[c] for c in self._loaded}

    def _stress(self, strain: Any, state: Any) -> Components:
        elastic = self._elastic(strain, state)
        return {c: _dot(row, elastic) for c, row in self._stiffness.items()}

    def _relative(self, strain: Any, state: Any) -> Components:
        """The stress less the back stresses."""
        backs = self._backs(state)
        return {c: s - sum(b[c] for b in backs) for c, s in self._stress(strain, state).items()}

    def _normal_at(self, stress: Components) -> Components:
        """The direction of flow: the derivative of the yield function at this stress."""
        values = {symbol: ufl.as_ufl(stress.get(c, 0)) for c, symbol in self._symbols.items()}
        return {c: ufl.replace(part, values) for c, part in self._normal.items()}


def _condensed(
    elasticity: Law, loaded: list[Component]
) -> tuple[dict[Component, Components], dict[Component, Components]]:
    """Eliminate the stress-free components from the stiffness (static condensation).

    Returns the loaded stresses and the other elastic strains, each as a row of coefficients of
    the loaded strains.
    """
    symbols = _symbols()
    stress = _checked("elasticity", elasticity(tensor(symbols)), (3, 3))
    rows = {i: {j: expand_derivatives(ufl.diff(stress[i], symbols[j])) for j in ALL} for i in ALL}
    held = {f for row in rows.values() for v in row.values() for f in extract_coefficients(v)}
    if held & set(symbols.values()) or not isinstance(elasticity(ufl.zero(3, 3)), Zero):
        raise InputError("The elasticity must be linear in the strain, with no stress at none.")
    for free in (c for c in ALL if c not in loaded):
        pivot = rows[free].pop(free)
        if isinstance(pivot, Zero):
            raise InputError(f"The elasticity has no stiffness for the strain component {free}.")
        rows[free] = {j: -value / pivot for j, value in rows[free].items()}
        for row in (rows[i] for i in ALL if i != free):
            factor = row.pop(free)
            row.update({j: row[j] + factor * value for j, value in rows[free].items()})
    return {c: rows[c] for c in loaded}, {c: rows[c] for c in ALL if c not in loaded}


def _symbols() -> Components:
    """Stand-ins for the components of a symmetric tensor, to differentiate by."""
    line = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
    space = ufl.FunctionSpace(line, basix.ufl.element("DG", "interval", 0))
    return {c: ufl.Coefficient(space) for c in ALL}


def tensor(components: Components) -> Any:
    """The symmetric 3 x 3 tensor with these upper components, and zeros for those not given."""
    return ufl.as_matrix(
        [[components.get((min(i, j), max(i, j)), 0) for j in range(3)] for i in range(3)]
    )


def _dot(row: Components, values: Components) -> Any:
    return sum(row[c] * value for c, value in values.items())


def _checked(part: str, value: Any, shape: tuple[int, ...]) -> Any:
    if getattr(value, "ufl_shape", () if isinstance(value, int | float) else None) != shape:
        wanted = "a 3 x 3 UFL tensor" if shape else "a UFL scalar"
        raise InputError(f"The {part} must return {wanted}, but returned {value}.")
    return ufl.as_ufl(value)
