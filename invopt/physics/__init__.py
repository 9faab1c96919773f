"""Ready-made residuals and materials, written only with invopt's public names."""

# ruff: noqa: F403
from invopt.physics.plasticity import *
from invopt.physics.structures import *
