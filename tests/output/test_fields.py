"""Stored fields do not depend on the partition, and move to other meshes."""

import json
from pathlib import Path

import invopt
from invopt.output.evaluation import parts
from invopt.output.fields import FieldReader, FieldWriter
from invopt.output.files import plain
from invopt.output.paraview import write_views

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem
from dolfinx import mesh as meshes
from mpi4py import MPI

pytestmark = pytest.mark.ranks(2)


def element(family, degree, **options):
    return lambda cell: basix.ufl.element(family, cell, degree, **options)


ELEMENTS = {
    "P4": element("P", 4),
    "vector": element("P", 3, shape=(3,)),
    "DG1": element("DG", 1),
    "symmetric": element("DG", 1, shape=(2, 2), symmetry=True),
    "Nedelec": element("N1curl", 3),
    "mixed": lambda cell: basix.ufl.mixed_element(
        [element("RT", 2)(cell), element("P", 3, shape=(3,))(cell), element("DG", 1)(cell)]
    ),
    "quadrature": lambda cell: basix.ufl.quadrature_element(cell, (2,), degree=2),
    "enriched": lambda cell: basix.ufl.enriched_element(
        [element("P", 1)(cell), element("Bubble", 4)(cell)]
    ),
    "reordered": element("DG", 1, dof_ordering=[2, 0, 3, 1]),
}


def cube(cells, comm):
    return invopt.box((1, 1, 1), cells, comm=comm).mesh


def filled(mesh, make, formula):
    function = fem.Function(fem.functionspace(mesh, make(mesh.basix_cell())))
    for _, part in parts("", function):
        factors = (
            [1, 2, 2, 3]
            if part.ufl_shape == (2, 2)
            else range(1, part.ufl_element().reference_value_size + 1)
        )
        part.interpolate(lambda x, factors=factors: np.outer(factors, formula(x)))
    return function


def wavy(x):
    return np.sin(3 * x[0] + 2 * x[1] ** 2 + 5 * x[2])


def plane(x):
    return 1 + x[0] - 2 * x[1] + 3 * x[2]


def stored(folder, function, stem="f"):
    entry = FieldWriter(folder).field(stem, function.function_space, function.x.array)
    return json.loads(json.dumps(plain(entry)))


@pytest.mark.parametrize("kind", ELEMENTS)
def test_the_file_is_the_same_for_any_partition(folder, comm, kind):
    spread, whole = (filled(cube(2, c), ELEMENTS[kind], wavy) for c in (comm, MPI.COMM_SELF))
    entry, own = stored(folder, spread), stored(folder, whole, f"alone{comm.rank}")
    assert np.load(folder / "f.npy") == pytest.approx(np.load(folder / own["file"]), abs=1e-12)
    reader = FieldReader(folder, comm)
    for function in (spread, whole):
        back = reader.field_on("f", entry, function.function_space)
        assert back.x.array == pytest.approx(function.x.array, abs=1e-12)
    alone = reader.field("f", entry)
    expected = filled(alone.function_space.mesh, ELEMENTS[kind], wavy)
    assert alone.x.array == pytest.approx(expected.x.array, abs=1e-12)


def test_the_stored_fields_of_format_1_keep_their_meaning(comm):
    """This fails if Basix changes the basis of an element, too."""
    reader = FieldReader(Path(__file__).parent / "format_1" / "elements", comm)
    for kind, entry in json.loads((reader.folder / "entries.json").read_text()).items():
        found = reader.field(kind, entry)
        expected = filled(found.function_space.mesh, ELEMENTS[kind], wavy)
        assert found.x.array == pytest.approx(expected.x.array, abs=1e-12)


@pytest.mark.parametrize("kind", [kind for kind in ELEMENTS if kind != "quadrature"])
def test_a_field_that_both_meshes_can_hold_moves_exactly(folder, comm, kind):
    coarse, fine = (filled(cube(cells, comm), ELEMENTS[kind], plane) for cells in (1, (2, 1, 3)))
    moved = FieldReader(folder, comm).field_on("f", stored(folder, coarse), fine.function_space)
    assert moved.x.array == pytest.approx(fine.x.array, abs=1e-11)


def test_a_jump_stays_sharp_on_a_finer_mesh(folder, comm):
    coarse = filled(invopt.rectangle((1, 1), 2).mesh, element("DG", 0), lambda x: x[0] > 0.5)
    space = fem.functionspace(invopt.rectangle((1, 1), 4).mesh, ("DG", 1))
    moved = FieldReader(folder, comm).field_on("f", stored(folder, coarse), space)
    right = space.tabulate_dof_coordinates()[space.dofmap.list, 0].mean(axis=1) > 0.5
    assert moved.x.array[space.dofmap.list] == pytest.approx(np.outer(right, np.ones(3)))


def test_just_outside_takes_the_nearest_value_and_far_outside_is_refused(folder, comm):
    entry = stored(folder, filled(invopt.interval(1, 1).mesh, element("P", 1), plane))
    near, far = (fem.functionspace(invopt.interval(end, 1).mesh, ("P", 1)) for end in (1.05, 2))
    moved = FieldReader(folder, comm).field_on("f", entry, near)
    assert moved.x.array == pytest.approx(1 + near.tabulate_dof_coordinates()[:, 0].clip(max=1))
    with pytest.raises(invopt.InputError, match="does not cover"):
        FieldReader(folder, comm).field_on("f", entry, far)
    with pytest.raises(invopt.InputError, match="shape"):
        FieldReader(folder, comm).field_on("f", entry, fem.functionspace(near.mesh, ("P", 1, (2,))))


def test_curved_cells_of_third_order_keep_their_nodes(folder, comm):
    mapping = basix.ufl.element("P", "triangle", 3, basix.LagrangeVariant.equispaced, shape=(2,))
    nodes = mapping.basix_element.points
    both = np.vstack([nodes, 1 - nodes]).round(12)
    points, cells = np.unique(both, axis=0, return_inverse=True)
    points[:, 1] += 0.1 * points[:, 0] ** 3
    given = slice(None if comm.rank == 0 else 0)
    mesh = meshes.create_mesh(comm, cells.reshape(2, -1)[given], ufl.Mesh(mapping), points[given])
    entry = stored(folder, filled(mesh, element("P", 3), wavy))
    back = FieldReader(folder, comm).field("f", entry)
    assert np.load(folder / "f.cells.npy").tolist() == cells.reshape(2, -1).tolist()
    assert back.x.array == pytest.approx(wavy(back.function_space.tabulate_dof_coordinates().T))


def test_a_submesh_is_stored_too(folder, comm):
    mesh = invopt.rectangle((1, 1), 4).mesh
    half = meshes.create_submesh(mesh, 2, meshes.locate_entities(mesh, 2, lambda x: x[0] < 0.6))[0]
    entry = stored(folder, filled(half, element("P", 2), wavy))
    back = FieldReader(folder, MPI.COMM_SELF).field("f", entry)
    assert back.x.array.size == 45
    assert back.x.array == pytest.approx(wavy(back.function_space.tabulate_dof_coordinates().T))


@pytest.mark.parametrize(
    ("kind", "name", "factors"),
    [
        ("P4", "f", [1]),
        ("mixed", "f-1", [1, 2, 3]),
        ("quadrature", "f", [1, 2]),
        ("symmetric", "f", [1, 2, 2, 3]),
    ],
)
def test_paraview_gets_the_values_at_nodes_or_centres(folder, comm, kind, name, factors):
    write_views(folder, {"f": filled(cube(2, comm), ELEMENTS[kind], plane)})
    shown = invopt.read_mesh(folder / f"{name}.xdmf").field(name)
    x = shown.function_space.tabulate_dof_coordinates()
    values = shown.x.array.reshape(len(x), -1)
    values = values[:, abs(values).max(axis=0) > 0]  # XDMF pads to three dimensions
    assert values == pytest.approx(np.outer(plane(x.T), factors))


def test_paraview_gets_a_tensor_of_third_order_as_a_list(folder):
    function = fem.Function(fem.functionspace(invopt.rectangle((1, 1), 1).mesh, ("P", 1, (2,) * 3)))
    function.x.array.reshape(-1, 8)[:] = range(8)
    write_views(folder, {"f": function})
    shown = invopt.read_mesh(folder / "f.xdmf").field("f").x.array.reshape(-1, 8)
    assert shown == pytest.approx(np.tile(range(8), (len(shown), 1)), abs=1e-14)


def test_a_series_that_fails_is_a_warning_and_leaves_no_file(folder, comm):
    def times():
        yield 0.0
        raise invopt.SolveError("no second step")

    with pytest.warns(UserWarning, match="no file of f: no second step"):
        write_views(folder, {"f": filled(cube(1, comm), ELEMENTS["DG1"], plane)}, times=times())
    comm.barrier()
    assert not list(folder.iterdir())
