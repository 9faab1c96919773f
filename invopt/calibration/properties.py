"""The properties that a test report lists, read from the curve as ISO 6892-1 defines them."""

from dataclasses import dataclass

from invopt.calibration.elastic import SIGNIFICANT, noise_level

import numpy as np

PROOF_STRAIN = 0.002
# A yield plateau reaches at least the first plastic strain, and at most the second.
_SHORTEST_PLATEAU, _LONGEST_PLATEAU = 0.006, 0.06
# Over as much strain again, the stress gains this share, and this many times as much as before.
_LEAST_GAIN, _STEEPER = 0.02, 3.0


@dataclass(frozen=True)
class Properties:
    """What one test shows without any fit. One that the test does not show is None.

    All are engineering values and positive, in compression too. Stresses are in MPa.

    Attributes:
        modulus: The slope of the elastic line.
        proof_stress: Rp0.2, the stress at a plastic strain of 0.2 %.
        upper_yield_stress: ReH, the peak before the stress drops at the start of yielding.
        yield_point_elongation: Ae, the plastic strain at which a yield plateau ends.
        tensile_strength: Rm, the greatest stress after any such peak.
        uniform_elongation: Agt, the total strain at that stress, as a ratio.
        passes_peak: Whether the test went on until the load fell. If not, the last two are only
            lower limits.
    """

    modulus: float | None = None
    proof_stress: float | None = None
    upper_yield_stress: float | None = None
    yield_point_elongation: float | None = None
    tensile_strength: float | None = None
    uniform_elongation: float | None = None
    passes_peak: bool = False

    def describe(self, *, is_compression: bool) -> list[str]:
        """A line of text for each property that the test shows.

        Args:
            is_compression: Whether to name the last two as those of a compression test.
        """
        limit = "" if self.passes_peak else "at least "
        strength, elongation = "Tensile strength Rm", "Uniform elongation Agt"
        if is_compression:
            strength, elongation = "Compressive strength", "Strain at that stress"
        rows = [
            ("Elastic slope", self.modulus, "{:.0f} MPa"),
            ("Upper yield stress ReH", self.upper_yield_stress, "{:.4g} MPa"),
            ("Proof stress Rp0.2", self.proof_stress, "{:.4g} MPa"),
            ("Yield plateau Ae", self.yield_point_elongation, "{:.2%}"),
            (strength, self.tensile_strength, limit + "{:.4g} MPa"),
            (elongation, self.uniform_elongation, limit + "{:.2%}"),
        ]
        return [
            f"{name:22} = {form.format(value).replace('%', ' %')}"
            for name, value, form in rows
            if value is not None
        ]


def proof_stress(plastic_strain: np.ndarray, stress: np.ndarray) -> float | None:
    """The stress at which the plastic strain of a rising curve passes 0.2 % for the last time."""
    below = np.flatnonzero(plastic_strain <= PROOF_STRAIN)
    if len(below) == 0 or below[-1] + 1 == len(stress):
        return None
    pair = slice(below[-1], below[-1] + 2)
    return float(np.interp(PROOF_STRAIN, plastic_strain[pair], stress[pair]))


def yield_plateau(plastic_strain: np.ndarray, stress: np.ndarray) -> float | None:
    """The plastic strain at which a flat curve starts to harden, or None if it has no plateau.

    That corner lies furthest below the chord that spans it.
    """
    is_new = plastic_strain >= np.maximum.accumulate(plastic_strain)
    strain, stress = plastic_strain[is_new], stress[is_new]
    last = min(strain[-1], _LONGEST_PLATEAU)
    if last <= _SHORTEST_PLATEAU or strain[0] > PROOF_STRAIN:
        return None
    grid, step = np.linspace(PROOF_STRAIN, last, 100, retstep=True)
    near = (stress[abs(strain - at) < step] for at in grid)
    level = np.interp(grid, strain, stress)
    level = np.array(
        [np.median(s) if len(s) > 2 else at for s, at in zip(near, level, strict=True)]
    )
    level = np.maximum.accumulate(level)  # which bridges unloadings
    corner = int(np.argmax(np.linspace(level[0], level[-1], len(grid)) - level))
    before, after = level[corner] - level[0], level[min(2 * corner, len(grid) - 1)] - level[corner]
    least = _LEAST_GAIN * level[0] + SIGNIFICANT * noise_level(stress)
    is_flat = after > max(least, _STEEPER * before)
    return float(grid[corner]) if is_flat and grid[corner] > _SHORTEST_PLATEAU else None
