"""Finds residuals that follow one another in time, and what that adds to the error bars.

The cosine transform of a stationary history has nearly independent coefficients, whose variances
are the spectrum of the noise. So the covariance of the objective's gradient follows from the
spectrum, which the residuals show. Above the lowest frequencies it is their mean square in narrow
bands. The lowest matter most, but there the fit has absorbed some of the noise. So a model is
fitted to them: white noise plus either first-order autoregressive noise or that of a logger's
low-pass filter. A short record leaves many such models open, so the logarithm of the spectrum is
averaged over them by their restricted likelihood.
Sensors may drift together, so each band also has a covariance between the sensors.
"""

from collections.abc import Callable, Iterator, Mapping, Sequence

from invopt.uncertainty.terms import Rows

import numpy as np

_FALSE_ALARMS = 0.01  # at most this share of fits with independent noise is taken for correlated
_IN_DOUBT = 0.2  # the chance below which it is worth finding what the fit has absorbed
_LEAST_CONTRAST = 1.5  # of slow over fast power. Less would widen the errors by under a quarter.
_FAR_BELOW_SIGMA = 0.01  # a mean square that only simulated data without noise leave
_LOWEST = 96  # frequencies that the model is fitted to, beyond those that the fit has absorbed
_SLOW = 12  # frequencies that count most in finding the drift that the sensors share
_BAND = 1.25  # the ratio of a band's ends, and of the lengths of histories that are taken together
_ABSORBED = 0.6  # the leverage above which a residual tells too little of the noise
_CORNERS, _SLOWEST_CORNER = 14, 0.7  # in half-waves over the record
_SLOWEST_CUT_OFF = 6.0  # a slower one could not be told from an error of the model
_PLAIN_ODDS = 5.0  # beforehand, for plain autoregressive noise over each other kind
_WHOLE = 1e-6  # leverages often sum to a whole number, which round-off must not lower
_TINY = np.finfo(float).tiny
_WHITE_SHARES = (1e-5, 0.01, 0.1, 1.0)  # of the spectrum at zero frequency


def is_correlated(
    rows: Rows, responses: Callable[[], Mapping[int, np.ndarray]] | None = None
) -> bool:
    """Whether the slow part of the residuals holds more power than chance explains: an F test.

    Args:
        responses: Gives those of `excess_scatter`. They may take sweeps, so they are asked for
            only if a first test is in doubt. Without them, the test errs towards independence.
    """
    limited = rows.limited
    histories = [history for history in rows.histories if limited[history].any()]
    is_slight = rows.has_sigma and np.mean(rows.residuals**2) < _FAR_BELOW_SIGMA
    if not histories or rows.is_exact or is_slight:
        return False
    from scipy.special import fdtrc

    powers = [_transformed(limited[history]) ** 2 for history in histories]
    frequency = np.concatenate([(np.arange(len(own)) + 0.5) / len(own) for own in powers])
    power = np.concatenate([own / own.mean() for own in powers])
    cuts = 0.5 ** np.arange(1, np.log2(max(map(len, powers))) - 0.9)

    def chance(freedom: np.ndarray) -> float:
        """The least over all cuts between slow and fast."""
        least = 1.0
        for is_slow in (frequency < cut for cut in cuts):
            slow, fast = freedom[is_slow].sum(), freedom[~is_slow].sum()
            if min(slow, fast) > 1:
                contrast = power[is_slow].sum() / slow / max(power[~is_slow].sum() / fast, 1e-16)
                least = min(least, fdtrc(slow, fast, contrast) if contrast > _LEAST_CONTRAST else 1)
        return least

    if (first := chance(np.ones(len(power)))) > _IN_DOUBT or responses is None:
        return first < _FALSE_ALARMS / len(cuts)
    slopes = responses()[rows.index]
    absorbed = np.concatenate([np.sum(_transformed(slopes[h]) ** 2, axis=1) for h in histories])
    return chance((1 - rows.weight * absorbed).clip(0)) < _FALSE_ALARMS / len(cuts)


def excess_scatter(
    misfits: Sequence[Rows], responses: Mapping[int, np.ndarray], factors: Mapping[int, float]
) -> np.ndarray:
    """Rows L such that L'L is what correlation adds to the covariance of the gradient.

    It never takes any away, so no error falls below that for independent noise.

    Args:
        responses: For each misfit, how its standardised values change along an orthonormal basis.
        factors: For each misfit, the variance of its weighted residuals if they are independent.
    """
    histories = []
    for rows in misfits:
        limited, root = rows.limited, rows.weight**0.5
        white = factors[rows.index] * (1 - rows.outliers / rows.count)
        for own in rows.histories:
            if limited[own].any():
                pair = _transformed(limited[own]), _transformed(responses[rows.index][own])
                histories.append((root * pair[0], root * pair[1], white))
    excess = 0.0
    for group in _of_like_length(histories):
        length = len(group[0][0])
        residuals, slopes = (np.stack([one[i][:length] for one in group], axis=1) for i in (0, 1))
        whites = np.array([one[2] for one in group])
        excess += _scatter(residuals, slopes) - _gram(slopes * whites[:, None] ** 0.5)
    values, turns = np.linalg.eigh(excess)
    return (turns * values.clip(0) ** 0.5).T


def _of_like_length(histories: list[tuple]) -> Iterator[list[tuple]]:
    group: list[tuple] = []
    for history in sorted(histories, key=lambda one: len(one[0])):
        if group and len(history[0]) > _BAND * len(group[0][0]):
            yield group
            group = []
        group.append(history)
    yield group


def _scatter(residuals: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The covariance of slopes . noise. The axes are frequency, sensor and direction."""
    length, sensors = residuals.shape
    leverage = np.sum(slopes**2, axis=(1, 2)) / sensors
    start = min(length, _LOWEST + int(leverage.sum() + _WHOLE))
    start = length if length < _BAND**2 * start else start
    scatter = np.zeros((slopes.shape[2],) * 2)
    for own, own_slopes in _common_and_rest(residuals[:start], slopes[:start]):
        spectrum, white = _lowest_spectrum(own, own_slopes, length)
        scatter += _coupled(white, own_slopes * spectrum[:, None, None] ** 0.5)
    while start < length:
        stop = length if length < _BAND**2 * start else int(_BAND * start)
        freedom = max(stop - start - leverage[start:stop].sum(), 1.0)
        scatter += _coupled(residuals[start:stop], slopes[start:stop]) / freedom
        start = stop
    return scatter


def _common_and_rest(residuals: np.ndarray, slopes: np.ndarray) -> list[tuple[np.ndarray, ...]]:
    """The sensors' main shared drift has a spectrum of its own, apart from each one's noise."""
    if residuals.shape[1] == 1:
        return [(residuals, slopes)]
    slow = residuals / np.arange(_SLOW, _SLOW + len(residuals))[:, None]
    axis = np.linalg.svd(slow, full_matrices=False)[2][:1]
    common, along = residuals @ axis.T, axis @ slopes
    return [(common, along), (residuals - common @ axis, slopes - axis.T @ along)]


def _lowest_spectrum(
    residuals: np.ndarray, slopes: np.ndarray, length: int
) -> tuple[np.ndarray, np.ndarray]:
    """A factor for each frequency, and rows L such that L'L is the covariance of the sensors."""
    count, sensors = residuals.shape
    axes, sizes, _ = np.linalg.svd(slopes.reshape(count * sensors, -1), full_matrices=False)
    is_absorbed = (sizes**2 > _ABSORBED) & (np.arange(len(sizes)) < residuals.size - sensors)
    # What the fit has partly absorbed is restored, and what it has mostly absorbed is left out.
    partly, leverage = axes[:, ~is_absorbed], (sizes[~is_absorbed] ** 2).clip(0, _ABSORBED)
    restored = partly @ (((1 - leverage) ** -0.5 - 1) * (residuals.ravel() @ partly))
    residuals = residuals + restored.reshape(count, -1)
    # Each sensor counts alike, whether its spectrum is flat or falls.
    scales = np.sqrt(np.arange(1, count + 1) @ residuals**2) + _TINY**0.25
    residuals = residuals / scales
    absorbed = axes[:, is_absorbed].reshape(count, sensors, -1) / scales[:, None]
    absorbed = np.linalg.qr(absorbed.reshape(count * sensors, -1))[0].reshape(absorbed.shape)
    grams = absorbed.transpose(0, 2, 1) @ absorbed
    products = np.einsum("jsk,js->jk", absorbed, residuals)
    # Sensors that drift together tell no more than one does.
    alike = np.linalg.svdvals(residuals * np.arange(1, count + 1)[:, None] ** 0.5) ** 2
    distinct = alike.sum() ** 2 / (alike @ alike + _TINY) or 1.0
    freedom = max(count * distinct - is_absorbed.sum(), 1.0)

    frequency = np.sin(np.pi / 2 * np.arange(count) / length) * 2 * length / np.pi
    drifting = frequency / np.geomspace(_SLOWEST_CORNER, count, _CORNERS)[:, None]
    filtered = frequency / np.geomspace(_SLOWEST_CUT_OFF, 2 * count, _CORNERS)[:, None]
    falls = 1 / (1 + np.vstack([drifting**2, filtered**8]))
    shapes = np.vstack([share + (1 - share) * falls for share in _WHITE_SHARES])
    normals = np.tensordot(1 / shapes, grams, 1)
    pulls = 1 / shapes @ products
    fitted = np.linalg.solve(normals, pulls[..., None])[..., 0]
    whole = 1 / shapes @ np.sum(residuals**2, axis=1)
    squares = np.maximum(whole - np.sum(fitted * pulls, axis=1), 1e-14 * whole + _TINY)
    losses = distinct * np.log(shapes).sum(axis=1) + np.linalg.slogdet(normals)[1]
    losses += freedom * np.log(squares)
    losses[:_CORNERS] -= 2 * np.log(_PLAIN_ODDS)
    weights, best = np.exp((losses.min() - losses) / 2), losses.argmin()
    # Two degrees of freedom less give the variance of Student's t.
    spectra = shapes * squares[:, None] / max(freedom / distinct - 2, 1.0)
    spectrum = np.exp(np.average(np.log(spectra), axis=0, weights=weights))
    left = (residuals - absorbed @ fitted[best]) / (shapes[best][:, None] * squares[best]) ** 0.5
    return spectrum, left * scales


def _coupled(noise: np.ndarray, slopes: np.ndarray) -> np.ndarray:
    """The sum over the frequencies of slopes' (noise' noise) slopes."""
    return _gram(np.linalg.qr(noise, "r") @ slopes)


def _gram(slopes: np.ndarray) -> np.ndarray:
    rows = slopes.reshape(-1, slopes.shape[-1])
    return rows.T @ rows


def _transformed(values: np.ndarray) -> np.ndarray:
    from scipy.fft import dct

    return dct(values, axis=0, norm="ortho")
