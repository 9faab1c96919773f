"""The unknowns of an inverse problem, and the fields made from them."""

from invopt.parameters.parameter import Parameter

__all__ = ["Parameter"]
