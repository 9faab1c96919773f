"""Models: a residual, its conditions and its time scheme."""

from invopt.models.conditions import Dirichlet
from invopt.models.harmonic import Harmonic
from invopt.models.loads import PointLoads
from invopt.models.modal import Modal
from invopt.models.periodic import Periodic
from invopt.models.schemes import Dynamic, LoadSteps, Steady, Transient

__all__ = [
    "Dirichlet",
    "Dynamic",
    "Harmonic",
    "LoadSteps",
    "Modal",
    "Periodic",
    "PointLoads",
    "Steady",
    "Transient",
]
