"""The L-curve: the weight at the sharpest corner of log(regulariser) against log(misfit).

Below that weight the regulariser grows and the fit hardly gains, and above it the reverse holds.
The slope of the curve is known exactly at each optimum, so its curvature takes only two of them.
"""

from itertools import pairwise

from invopt.errors import InputError, NotConvergedError
from invopt.uncertainty.weight_path import Point, WeightPath

import numpy as np

_FITS_ALL = 1e-7  # the slope of the L-curve, which is about the relative size of the residuals


def at_corner(path: WeightPath) -> Point:
    first = path.at(0.0)
    if min(first.misfit, first.penalty) < 0:
        raise InputError("The L-curve needs a misfit and regularisers that are not negative.")
    for step in (1.0, -1.0):
        _trace(path, step)
    # Halve the sharpest segment and its neighbours, down to an eighth of a decade.
    while True:
        points = path.sorted()
        bends = _curvatures(points)
        if not bends.max(initial=0.0) > 0:
            raise InputError(
                "The L-curve has no corner, as happens when the unknowns can fit all of the data. "
                "Use method='discrepancy'."
            )
        best = int(np.argmax(bends))
        near = list(pairwise(point.exponent for point in points[max(best - 1, 0) : best + 3]))
        if not (wide := [(a + b) / 2 for a, b in near if b - a > 0.25]):
            break
        for exponent in reversed(wide):
            path.at(exponent)
    angles = [point.angle for point in points]
    if (turn := np.degrees(max(angles[: best + 1]) - min(angles[best + 1 :]))) < 20:
        path.notes.append(
            f"The curve turns by only {turn:.0f} degrees, so the choice is a weak one."
        )
    return path.at((points[best].exponent + points[best + 1].exponent) / 2)


def _trace(path: WeightPath, step: float) -> None:
    """Follow the L-curve in one direction, as far as a corner can lie."""
    reached = path.at(0.0)
    if step < 0 and _is_past_corner(path.sorted()):
        return
    try:
        for last, reached in path.outwards(step):
            fits_all = reached.angle < _FITS_ALL and reached.misfit < last.misfit / 2
            if step < 0 and (fits_all or _is_past_corner(path.sorted())):
                return
    except NotConvergedError:
        path.notes.append(
            f"The curve ends at the factor {reached.factor:.3g}, since the next solve did not "
            "converge."
        )


def _curvatures(points: list[Point]) -> np.ndarray:
    """Of each segment, in the logarithms. Segments too short to measure count as straight."""
    logs = np.log(np.maximum([[point.misfit, point.penalty] for point in points], 1e-300))
    lengths = np.linalg.norm(np.diff(logs, axis=0), axis=1)
    turns = -np.diff([point.angle for point in points])
    return turns / np.where(lengths > 1e-3, lengths, np.inf)


def _is_past_corner(points: list[Point]) -> bool:
    """Whether the weakest weight lies on the steep arm, where solves only get harder."""
    bends = _curvatures(points)
    if not (len(bends) > 1 and points[0].angle > np.pi / 3 and 0 < bends.max() > 3 * bends[0]):
        return False
    # The angle is also steep where the curve merely rests, in a gap of the spectrum.
    return points[0].penalty > 2 * points[int(np.argmax(bends)) + 1].penalty
