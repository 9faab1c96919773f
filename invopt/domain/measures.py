"""UFL measures that take the names of regions and boundaries."""

import itertools
import warnings
import weakref
import zlib
from collections.abc import Sequence
from typing import Any, ClassVar

from invopt.domain.groups import Group, named, union
from invopt.domain.numbering import cell_numbers
from invopt.errors import InputError

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh, exterior_facet_indices


class Subdomains:
    """The integration domains of one mesh, shared by every Domain on it.

    DOLFINx wants one `subdomain_data` object for all integrals of a type in a form. So each type
    has one list of (id, entities), which only grows: a form stays valid until it is compiled.
    """

    _of_mesh: ClassVar[weakref.WeakKeyDictionary] = weakref.WeakKeyDictionary()

    def __init__(self) -> None:
        self.serials = itertools.count()
        self.data: dict[str, list] = {"cell": [], "exterior_facet": [], "interior_facet": []}
        self.keys: dict[int, str] = {}
        self.boundaries: dict[str | int, np.ndarray] = {}  # the facets by name, for the report

    @classmethod
    def of(cls, mesh: Mesh) -> "Subdomains":
        return cls._of_mesh.setdefault(mesh, cls())

    def id_for(self, key: str) -> tuple[int, bool]:
        """An id for the key, and whether it is new.

        The id enters the form's signature. As a hash, it depends neither on the run nor on what
        else this rank has asked for.
        """
        number = zlib.crc32(key.encode()) >> 2
        while self.keys.get(number, key) != key:
            number += 1
        new = number not in self.keys
        self.keys[number] = key
        return number, new


class NamedMeasure(ufl.Measure):
    """`dx`, `ds` or `dS`. Call it with names or ids to integrate over their union."""

    def __init__(
        self,
        integral_type: str,
        mesh: Mesh,
        regions: Sequence[Group],
        boundaries: Sequence[Group],
        subdomain_id: int | str = "everywhere",
        metadata: dict | None = None,
    ) -> None:
        self._mesh, self._regions, self._boundaries = mesh, regions, boundaries
        # Without data, a bare measure can share a form with one that holds the user's own tags.
        data = None if subdomain_id == "everywhere" else Subdomains.of(mesh).data[integral_type]
        super().__init__(integral_type, mesh, subdomain_id, metadata, data)

    def __call__(
        self,
        *names: Any,
        degree: int | None = None,
        scheme: str | None = None,
        metadata: dict | None = None,
    ) -> "NamedMeasure":
        """The measure on the named regions or boundaries. Options given earlier are kept.

        Args:
            names: Names or ids, or lists of them. A cell or facet that is in several counts once.
            degree: The polynomial degree that the quadrature integrates exactly.
            scheme: The name of a quadrature rule of Basix, such as "vertex" for a lumped mass.
            metadata: Further options for the form compiler, as in UFL.
        """
        options = self.metadata() | (metadata or {})
        if degree is not None:
            options["quadrature_degree"] = degree
        if scheme is not None:
            options["quadrature_rule"] = scheme
        where = self._register(names) if names else self.subdomain_id()
        return NamedMeasure(
            self.integral_type(), self._mesh, self._regions, self._boundaries, where, options
        )

    def _register(self, names: Sequence) -> int:
        """The subdomain id of the union of these groups, whose entities are packed on first use."""
        kind = self.integral_type()
        if kind == "cell":
            groups = named(self._regions, names, "region")
        else:
            groups = named(self._boundaries, names, "boundary")
        for group in groups:
            _check_side(kind, group)
        orienting = self._regions if kind == "interior_facet" else ()
        subdomains = Subdomains.of(self._mesh)
        number, new = subdomains.id_for(f"{kind} {[g.serial for g in (*groups, *orienting)]}")
        if new:
            subdomains.data[kind].append((number, self._pack(union(groups))))
        return number

    def _pack(self, entities: np.ndarray) -> np.ndarray:
        """The owned entities, as DOLFINx's assemblers want them."""
        kind, topology = self.integral_type(), self._mesh.topology
        if kind == "exterior_facet":
            entities = np.intersect1d(entities, exterior_facet_indices(topology))
        packed = fem.compute_integration_domains(fem.IntegralType[kind], topology, entities)
        if kind != "interior_facet":
            return packed
        # DOLFINx's own choice of the "+" side changes with the partition.
        sides = packed.reshape(-1, 2, 2)
        cells = sides[:, :, 0]
        first_region = np.full(cells.shape, len(self._regions))
        for position, region in reversed(list(enumerate(self._regions))):
            first_region[np.isin(cells, region.entities)] = position
        order = np.lexsort((cell_numbers(self._mesh)[cells], first_region))
        return np.take_along_axis(sides, order[:, :, None], axis=1).ravel()


def _check_side(kind: str, group: Group) -> None:
    """Refuse `ds` on an interior boundary and `dS` on an exterior one. Both would be zero."""
    name = group.label.key
    if kind == "interior_facet" and not group.interior:
        raise InputError(
            f"Boundary {name!r} lies on the outside of the mesh, where dS is zero. "
            f"Use ds({name!r})."
        )
    if kind == "interior_facet" and group.unpaired:
        raise InputError(
            f"dS needs two cells at each facet, and {group.unpaired} of {name!r} have more or "
            "fewer. Load a joint of bars with PointLoads. On several ranks, make the mesh with "
            "GhostMode.shared_facet."
        )
    if kind == "exterior_facet" and group.interior == group.count:
        raise InputError(
            f"Boundary {name!r} lies inside the mesh, where ds is zero. "
            f"Use dS({name!r}), with the integrand restricted, as in avg(v) or v('+')."
        )
    if kind == "exterior_facet" and group.interior:
        warnings.warn(
            f"ds({name!r}) leaves out the {group.interior} of its {group.count} facets that lie "
            f"inside the mesh. dS({name!r}) integrates over those.",
            stacklevel=4,
        )
