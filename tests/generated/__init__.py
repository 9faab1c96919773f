"""Random small problems, each held to an independent oracle. See docs/explanation/testing.md."""

import invopt  # noqa: F401  (loads MPI before DOLFINx)
