"""Reads the present values of an expression along the cells of a line mesh."""

from typing import Any

from invopt.algebra.expressions import as_expression
from invopt.algebra.graph import Graph
from invopt.domain.tabulation import Sites

import numpy as np
from dolfinx.mesh import Mesh


def mean_by_label(
    mesh: Mesh, expression: Any, places: list[float], labels: np.ndarray
) -> np.ndarray:
    """Row i is the mean over the places labelled i. The mesh must have no ghost cells.

    Args:
        places: Positions from 0 to 1 along each cell.
        labels: One row for each of this rank's cells, and one column for each place.
    """
    expression, graph = as_expression(expression), Graph(mesh, (), (), None, None)
    cells = np.repeat(np.arange(len(labels)), len(places))
    operator = graph.at_points(
        expression, Sites(mesh, cells, np.tile(places, len(labels))[:, None])
    )
    graph.refresh()
    own = operator.value().reshape(len(cells), *expression.ufl_shape)
    values, labels = (np.concatenate(mesh.comm.allgather(a)) for a in (own, labels.ravel()))
    sums = np.zeros((labels.max() + 1, *expression.ufl_shape))
    np.add.at(sums, labels, values)
    return (sums.T / np.bincount(labels)).T
