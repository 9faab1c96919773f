"""Trust-region steps for few unknowns, from whole Hessians. Every rank does the same algebra."""

from collections.abc import Iterator, Sequence

from invopt.optimize.objective import Objective, Point
from invopt.optimize.quadratic import box_minimum, damping_for, simplex_minimum

import numpy as np

_ROUND_OFF = 1e-14


class DenseModel:
    """A convex quadratic model of the objective around a point.

    It uses the exact Hessian where that is given and positive definite. Otherwise it falls back on
    Gauss-Newton if that is `trusted`, and else turns the negative eigenvalues over. It does not
    move along directions that the objective cannot see, such as q and k together where only q / k
    matters. Gradients at `neighbours` add cutting planes, which let it follow a kink.
    """

    def __init__(
        self,
        objective: Objective,
        point: Point,
        gauss_newton: np.ndarray | None,
        exact: np.ndarray | None,
        *,
        trusted: bool = True,
    ) -> None:
        self._objective, self._point = objective, point
        self.matrices = gauss_newton, exact
        variables = objective.variables
        self._design, whole = variables.design, variables.design.to_dense
        gradient = objective.gradient(point)
        self._gradient = whole(gradient)
        self._size, self._least_size = (whole(variables.size(point.x, s)) for s in (1.0, 1e-9))
        self._norm = whole(variables.share) / self._size**2
        self._lower, self._upper = (
            whole(variables.lower - point.x),
            whole(variables.upper - point.x),
        )
        self._held = whole(variables.held(point.x, gradient) * 1.0) > 0
        given = [matrix for matrix in self.matrices if matrix is not None]
        self._diagonal = np.max([_balance(m, self._size) for m in given], axis=0)
        # About the objective that would result from setting the weightiest entry to zero.
        self._energy = float((self._diagonal * self._least_size**2).max())
        self._numb = (abs(self._gradient) * self._size <= 1e-12 * point.magnitude + self._noise) & (
            self._diagonal * self._size**2 <= 1e-12 * point.magnitude + 1e-26 * self._energy
        )
        self._diagonal = np.where(self._diagonal, self._diagonal, abs(self._gradient) / self._size)
        self._free = ~self._numb & (self._lower < self._upper)
        self._planes, self._gaps = self._gradient[None], np.zeros(1)
        self.is_gauss_newton, self._trusted = exact is None, trusted
        self.is_flat = gauss_newton is not None and not gauss_newton.any()
        self._matrix, self.is_regular = self._convex(given[0], given[-1])
        self._newton = self._uncut = self._damped(0.0)

    @property
    def _noise(self) -> float:
        """The round-off in a gradient entry times its size, where the residuals are not zero."""
        return _ROUND_OFF * (self._point.magnitude * self._energy) ** 0.5

    def error(self) -> float:
        """How far off the minimum is: relative to the parameters, or else to the objective."""
        step, fall = self._newton
        with np.errstate(divide="ignore", invalid="ignore"):
            # An entry whose best value is zero is compared with the effect of the others.
            size = np.fmax(self._least_size, 1e-5 * np.sqrt(self._energy / self._diagonal))
        distance = float((abs(step) / size).max())
        magnitude = self._point.magnitude
        if len(self._planes) > 1:
            # A plane may cut a step short anywhere along a kink, so only the fall tells.
            jump = np.ptp(self._planes, axis=0) * self._least_size
            distance, magnitude = 1e4 * distance, max(magnitude, 1e-3 * jump.max())
        return min(distance, (max(fall, 0) / magnitude) ** 0.5) if magnitude else distance

    def promise(self) -> tuple[np.ndarray, float]:
        """A short step along Newton's, and the root of the share of the objective it promises."""
        step, fall = self._uncut
        step = step * (1e-6 / (self._length(step) or 1.0))
        magnitude = self._point.magnitude or np.inf
        return self._design.from_dense(step), (max(fall, 0) / magnitude) ** 0.5

    @property
    def is_numb(self) -> bool:
        """Whether no entry has any effect here."""
        return bool(self._numb.all())

    def step(self, radius: float) -> tuple[np.ndarray, float]:
        """A step about as long as the radius at most, and the fall that the model predicts."""
        step, fall = self._newton
        if self._length(step) > radius:
            guess = np.linalg.norm((self._gradient / self._norm**0.5)[self._free]) / radius
            damping = damping_for(lambda d: self._length(self._damped(d)[0]), radius, float(guess))
            step, fall = self._damped(damping)
        return self._design.from_dense(step), fall

    def moved_to(self, point: Point, radius: float) -> "DenseModel":
        """A rough model at a nearby point, with the Hessians of this one."""
        return DenseModel(self._objective, point, *self.matrices, trusted=self._trusted)

    def cut(self, neighbours: Sequence[Point]) -> None:
        """Take account of the gradients at nearby points, which may lie across a kink."""
        planes, gaps, free = [self._gradient], [0.0], self._free
        for other in neighbours:
            offset = self._design.to_dense(self._point.x - other.x)
            gradient = self._design.to_dense(self._objective.gradient(other))
            turn = np.zeros_like(offset)
            turn[free] = self._matrix @ offset[free]
            gap = self._point.value - other.value - (gradient + turn / 2) @ offset
            planes.append(gradient + turn)
            # A far plane must not pass for a near one by chance.
            gaps.append(max(abs(gap), 0.1 * turn @ offset))
        self._planes, self._gaps = np.array(planes), np.array(gaps)
        self._newton = self._damped(0.0)

    def escapes(self, *, thorough: bool) -> Iterator[np.ndarray]:
        """Steps to try before a stationary point is called a minimum."""
        given = [matrix for matrix in self.matrices if matrix is not None]
        curvature = given[0].diagonal()
        # A start such as 1e-20 has no effect, though larger values have.
        far = self._numb & ~self._held & (self._gradient != 0) & (curvature > 0)
        for entry in np.flatnonzero(far):
            step = np.zeros_like(self._gradient)
            step[entry] = -self._gradient[entry] / curvature[entry]
            if -step[entry] * self._gradient[entry] > 1e-6 * self._point.magnitude:
                yield self._design.from_dense(step)
        exact, free = self.matrices[1], ~self._held
        if not free.any() or (exact is None and not thorough):
            return
        exact = self._objective.hessian(self._point) if exact is None else exact
        size = self._size[free]
        curvatures, directions = np.linalg.eigh(size[:, None] * exact[free][:, free] * size)
        if curvatures[0] < -1e-6 * max(curvatures[-1], self._point.magnitude):
            step = np.zeros_like(self._gradient)
            step[free] = directions[:, 0] * size
            for fraction in (0.5, -0.5, 0.01, -0.01):
                yield self._design.from_dense(fraction * step)

    def _convex(self, first: np.ndarray, last: np.ndarray) -> tuple[np.ndarray, bool]:
        """The model's matrix on the free entries, and whether it needed no repair."""
        # Entries at a bound stay in the model if they can, so that one step may release them.
        for self._free in (self._free, self._free & ~self._held):  # noqa: B020
            root = np.sqrt(self._diagonal[self._free])
            scale = np.outer(root, root)
            a, b = (matrix[self._free][:, self._free] / scale for matrix in (first, last))
            tiny = _ROUND_OFF * max(root.size, 4)
            curvatures, directions = np.linalg.eigh(a)
            if np.all(curvatures > tiny) and (
                first is last or np.all(np.linalg.eigvalsh(b) > tiny)
            ):
                return b * scale, not self._numb.any()
        slopes = abs(self._gradient[self._free] / root @ directions)
        noise = 10 * (tiny * self._point.magnitude) ** 0.5 + 10 * tiny * self._energy**0.5
        unseen = (abs(curvatures) <= tiny) & (slopes <= noise)
        # Gauss-Newton is also blind to terms that are no misfit, but the exact Hessian is not.
        unseen &= (abs(np.sum(directions * (b @ directions), axis=0)) <= 1e-8) | (
            slopes <= 1e-6 * noise
        )
        seen = directions[:, ~unseen]
        chosen, turned = np.linalg.eigh(seen.T @ b @ seen)
        is_sound = self._trusted and first is not last and np.all(curvatures[~unseen] > tiny)
        if is_sound and np.any(chosen <= tiny):
            chosen, turned, self.is_gauss_newton = curvatures[~unseen], np.eye(chosen.size), True
        seen, unseen = seen @ turned, directions[:, unseen]
        matrix = (seen * np.maximum(abs(chosen), tiny)) @ seen.T + unseen @ unseen.T
        return matrix * scale, False

    def _damped(self, damping: float) -> tuple[np.ndarray, float]:
        free, step = self._free, np.zeros_like(self._gradient)
        if not free.any():
            return step, 0.0
        matrix = self._matrix + np.diag(damping * self._norm[free])
        root = np.sqrt(matrix.diagonal())
        matrix, planes = matrix / np.outer(root, root), self._planes[:, free] / root
        mix = np.ones(1)
        if len(planes) > 1:
            inside = ~self._held[free]
            inverse = np.linalg.solve(matrix[inside][:, inside], planes[:, inside].T)
            mix = simplex_minimum(planes[:, inside] @ inverse, self._gaps)
        lower, upper = self._lower[free], self._upper[free]
        step[free] = box_minimum(matrix, mix @ planes, lower * root, upper * root) / root
        linear = mix @ (self._planes @ step - self._gaps)
        return step, float(-linear - step[free] @ self._matrix @ step[free] / 2)

    def _length(self, step: np.ndarray) -> float:
        return float(step @ (self._norm * step)) ** 0.5


def _balance(matrix: np.ndarray, size: np.ndarray) -> np.ndarray:
    """The diagonal of a semi-definite matrix, and a stand-in that scales any other as well."""
    entries = abs(size[:, None] * matrix * size)
    tops = entries.max(axis=0)
    ratios = np.divide(entries, tops, out=np.zeros_like(entries), where=tops > 0)
    return np.maximum(entries.diagonal(), (entries * ratios).max(axis=1)) / size**2
