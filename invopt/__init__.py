"""Inverse problems governed by PDEs, with exact derivatives."""

# ruff: noqa: F401, F403, I001
from invopt import _environment

from invopt.errors import InputError, InvoptError, NotConvergedError, SolveError
from invopt.data import *
from invopt.domain import *
from invopt.parameters import *
from invopt.models import *
from invopt.objectives import *
from invopt.optimize import *
from invopt.problem import Problem
from invopt.simulation import simulate
from invopt.parameters.shape import *
from invopt.experiments import *
from invopt.uncertainty import *
from invopt.verify import *
from invopt.output import *
from invopt import physics
from invopt.calibration import *
