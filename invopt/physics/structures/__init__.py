"""Lumped masses, trusses and elastic bodies."""

from invopt.physics.structures.elasticity import ElasticBody
from invopt.physics.structures.frequency import frequency_response
from invopt.physics.structures.lumped import Network, point
from invopt.physics.structures.truss import Truss

__all__ = ["ElasticBody", "Network", "Truss", "frequency_response", "point"]
