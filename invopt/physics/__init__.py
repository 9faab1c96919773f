"""Ready-made structures and materials, so that their weak forms need not be written out."""

from invopt.physics.hyperelasticity import mooney_rivlin, neo_hooke
from invopt.physics.plasticity.material import PlasticMaterial
from invopt.physics.plasticity.material_point import MaterialPoint
from invopt.physics.plasticity.parts import (
    armstrong_frederick,
    hill,
    isotropic_elasticity,
    perzyna,
    swift,
    voce,
    von_mises,
)
from invopt.physics.plasticity.solid import PlasticSolid
from invopt.physics.plasticity.viscoelasticity import prony
from invopt.physics.structures.elasticity import ElasticBody
from invopt.physics.structures.frequency import frequency_response
from invopt.physics.structures.lumped import Network, point
from invopt.physics.structures.truss import Truss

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
