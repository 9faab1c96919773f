"""Describes a small system of equations to newton.h."""

from typing import Any

from invopt.models.compiled import library
from invopt.models.compiled.stage import lanes_for
from invopt.models.tangents import coloured

import numpy as np
from scipy import sparse

_MOST_UNROLLED = 8  # unknowns; longer loops take seconds to compile, and gain little


class System:
    """Which unknown moves each state entry of a row, and where the matrix has entries.

    Args:
        unknowns, states: For each state entry of a row, its unknown and its place in the gain.
        components, held: For each unknown.
        active: The number of the row's entries that have tangents.
        height: That of the residual's outputs, of which the first are the equations.

    Attributes:
        factors_length: How many numbers a factorisation takes.
        macros: Those for which the C files that work on it are compiled.
    """

    def __init__(
        self,
        pattern: Any,
        unknowns: np.ndarray,
        states: np.ndarray,
        components: np.ndarray,
        held: np.ndarray,
        *,
        active: int,
        height: int,
    ) -> None:
        self.size = size = len(components)
        pattern = sparse.csr_array(abs(pattern) + sparse.eye_array(size), dtype=bool)
        pattern.sort_indices()
        self.band = band = int(abs(np.subtract(*pattern.tocoo().coords)).max())
        colours = np.arange(size) if pattern.nnz == size**2 else coloured(pattern)
        self.colours = int(colours.max()) + 1
        sizes = [size, band, len(unknowns), active, height, self.colours, int(components.max()) + 1]
        lists = unknowns, states, colours, components, pattern.indptr, pattern.indices
        arrays = [*(np.array(entries, np.intc) for entries in lists), np.array(held, bool)]
        self.struct = library.structure(sizes, arrays)
        is_full = pattern.nnz == size**2 and np.array_equal(components, np.arange(size))
        self.macros = (f"DENSE={size}",) if is_full and size <= _MOST_UNROLLED else ()
        # FACTORS_LENGTH of newton.h
        lead, margin = (lanes_for(size), 0) if self.macros else (min(3 * band, size), band)
        self.factors_length = size * (lead + 2) + margin
