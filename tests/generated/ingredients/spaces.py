"""The element of the state."""

from basix.ufl import element, mixed_element

from ..draws import Menu

SPACES = Menu()


def components(whole, path=()):
    """The elements that cannot be split further, by the path of `sub` calls that leads to each."""
    if not whole.sub_elements:
        return {path: whole}
    parts = (components(part, (*path, i)) for i, part in enumerate(whole.sub_elements))
    return {path: scalar for part in parts for path, scalar in part.items()}


def width(case, paths):
    """How many scalars some components hold. A Piola-mapped one holds a whole vector."""
    return sum(case.components[path].reference_value_size for path in paths)


def _lagrange(case, degree, *shape):
    return element("Lagrange", case.grid.cell, degree, shape=shape or None)


def _dg(case, degree, *shape):
    return element("DG", case.grid.cell, degree, shape=shape or None)


def _up_to(dim):
    """Larger elements in more dimensions take too long to compile."""
    return lambda case: case.grid.dim <= dim and not case.is_one_cell


@SPACES.add(_up_to(3), weight=2)
def linear(case):
    return _lagrange(case, 1)


@SPACES.add(lambda case: _up_to(2)(case) or case.grid.cell == "tetrahedron")
def quadratic(case):
    return _lagrange(case, 2)


@SPACES.add(_up_to(1))
def cubic(case):
    return _lagrange(case, 3)


@SPACES.add(_up_to(3), weight=2)
def vector(case):
    return _lagrange(case, 1, max(2, case.grid.dim))


@SPACES.add(_up_to(2))
def quadratic_and_linear(case):
    return mixed_element([_lagrange(case, 2), _lagrange(case, 1)])


@SPACES.add(_up_to(3))
def vector_and_cellwise(case):
    return mixed_element([_lagrange(case, 1, 2), _dg(case, 0)])


@SPACES.add(_up_to(3))
def discontinuous(case):
    return _dg(case, 1)


@SPACES.add()
def cellwise(case):
    return _dg(case, 0)


def _takes_piola(case):
    return case.grid.dim == 2 or case.grid.cell == "tetrahedron"


def _piola(case, family):
    degree = case.draws.structure("space.degree", [1, 2] if case.grid.cell == "triangle" else [1])
    return element(family, case.grid.cell, degree)


@SPACES.add(_takes_piola)
def nedelec(case):
    return _piola(case, "N1curl")


@SPACES.add(_takes_piola)
def raviart_thomas_and_cellwise(case):
    return mixed_element([_piola(case, "RT"), _dg(case, 0)])


@SPACES.add(lambda case: case.is_one_cell, weight=3)
def cellwise_vector(case):
    return _dg(case, 0, case.draws.structure("components", [2, 3]))
