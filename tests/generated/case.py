"""Draws one random problem from the ingredients."""

import numpy as np

from .grids import DIMENSIONS, Grid
from .ingredients import (
    conditions,
    fields,
    integrals,
    regularisers,
    schemes,
    shapes,
    solvers,
    spaces,
    terms,
    vibrations,  # noqa: F401 (adds to the menu of terms)
)
from .units import Units

# Cells along each axis. The oracle's cost grows with the square of the number of unknowns.
_COUNTS = {
    1: [(2,), (3,), (5,), (8,)],
    2: [(2, 1), (2, 2), (3, 2), (2, 3)],
    3: [(2, 1, 1), (2, 1, 1), (2, 2, 1), (3, 1, 1)],
}


class Case:
    """A problem as pieces, which either side can make. Ingredients add to the lists.

    Attributes:
        is_fit: Whether the objective is of the kind that has error bars.
        odds_of_coefficients: From these it is drawn whether a coefficient is more than 1.
        is_split: Whether invopt gets each block of a mixed state as a function of its own.
        periods: The axes along which the mesh is periodic.
        options: Further arguments of the model, such as its shape.
        checkpoints: For how many steps' states there is memory, or None for plenty.
    """

    def __init__(self, draws):
        self.draws = draws
        self.unknowns, self.coefficients, self.options = {}, [], {}
        self.integrals, self.conditions, self.loads, self.initial, self.terms = [], [], [], [], []
        self.default_rules, self.fields, self.periodic = set(), [], []
        self.has_histories = self.has_tabulated_supports = False
        self.has_ghosts = draws.data("ghost_cells", [True, False], shared=True)

        cell = draws.structure("cell", [*DIMENSIONS, "interval", "triangle", "one_cell"])
        self.is_one_cell = cell == "one_cell"
        count = 0 if self.is_one_cell else draws.structure("periods", [0] * 6 + [1, 2])
        self.periods = range(min(count, DIMENSIONS.get(cell, 1)))
        self.grid = self._grid("interval" if self.is_one_cell else cell)
        self.element = spaces.SPACES.draw(draws, "space", self)
        self.components = spaces.components(self.element)
        self.is_split = self.element.is_mixed and draws.structure("is_split", [True, False])
        self.units = Units(self)
        self.scheme = schemes.SCHEMES.draw(draws, "scheme", self)
        self.has_time = self.scheme.states > 1
        self.times = schemes.draw_times(draws) if self.has_time else np.zeros(1)
        self.is_fit = draws.structure("is_fit", [False, False, True])
        odds = [True, *[False] * (2 if self.grid.dim < 3 else 5)]  # slow to compile in 3-D
        self.has_shape = not (self.is_one_cell or self.periods) and draws.structure(
            "has_shape", odds
        )
        plainness = draws.structure("plainness", [0, 1, 2, 2, 3, 3])
        self.odds_of_coefficients = [True, *[False] * plainness]

        integrals.add_residual(self)
        fields.add_fields(self)
        conditions.add_conditions(self)
        self.options |= solvers.draw_options(self)
        if self.has_shape:
            shapes.add_shape(self)
        terms.add_terms(self)
        if not self.listed:
            self.odds_of_coefficients = [True]
            self.integrals.append(integrals.source(self, "integral9"))
        regularisers.add_regularisers(self)

        self.checkpoints = draws.data("checkpoints", [None, 4] if len(self.times) > 3 else [None])
        self.groups = draws.data("groups", [1, 2], shared=True)

    @property
    def listed(self):
        """The unknowns that the problem lists. The others are held fixed."""
        return [unknown for unknown in self.unknowns.values() if unknown.is_listed]

    def _grid(self, cell):
        draws, dim = self.draws, DIMENSIONS[cell]
        generator = draws.numbers("grid", shared=True)
        lengths = generator.uniform(0.7, 1.4, dim)
        if self.is_one_cell:
            return Grid(cell, (1,), lengths, generator)
        order = draws.structure("geometry_order", [1, 1, 1, 2] if dim == 2 else [1])
        counts = draws.data("cells", _COUNTS[dim], shared=True)
        distortion = draws.data("distortion", [0.0, 0.1, 0.2], shared=True)
        return Grid(cell, counts, lengths, generator, order, distortion, self.periods)
