"""Misfits, regularisers and other terms of an objective."""

from invopt.objectives.matern import matern
from invopt.objectives.misfits import FieldMisfit, IntegralMisfit, PointMisfit
from invopt.objectives.modal import ModalMisfit
from invopt.objectives.probes import ProbeMisfit
from invopt.objectives.regularisers import smoothness, tikhonov, total_variation
from invopt.objectives.response import ResponseMisfit
from invopt.objectives.terms import AtTime, Constraint, TimeIntegral

__all__ = [
    "AtTime",
    "Constraint",
    "FieldMisfit",
    "IntegralMisfit",
    "ModalMisfit",
    "PointMisfit",
    "ProbeMisfit",
    "ResponseMisfit",
    "TimeIntegral",
    "matern",
    "smoothness",
    "tikhonov",
    "total_variation",
]
