"""Where the entries of a field, a curve or a history lie, and how much of it each stands for."""

from invopt.algebra.spaces import Ghosts, local_size, owned_size
from invopt.derivatives.regularisers import from_entries
from invopt.parameters.design import Design
from invopt.parameters.parameter import Parameter
from invopt.parameters.piecewise import knots_of
from invopt.ranks import total

import basix
import numpy as np
from dolfinx import fem
from petsc4py import PETSc


def shares(design: Design, parameter: Parameter) -> np.ndarray:
    """The lumped mass of each entry that this rank owns. Over all ranks they sum to one."""
    if parameter.is_field:
        space = parameter.function_space
        masses = _spread(space, _cells(space)[0])
    else:
        halves = np.diff(_knots(parameter)) / 2
        masses = _along_first_axis(design, parameter, np.append(halves, 0) + np.append(0, halves))
    return masses / total(design.comm, masses.sum())


def mass_of_history(design: Design, parameter: Parameter) -> PETSc.Mat:
    """The mass matrix of a field at every knot, whose entries sum to one.

    It is exact for linear simplices, and close enough to precondition any other element.
    """
    space = parameter.function_space
    volumes, block = _cells(space)[0], space.dofmap.index_map_bs
    nodes = space.dofmap.list[: volumes.size]
    numbers = space.dofmap.index_map.local_to_global(nodes.ravel()).reshape(nodes.shape)
    entries = numbers[..., None] * block + np.arange(block)
    values = volumes[:, None, None, None] * (1 + np.eye(nodes.shape[1]))[..., None]
    rows, columns, values = np.broadcast_arrays(entries[:, None], entries[:, :, None], values)
    values = values / total(design.comm, values.sum())
    return from_entries(design, parameter, rows.ravel(), columns.ravel(), values.ravel())


def smoothest_waves(design: Design, parameter: Parameter) -> list[np.ndarray]:
    """Half a cosine wave along the longest side of the mesh, and another along the knots.

    They are near the first eigenvectors of a Laplacian in space and in time.
    """
    fractions = []
    if parameter.is_field:
        space = parameter.function_space
        volumes, centres = _cells(space)
        lowest = np.min(design.comm.allgather(centres.min(axis=0, initial=np.inf)), axis=0)
        highest = np.max(design.comm.allgather(centres.max(axis=0, initial=-np.inf)), axis=0)
        axis = (highest - lowest).argmax()
        along = (centres[:, axis] - lowest[axis]) / (highest[axis] - lowest[axis] or 1.0)
        fractions.append(_spread(space, volumes * along) / _spread(space, volumes))
    if not parameter.is_field or parameter.function_space.dofmap.bs > 1:
        knots = _knots(parameter)
        along = (knots - knots[0]) / (np.ptp(knots) or 1.0)
        fractions.append(_along_first_axis(design, parameter, along))
    return [np.cos(np.pi * fraction) for fraction in fractions]


def _knots(parameter: Parameter) -> np.ndarray:
    """An array that belongs to no curve counts as evenly spaced."""
    table = knots_of(parameter)
    return np.arange(float(parameter.ufl_shape[0])) if table is None else table.knots


def _along_first_axis(design: Design, parameter: Parameter, values: np.ndarray) -> np.ndarray:
    """A value for each knot, as one for each entry that this rank owns."""
    part, others = design.slices[parameter.name], int(np.prod(parameter.ufl_shape[1:]))
    return np.resize(values.repeat(others), part.stop - part.start)


def _cells(space: fem.FunctionSpace) -> tuple[np.ndarray, np.ndarray]:
    """The volumes, but for a common factor, and the centres of this rank's cells."""
    mesh = space.mesh
    count = mesh.topology.index_map(mesh.topology.dim).size_local
    element = mesh.ufl_domain().ufl_coordinate_element().basix_element
    middle = basix.geometry(element.cell_type).mean(axis=0, keepdims=True)
    mapped = (
        element.tabulate(1, middle)[:, 0, :, 0] @ mesh.geometry.x[mesh.geometry.dofmaps[0][:count]]
    )
    edges = mapped[:, 1:]
    return np.sqrt(abs(np.linalg.det(edges @ edges.transpose(0, 2, 1)))), mapped[:, 0]


def _spread(space: fem.FunctionSpace, of_cells: np.ndarray) -> np.ndarray:
    """For each owned entry, the sum over the cells that it belongs to.

    Unlike the row sums of a mass matrix this is positive for every element, and needs no form.
    """
    entries, block = space.dofmap.list[: of_cells.size], space.dofmap.index_map_bs
    repeated = np.repeat(of_cells, entries.shape[1])
    dual = np.bincount(entries.ravel(), repeated, local_size(space) // block).repeat(block)
    return Ghosts(space).collect(dual.astype(float))[: owned_size(space)]
