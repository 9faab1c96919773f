"""A plastic or viscoelastic material at the quadrature points of a mesh.

Equilibrium and the material's equations form one residual, in the displacement and the internal
variables. The solver eliminates the latter point by point, which gives the consistent tangent.
"""

from typing import Literal

from invopt import InputError, step_length
from invopt.physics.plasticity.material import PlasticMaterial
from invopt.physics.plasticity.viscoelasticity import Prony, equations_of

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh


class PlasticSolid:
    """A body of a plastic or viscoelastic material, in quasi-static equilibrium.

    It supplies the residual and the state for `LoadSteps(solid.residual, solid.state, solid.old,
    ...)`, to which you add the supports and the loads.

    Args:
        mesh: A mesh in 1-D, 2-D or 3-D, such as `domain.mesh`. One in 1-D is a bar in uniaxial
            stress, with a scalar displacement and forces per unit of area.
        material: A `PlasticMaterial` or a `prony` series. If it depends on the rate, it takes the
            length of each step from the model, which then needs its `t=`.
        plane: For a mesh in 2-D, "stress" or "strain". Forces are then per unit of thickness.
        degree: The degree of the displacement, 1 or 2. Degree 1 locks in plane strain and in 3-D.

    Attributes:
        residual, state, old: The first three arguments of `LoadSteps`. The state holds the
            displacement, and the material's internal variables at each quadrature point.
        V: The displacement's subspace, for `Dirichlet(V, ...)` or `Dirichlet(V.sub(1), ...)`.
        test: The displacement's test function. Subtract the work of loads on it from `residual`.
        dx: The measure whose points carry the material. Elsewhere, its state is extrapolated.
        displacement, accumulated_plastic_strain: UFL expressions of the state.
        stress, strain, plastic_strain: 3 x 3 UFL tensors.

    Example:
        A bar is pulled by 300 MPa, which is 50 MPa beyond its yield stress:

        >>> from invopt import physics
        >>> elasticity = physics.isotropic_elasticity(200e9, 0.3)
        >>> hardening = physics.voce(250e6, K=2e9)
        >>> steel = physics.PlasticMaterial(elasticity, physics.von_mises, hardening)
        >>> bar = invopt.interval(1.0, 4)
        >>> solid = physics.PlasticSolid(bar.mesh, steel, degree=1)
        >>> F = solid.residual - 300e6 * solid.test * bar.ds("right")
        >>> grip = invopt.Dirichlet(solid.V, 0, bar.boundary("left"))
        >>> model = invopt.LoadSteps(F, solid.state, solid.old, times=[0, 1], bcs=[grip])
        >>> invopt.simulate(model, solid.displacement, [1.0]).values.round(4)
        array([0.0265])
    """

    def __init__(
        self,
        mesh: Mesh,
        material: PlasticMaterial | Prony,
        *,
        plane: Literal["stress", "strain"] | None = None,
        degree: int = 2,
    ) -> None:
        _check(mesh, plane, degree)
        dimension = mesh.geometry.dim
        flow = equations_of(material, 3 if plane == "strain" else dimension)
        space, self.dx = _space_and_measure(mesh, degree, flow.size)
        self.V = space.sub(0)
        self.state, self.old = fem.Function(space, name="state"), fem.Function(space)
        self.displacement, internal = ufl.split(self.state)
        self.test, tests = ufl.TestFunctions(space)

        slope, test_slope = (
            ufl.grad(u if u.ufl_shape else ufl.as_vector([u]))
            for u in (self.displacement, self.test)
        )
        axes = range(dimension)
        strain = {(i, j): 0 for i in range(3) for j in range(3)}
        strain |= {(i, j): (slope[i, j] + slope[j, i]) / 2 for i in axes for j in axes}
        self.stress, self.strain = flow.stress(strain, internal), flow.strain(strain, internal)
        self.plastic_strain = flow.plastic_strain(internal)
        self.accumulated_plastic_strain = flow.accumulated(internal)

        work = sum(self.stress[i, j] * test_slope[i, j] for i in axes for j in axes)
        before, dt = ufl.split(self.old)[1], step_length(mesh)
        equations = flow.residuals(strain, internal, before, dt, rescaled=False)
        # Scaled to forces, so that the line search and the pivots do not depend on the units.
        weight = flow.modulus / _cell_sizes(mesh)
        local = sum(equation * tests[i] for i, equation in enumerate(equations))
        self.residual = (work + weight * local) * self.dx


def _check(mesh: Mesh, plane: str | None, degree: int) -> None:
    if not isinstance(mesh, Mesh) or mesh.geometry.dim != mesh.topology.dim:
        raise InputError(
            "A solid needs a mesh with as many coordinates as its cells have dimensions. "
            "For a domain, pass its `.mesh`."
        )
    if plane not in (("stress", "strain") if mesh.geometry.dim == 2 else (None,)):
        raise InputError(
            "A mesh in 2-D needs plane='stress' or plane='strain', and any other takes "
            f"neither. This one is in {mesh.geometry.dim}-D, with plane={plane!r}."
        )
    if not isinstance(degree, int) or degree not in (1, 2):
        raise InputError(f"The degree is 1 or 2, not {degree!r}.")


def _space_and_measure(
    mesh: Mesh, degree: int, variables: int
) -> tuple[fem.FunctionSpace, ufl.Measure]:
    """The mixed space of the state, and the measure whose points carry the internal variables.

    These are discontinuous polynomials with one coefficient for each quadrature point. A
    quadrature element would do the same, but FFCx then compiles no integral over facets.
    """
    dimension, cell = mesh.geometry.dim, mesh.basix_cell()
    order = degree - 1 if mesh.ufl_cell().is_simplex else degree
    exactness, internal = 2 * order, basix.ufl.element("DG", cell, order)
    if internal.dim != len(basix.make_quadrature(cell, exactness)[1]):
        raise InputError(f"Plasticity is not available on {cell.name} cells of degree {degree}.")
    elements = [
        basix.ufl.element("Lagrange", cell, degree, shape=(dimension,) if dimension > 1 else None),
        basix.ufl.blocked_element(internal, (variables,)),
    ]
    space = fem.functionspace(mesh, basix.ufl.mixed_element(elements))
    return space, ufl.dx(mesh, degree=exactness)


def _cell_sizes(mesh: Mesh) -> fem.Function:
    """The size of each cell. UFL's CellDiameter does not exist on curved cells."""
    sizes = fem.Function(fem.functionspace(mesh, ("DG", 0)))
    nodes = sizes.function_space.dofmap.list[:, 0]
    sizes.x.array[nodes] = mesh.h(mesh.topology.dim, np.arange(len(nodes), dtype=np.int32))
    return sizes
