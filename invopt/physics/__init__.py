"""Ready-made residuals and materials."""

from invopt.physics.hyperelasticity import mooney_rivlin, neo_hooke
from invopt.physics.plasticity import (
    MaterialPoint,
    PlasticMaterial,
    PlasticSolid,
    armstrong_frederick,
    hill,
    isotropic_elasticity,
    perzyna,
    prony,
    swift,
    voce,
    von_mises,
)
from invopt.physics.structures import ElasticBody, Network, Truss, frequency_response, point

__all__ = [
    "ElasticBody",
    "MaterialPoint",
    "Network",
    "PlasticMaterial",
    "PlasticSolid",
    "Truss",
    "armstrong_frederick",
    "frequency_response",
    "hill",
    "isotropic_elasticity",
    "mooney_rivlin",
    "neo_hooke",
    "perzyna",
    "point",
    "prony",
    "swift",
    "voce",
    "von_mises",
]
