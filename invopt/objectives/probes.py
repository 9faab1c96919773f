"""A misfit for sensors that see a patch around their position, such as a laser's spot."""

from collections.abc import Callable
from functools import lru_cache, partial
from typing import Any

from invopt.algebra.graph import Graph
from invopt.data.measurements import Measurements
from invopt.domain.entities import check_markers, integration_entities
from invopt.domain.tabulation import Sites, quadrature_sites
from invopt.errors import InputError
from invopt.objectives.observer import Comparison, FrameSampling, Observer, Samples
from invopt.objectives.rows import reading, take_up
from invopt.objectives.terms import Term
from invopt.parameters.checks import positive
from invopt.ranks import largest, total

import basix
import numpy as np
import ufl
from dolfinx.mesh import Mesh
from mpi4py import MPI
from scipy import sparse

# In widths. Beyond the reach, the squared weight is below the round-off of its peak.
_REACH, _LONGEST_CELL = 3.1, 6.0


class ProbeMisfit(Term):
    """The misfit to sensors that see a Gaussian spot around their position, such as pyrometers.

    It is the sum over the rows of the integral of (w_i (expression - d_i) / sigma_i)^2, with the
    weight `w_i = exp(-2 |x - x_i|^2 / width^2)`. As in MOOSE the weight is not normalised, and
    there is no factor 1/2. No form is compiled, however many probes there are. With a `Shape`,
    probes move with the mesh: the weight and the measure stay those of the unmoved mesh.

    Args:
        expression: What the probes read, as for `PointMisfit`.
        measurements: The `Measurements`, whose points x_i are the centres of the spots.
        width: The distance at which the weight has fallen to 1/e^2.
        measure: The volume or side that they see, such as `domain.ds("top")`. By default, all
            cells. Unless it sets a degree, the quadrature is chosen to resolve the weight.
    """

    def __init__(
        self,
        expression: Any,
        measurements: Measurements,
        width: float,
        *,
        measure: ufl.Measure | None = None,
    ) -> None:
        self.expression, self.measurements = reading(expression, measurements), measurements
        self.width = positive(width, "The width of a probe")
        self.measure: ufl.Measure = ufl.dx if measure is None else measure
        kinds = ("cell", "exterior_facet")
        if not isinstance(self.measure, ufl.Measure) or self.measure.integral_type() not in kinds:
            raise InputError('Probes see a volume or a side, as in measure=domain.ds("top").')

    def observer(self, graph: Graph) -> Observer:
        data, mesh = self.measurements, graph.mesh_for(self.expression)
        if self.measure.ufl_domain() not in (None, mesh.ufl_domain()):
            raise InputError("The measure of a ProbeMisfit must be on the model's mesh.")
        if data.points.shape[1] < mesh.geometry.dim:
            raise InputError(f"Each probe needs {mesh.geometry.dim} coordinates.")
        in_time = take_up(graph, data)
        moments = np.zeros(len(data)) if data.times is None else data.times
        _, first_rows, frame_of_row = np.unique(moments, return_index=True, return_inverse=True)
        centres, probe_of_row = np.unique(_padded(data.points), axis=0, return_inverse=True)
        sites, weights = self._weights(mesh, centres)
        if not (sums := total(graph.comm, weights.sum(axis=1))).all():
            row = int(np.argmin(sums[probe_of_row]))
            raise InputError(
                f"The probe at {tuple(data.points[row].tolist())} ({data.describe_row(row)}) sees "
                f"nothing within {_REACH} widths. Check the units, the measure and its degree."
            )
        frames = np.split(np.argsort(frame_of_row), np.cumsum(np.bincount(frame_of_row))[:-1])

        @lru_cache(2)
        def pairs(frame: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
            seen = weights[probe_of_row[frames[frame]]].tocoo()
            return frames[frame][seen.row], seen.col, seen.data

        components = int(np.prod(self.expression.ufl_shape))
        loss = _WeightedSquares(data, pairs, components)
        return Observer(
            graph.at_points(self.expression, sites),
            FrameSampling(in_time[first_rows], sites.count * components),
            loss,
            survey=partial(loss.means, graph.comm),
        )

    def _weights(self, mesh: Mesh, centres: np.ndarray) -> tuple[Sites, sparse.csr_array]:
        """The quadrature points near any probe, and each probe's w^2 times their volumes."""
        from scipy.spatial import KDTree

        probes, reach = KDTree(centres), _REACH * self.width
        cells, parts = _entities(mesh, self.measure)
        is_side = self.measure.integral_type() != "cell"
        nodes = mesh.geometry.x[mesh.geometry.dofmaps[0][cells]]
        lengths = np.ptp(nodes, axis=1)
        near = probes.query(nodes.mean(axis=1))[0] < reach + np.linalg.norm(lengths, axis=1)
        longest = largest(mesh.comm, lengths[near])
        sites, volumes = _quadrature(mesh, cells[near], parts[near], is_side, self._degree(longest))
        positions = _padded(sites.coordinates)
        within = probes.query(positions)[0] <= reach
        found = probes.sparse_distance_matrix(
            KDTree(positions[within]), reach, output_type="ndarray"
        )
        factors = np.exp(-4 * (found["v"] / self.width) ** 2) * volumes[within][found["j"]]
        shape = (len(centres), int(within.sum()))
        return sites[within], sparse.csr_array((factors, (found["i"], found["j"])), shape)

    def _degree(self, longest: float) -> int:
        if (given := self.measure.metadata().get("quadrature_degree")) is not None:
            return given
        if longest > _LONGEST_CELL * self.width:
            raise InputError(
                f"Probes of width {self.width:g} are far narrower than the cells around them "
                f"({longest:g}). Use PointMisfit, refine the mesh, or give the measure a degree."
            )
        order = ufl.algorithms.estimate_total_polynomial_degree(self.expression)
        return 2 * int(np.max(order)) + 4 + int(np.ceil(14 * longest / self.width))


class _WeightedSquares:
    """The loss on the values at the quadrature points, with one block for each time.

    Args:
        pairs: For a block, the row, the point and the weight wherever a row sees a point.
    """

    degree = 2.0

    def __init__(
        self, data: Measurements, pairs: Callable[[int], tuple[Any, Any, Any]], components: int
    ) -> None:
        self._data, self._pairs, self._components = data, pairs, components

    def value(self, index: int, block: np.ndarray) -> Any:
        return np.sum(self._factors(index) * self._residuals(index, block) ** 2)

    def slope(self, index: int, block: np.ndarray) -> np.ndarray:
        return self._spread(index, self._residuals(index, block), block.size)

    def curvature(self, index: int, block: np.ndarray, change: np.ndarray) -> np.ndarray:
        return self._spread(index, self._read(index, change), block.size)

    def means(self, comm: MPI.Comm, samples: Samples) -> Comparison:
        """What each probe reads: the mean of the expression under its weight."""
        data = self._data
        sums, weights = np.zeros((len(data), data.values[0].size)), np.zeros((len(data), 1))
        for frame, block in enumerate(samples):
            rows, _, factors = self._pairs(frame)
            if len(rows):
                np.add.at(sums, rows, factors[:, None] * self._read(frame, block))
                np.add.at(weights, rows, factors[:, None])
        means = (total(comm, sums) / total(comm, weights)).reshape(data.values.shape)
        return Comparison.of(data, means)

    def _rows(self, index: int, array: np.ndarray) -> np.ndarray:
        return array.reshape(len(array), -1)[self._pairs(index)[0]]

    def _factors(self, index: int) -> np.ndarray:
        sigma, weights = self._data.sigma, self._pairs(index)[2][:, None]
        return weights if sigma is None else weights / self._rows(index, sigma) ** 2

    def _read(self, index: int, block: np.ndarray) -> np.ndarray:
        values = block.reshape(-1, self._components)[self._pairs(index)[1]]
        if self._data.weights is None:
            return values
        return np.sum(values * self._rows(index, self._data.weights), axis=1, keepdims=True)

    def _residuals(self, index: int, block: np.ndarray) -> np.ndarray:
        return self._read(index, block) - self._rows(index, self._data.values)

    def _spread(self, index: int, residuals: np.ndarray, size: int) -> np.ndarray:
        shares = 2 * self._factors(index) * residuals
        if self._data.weights is not None:
            shares = shares * self._rows(index, self._data.weights)
        entries = self._components * self._pairs(index)[1][:, None] + np.arange(self._components)
        return np.bincount(entries.ravel(), shares.ravel(), size).astype(float, copy=False)


def _entities(mesh: Mesh, measure: ufl.Measure) -> tuple[np.ndarray, np.ndarray]:
    """This rank's cells of a measure and, for a side, which facet of each is meant."""
    kind, ids, markers = measure.integral_type(), measure.subdomain_id(), measure.subdomain_data()
    if ids != "everywhere" and markers is None:
        raise InputError(f"The measure names the marker {ids}, but has no subdomain_data.")
    check_markers(measure)
    packed = integration_entities(mesh, kind, markers, ids)
    return (packed, 0 * packed) if kind == "cell" else (packed[::2], packed[1::2])


def _quadrature(
    mesh: Mesh, cells: np.ndarray, parts: np.ndarray, is_side: bool, degree: int
) -> tuple[Sites, np.ndarray]:
    """The quadrature points of some cells, or of one facet of each, with their volumes."""
    cell, dimension = mesh.basix_cell(), mesh.topology.dim - is_side
    points, weights = np.zeros((1, 0)), np.ones(1)
    if dimension:
        points, weights = basix.make_quadrature(
            basix.cell.subentity_types(cell)[dimension][0], degree
        )
    return quadrature_sites(mesh, cells, parts if is_side else None, points, weights)


def _padded(points: np.ndarray) -> np.ndarray:
    return np.pad(points, ((0, 0), (0, 3 - points.shape[1])))
