"""Small-strain plasticity and viscoelasticity, at a point or on a mesh."""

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

__all__ = [
    "MaterialPoint",
    "PlasticMaterial",
    "PlasticSolid",
    "armstrong_frederick",
    "hill",
    "isotropic_elasticity",
    "perzyna",
    "prony",
    "swift",
    "voce",
    "von_mises",
]
