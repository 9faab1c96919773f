"""Judges the steps between the times of rows: they may repeat, go back or pause."""

import numpy as np

# A logger's jitter repeats a rounded stamp now and then. More than this share is a coarse clock.
MOST_REPEATS = 0.2
TOO_COARSE = (
    "many rows have the same time as the one before, so the clock is too coarse for them. Pass the "
    "time between rows as `interval`, or name a finer column as `time`."
)


def usual_step(times: np.ndarray) -> float:
    """The lower median of the steps forward, or 0."""
    steps = np.diff(times)
    return float(np.quantile(steps[steps > 0], 0.5, method="lower")) if (steps > 0).any() else 0.0


def is_newest_first(times: np.ndarray) -> bool:
    """Whether the times fall throughout. One step back is rather a clock that was set."""
    steps = np.diff(times)
    return bool((steps <= 0).all() and (steps < 0).sum() > 1)


def repeated(times: np.ndarray, lines: np.ndarray) -> np.ndarray:
    """The lines whose time is that of the row before."""
    return lines[1:][np.diff(times) == 0]


def order_error(times: np.ndarray, source: str, lines: np.ndarray) -> str:
    """Why these cannot be the times of one sensor's readings, or ""."""
    steps = np.diff(times)
    if (steps < 0).any() and not is_newest_first(times):
        row = int(np.argmax(steps < 0)) + 1
        return (
            f"{source}, line {lines[row]}: the clock jumps back by {-steps[row - 1]:g}. Pass "
            f"last_line={lines[row - 1]} to read_table for the rows before that, `time_zone` if "
            "summer time ended, or the time between rows as `interval` if the logger ran on."
        )
    if steps.size > 1 and 2 * np.count_nonzero(steps) <= steps.size:
        return f"{source}, line {repeated(times, lines)[0]}: {TOO_COARSE}"
    return ""
