"""Calibrates a metal from simulated digital image correlation of a notched plate, and the force.

A quarter of the plate, 1 mm thick, is pulled by its end and then let back a little. Image
correlation gives a table of displacements for each frame, on its own grid of points, and loses some
of them. The files are simulated with the values in TRUE, on a finer mesh and with shorter steps
than the fit has, and with noise. Units are mm, N, MPa and s.

    invopt solve problems/plasticity/full_field.py --set cells=51    # 21,218 displacements
"""

from pathlib import Path
from tempfile import TemporaryDirectory

import invopt
from invopt import physics

import numpy as np
from dolfinx import fem, geometry
from mpi4py import MPI

TRUE = {"E": 70000.0, "Y": 200.0, "S": 200.0, "D": 20.0}
GUESS = {"E": 60000.0, "Y": 240.0, "S": 150.0, "D": 30.0}
CAMERA_NOISE, FORCE_NOISE = 1e-3, 10.0
WIDTH, HEIGHT, RADIUS = 10.0, 18.0, 4.0


def build(cells: int = 12, frames: int = 20, folder: str = "") -> invopt.Problem:
    """Fits the files in `folder`, or else so many simulated frames. `cells` is a multiple of 3."""
    if folder:
        return fit(Path(folder), cells)
    with TemporaryDirectory(prefix="simulated_", dir=".") as scratch:
        if MPI.COMM_WORLD.rank == 0:
            simulate_test(Path(scratch), cells + 3 * (cells // 6), frames)
        return fit(Path(MPI.COMM_WORLD.bcast(scratch)), cells)


def fit(folder: Path, cells: int) -> invopt.Problem:
    machine = invopt.read_table(folder / "machine.csv")  # a row for each frame
    times, files = machine["time"], sorted(folder.glob("frame_*.csv"))
    field = invopt.read_measurements(files, times=times, value=["u", "v"], sigma=CAMERA_NOISE)

    plate = notched_plate(cells, MPI.COMM_WORLD)
    unknowns = [invopt.Parameter(name, plate.mesh, GUESS[name], scale="log") for name in GUESS]
    model, solid, force = pulled(plate, unknowns, np.r_[0, times], np.r_[0, machine["grip"]])

    # The field tells the ratios of the stresses, and only the force tells their size.
    camera = invopt.PointMisfit(solid.displacement, field)
    load = invopt.IntegralMisfit(
        force, machine["force"], times=times, sigma=FORCE_NOISE, name="force"
    )
    return invopt.Problem(model, camera + load, unknowns)


def pulled(plate: invopt.Domain, constants: list, times: np.ndarray, pulls: np.ndarray) -> tuple:
    """The model with one load step for each time, its solid, and the force on the grip."""
    E, Y, S, D = constants
    elasticity = physics.isotropic_elasticity(E, 0.3)
    metal = physics.PlasticMaterial(elasticity, physics.von_mises, physics.voce(Y, S, D))
    solid, t = (
        physics.PlasticSolid(plate.mesh, metal, plane="stress"),
        fem.Constant(plate.mesh, 0.0),
    )
    along_x, along_y = solid.V.sub(0), solid.V.sub(1)
    grip = invopt.Dirichlet(
        along_y, invopt.piecewise_linear(t, times, pulls), plate.boundary("grip")
    )
    bcs = [
        invopt.Dirichlet(along_x, 0.0, plate.boundary("symmetry_x")),
        invopt.Dirichlet(along_y, 0.0, plate.boundary("symmetry_y")),
        grip,
    ]
    model = invopt.LoadSteps(solid.residual, solid.state, solid.old, times=times, t=t, bcs=bcs)
    return model, solid, model.reaction(grip)


def notched_plate(cells: int, comm: MPI.Comm) -> invopt.Domain:
    """A square grid, bent so that it fans out from the notch to the grip and the centre line."""
    if cells < 3 or cells % 3:
        raise invopt.InputError("`cells` must be a multiple of 3, to put a node on the corner.")
    mesh = invopt.rectangle((1, 1), cells, comm=comm).mesh
    outwards, around = mesh.geometry.x[:, :2].T.copy()
    angle, corners = np.pi / 2 * around, [0, 1 / 3, 1]
    notch = np.array([WIDTH - RADIUS * np.sin(angle), RADIUS * np.cos(angle)])
    edge = np.array([np.interp(around, corners, at) for at in ([WIDTH, 0, 0], [HEIGHT, HEIGHT, 0])])
    mesh.geometry.x[:, :2] = (notch + (edge - notch) * outwards * (1 + outwards) / 2).T
    return invopt.Domain(mesh).with_boundaries(
        {
            "symmetry_x": lambda x: np.isclose(x[0], 0),
            "symmetry_y": lambda x: np.isclose(x[1], 0),
            "grip": lambda x: np.isclose(x[1], HEIGHT),
        }
    )


def simulate_test(folder: Path, cells: int, frames: int) -> None:
    """Writes the files that a laboratory would, on one rank. It takes two steps for each frame."""
    plate, times = notched_plate(cells, MPI.COMM_SELF), np.linspace(0, 100, 2 * frames + 1)
    pulls = np.interp(times, [0, 20, 90, 100], [0, 0.06, 0.6, 0.57])
    constants = [invopt.Parameter(name, plate.mesh, value) for name, value in TRUE.items()]
    model, solid, force = pulled(plate, constants, times, pulls)

    pitch = 15 / cells  # the camera sees nothing within half of this from an edge
    x, y = np.mgrid[pitch / 2 : WIDTH - pitch / 2 : pitch, pitch / 2 : HEIGHT - pitch / 2 : pitch]
    points = np.stack([x, y, 0 * x], -1)[np.hypot(x - WIDTH, y) > RADIUS + pitch / 2]
    near = geometry.compute_collisions_points(geometry.bb_tree(plate.mesh, 2), points)
    holders = geometry.compute_colliding_cells(plate.mesh, near, points)

    random, compiled, machine = np.random.default_rng(0), fem.form(force), []
    for step, time in enumerate(model.steps()):
        if step == 0 or step % 2:
            continue
        u = solid.state.sub(0).collapse().eval(points, holders.array[holders.offsets[:-1]])
        u += random.normal(0, CAMERA_NOISE, u.shape)
        is_lost = random.random(len(u)) < 0.02  # marked by sigma = -1, with no displacement
        u[is_lost] = 0
        rows = np.c_[points[:, :2], u, np.where(is_lost, -1, 0.01)]
        write(folder / f"frame_{step // 2:04}.csv", "x [mm],y [mm],u [mm],v [mm],sigma", rows)
        reading = fem.assemble_scalar(compiled) + random.normal(0, FORCE_NOISE)
        machine.append([time, pulls[step], reading])
    write(folder / "machine.csv", "time [s],grip [mm],force [N]", np.array(machine))


def write(path: Path, header: str, rows: np.ndarray) -> None:
    np.savetxt(path, rows, "%.8g", ",", header=f"# Simulated data\n{header}", comments="")
