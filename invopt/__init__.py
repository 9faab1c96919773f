"""Inverse problems governed by PDEs, with exact derivatives."""

# ruff: noqa: F403, I001
from mpi4py import MPI as _MPI  # noqa: F401

from invopt.errors import InputError, InvoptError, NotConvergedError, SolveError  # noqa: F401
from invopt.data import *
from invopt.domain import *
from invopt.parameters import *
from invopt.models import *
from invopt.objectives import *
from invopt.optimize import *
