"""Error bars, and the choice of a regularisation weight."""

from invopt.uncertainty.posterior import Laplace, laplace
from invopt.uncertainty.regularisation import Regularisation, choose_regularisation
from invopt.uncertainty.standard_errors import Uncertainty

__all__ = ["Laplace", "Regularisation", "Uncertainty", "choose_regularisation", "laplace"]
