"""The marginal likelihood of the regularisers' weight, from the fit linearised at one weight.

Along the eigenvectors of the prior's Hessian, in a basis where the whole Hessian is the identity,
the fit falls apart into scalar ones. Each has a share p of its curvature from the prior. With the
regularisers times f, minus the logarithm of the evidence is then, but for a constant,

    J(f) / s + sum(log(1 - p + f p) - log f) / 2,

where J(f) is the least objective, and s makes it a negative log-density. At the minimum, twice the
regularisers over s equal sum(1 - p), the number of patterns that the data determine (MacKay, 1992).
"""

from invopt.uncertainty.curvature import Curvature
from invopt.uncertainty.noise import Noise

import numpy as np

_DECADES = np.linspace(-8, 8, 3201)  # of the factor
_ONE_SIGMA, _RULED_OUT = 0.5, 5.4  # losses of log-evidence that chance gives in 32 % and 0.1 %
_NO_GAIN = 1e-3
_NOT_QUADRATIC = 1.5  # a regulariser's tangent parabola may dip a little below zero, but not more


class Evidence:
    """How well the data support each factor on the regularisers. Collective.

    Attributes:
        is_quadratic: False for regularisers such as total variation, which are no Gaussian prior.
        decades: The decimal logarithm of the best factor.
        is_unbounded: Whether the evidence rises for ever. `decades` is then the weakest factor that
            the data cannot tell from an infinite one.
    """

    def __init__(self, curvature: Curvature, noise: Noise) -> None:
        reduced, terms, flat = curvature.reduced, curvature.terms, curvature.without_prior
        shares, turns = np.linalg.eigh(curvature.prior_hessian)
        shares, turns = shares[flat:].clip(np.finfo(float).eps ** 2, 1.0), turns[:, flat:]
        of_prior, of_all = (
            curvature.inner(reduced.gradient(weights), curvature.basis) @ turns
            for weights in (terms.regularisers, terms.regularisers + terms.misfits)
        )
        whole = terms.regularisers @ reduced.values()
        slack = _NO_GAIN * noise.prior_factor
        self.is_quadratic = np.sum(of_prior**2 / shares) / 2 <= _NOT_QUADRATIC * abs(whole) + slack
        # A Newton step removes what the optimiser has left, which a strong prior would magnify.
        penalties = (of_prior - shares * of_all) ** 2 / shares / 2

        factors, rises, volumes = 10.0**_DECADES, 0 * _DECADES, 0 * _DECADES
        for share, penalty in zip(shares, penalties, strict=True):
            curvatures = 1 - share + factors * share
            rises += penalty * (factors - 1) / curvatures
            volumes += np.log(curvatures / factors) / 2
        if (freedom := noise.common_freedom) is None:
            self._losses = rises / noise.prior_factor + volumes
        else:  # the noise is estimated anew for each factor
            least = noise.prior_factor * freedom / 2 + penalties.sum()
            ratios = np.maximum(1 + rises / least, np.minimum(factors, 1))
            self._losses = (freedom + np.sum(1 - shares)) / 2 * np.log(ratios) + volumes
        self._losses -= self._losses.min()
        self.is_unbounded = bool(self._losses[-1] < _NO_GAIN)
        best = np.argmax(self._losses <= (_ONE_SIGMA if self.is_unbounded else 0.0))
        self.decades = float(_DECADES[best])

    def note(self) -> str:
        """Which factors lie within one standard deviation of the best."""
        if self.is_unbounded:
            return (
                "The data show no more detail than the strongest regularisers allow. The weight is "
                "the weakest that explains them as well, so that the error bars do not vanish."
            )
        least, most = 10.0 ** _DECADES[self._losses <= _ONE_SIGMA][[0, -1]]
        return f"The evidence allows {least:.2g} to {most:.2g} times this weight."

    def doubts(self) -> list[str]:
        """A note, if the data rule out regularisers as strong as the present ones."""
        is_ruled_out = self._losses[len(_DECADES) // 2] > _RULED_OUT
        if not (self.is_quadratic and is_ruled_out and self.decades < 0):
            return []
        return [
            f"The data call for regularisers about {float(f'{10**-self.decades:.2g}'):g} times "
            "weaker, so the error bars are probably too narrow. Choose the weight by the evidence."
        ]
