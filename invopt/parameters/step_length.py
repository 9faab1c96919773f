"""The length of a model's present step, for laws that are integrated within the residual."""

from invopt.algebra.graph import DerivedField, Graph
from invopt.algebra.operators import Operator
from invopt.algebra.spaces import number_space
from invopt.errors import InputError
from invopt.parameters.piecewise import piecewise_linear

import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh


def step_length(mesh: Mesh) -> fem.Function:
    """The length of the step that a model is taking, for use in its forms.

    It follows the model's own `times`, which may be uneven, so a law of creep or relaxation in a
    `LoadSteps` model cannot fall out of step with them. The model needs its `t=`.

    Args:
        mesh: The model's mesh.
    """
    if not isinstance(mesh, Mesh):
        raise InputError(f"step_length takes a mesh, but got a {type(mesh).__name__}.")
    return _StepLength(number_space(mesh), name="step length")


class _StepLength(DerivedField):
    def operator(self, graph: Graph) -> Operator:
        if graph.times is None or graph.clock is None:
            raise InputError(
                "The length of a step, which a rate-dependent material needs, belongs to a model "
                "with `times=` and `t=`. For the latter, pass fem.Constant(mesh, 0.0)."
            )
        lengths = np.diff(graph.times)
        history = piecewise_linear(graph.clock.symbol, graph.times, [lengths[0], *lengths])
        return history.operator(graph)
