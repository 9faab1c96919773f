"""Error bars, sampling, and the choice of a regularisation weight or of sensors."""

from invopt.uncertainty.posterior import Laplace, laplace
from invopt.uncertainty.regularisation import Regularisation, choose_regularisation
from invopt.uncertainty.sampling import Samples, sample
from invopt.uncertainty.sensors import choose_sensors
from invopt.uncertainty.standard_errors import Uncertainty

__all__ = [
    "Laplace",
    "Regularisation",
    "Samples",
    "Uncertainty",
    "choose_regularisation",
    "choose_sensors",
    "laplace",
    "sample",
]
