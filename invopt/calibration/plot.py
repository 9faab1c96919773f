"""Draws a fit over its tests, with the rows that were corrected or left out."""

from collections.abc import Sequence

from invopt.calibration.curves import Curve
from invopt.calibration.properties import PROOF_STRAIN

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

# The inset shows the strains up to this many times that at the proof stress.
_ZOOM = 1.6


def plot_fit(curves: Sequence[Curve], figure: Figure | None = None) -> Figure:
    """A panel for each test. An inset enlarges the start, where most corrections are made."""
    across = min(len(curves), 2)
    down = -(-len(curves) // across)
    figure = figure or Figure(figsize=(6.4 * across, 4.8 * down), layout="constrained")
    for place, curve in enumerate(curves, start=1):
        axes = figure.add_subplot(down, across, place)
        _draw(axes, curve)
        axes.set_title(curve.name, parse_math=False)
        axes.set_xlabel(f"{curve.kind} strain (%)".strip())
        axes.set_ylabel(f"{curve.kind} stress (MPa)".strip())
        if curve.sign < 0 and not curve.reverses:
            axes.invert_xaxis()
            axes.invert_yaxis()
        _enlarge_start(axes, curve)
        axes.legend(
            loc="upper center", bbox_to_anchor=(0.5, -0.14), ncols=4, frameon=False, fontsize=9
        )
    return figure


def _draw(axes: Axes, curve: Curve) -> None:
    if curve.uncorrected.size:
        strain, stress = curve.uncorrected
        axes.plot(100 * strain, stress, color="C1", lw=0.7, alpha=0.7, label="as read")
    if curve.left_out.size:
        strain, stress = curve.left_out
        axes.plot(100 * strain, stress, ".", color="0.65", ms=4, label="left out")
    label = "corrected" if curve.uncorrected.size else "measured"
    axes.plot(100 * curve.strain, curve.stress, ".", color="C0", ms=4, label=label)
    label = f"fit, RMS error {curve.rms_error:.3g} MPa"
    strain, stress = np.append(0, curve.strain), np.append(0, curve.fitted)  # It starts unstrained.
    axes.plot(100 * strain, stress, color="black", lw=1.1, label=label)
    axes.grid(alpha=0.3)


def _enlarge_start(axes: Axes, curve: Curve) -> None:
    modulus, proof = curve.properties.modulus, curve.properties.proof_stress
    if curve.reverses or modulus is None or proof is None:
        return
    sign, at_proof = curve.sign, PROOF_STRAIN + proof / modulus
    right = _ZOOM * at_proof
    if curve.uncorrected.size:
        as_read = sign * curve.uncorrected
        at_proof_as_read = as_read[0, np.argmax(as_read[1] >= proof)]
        right = np.clip(at_proof_as_read, right, 3 * right)
    if right > abs(curve.strain).max() / 3:
        return
    shown = abs(curve.stress[abs(curve.strain) < right])
    top = 1.1 * shown.max(initial=curve.properties.upper_yield_stress or proof)
    before = sign * curve.left_out[0, sign * curve.left_out[0] < 0]
    left = max(before.min(initial=0), -right) - 0.04 * right
    inset = axes.inset_axes((0.36, 0.09, 0.46, 0.46))
    _draw(inset, curve)
    line = sign * np.array([[PROOF_STRAIN, at_proof], [0, proof]])
    inset.plot(100 * line[0], line[1], "--o", color="C3", lw=0.8, ms=4, markevery=[1])
    inset.annotate(
        f"Rp0.2 = {proof:.0f} MPa" if proof >= 100 else f"Rp0.2 = {proof:.3g} MPa",
        (0.97, 0.08),
        xycoords="axes fraction",
        ha="right",
        color="C3",
        fontsize=8,
    )
    inset.set(xlim=(100 * sign * left, 100 * sign * right), ylim=(-0.05 * sign * top, sign * top))
    inset.tick_params(labelsize=8)
