"""Times nonlinear models beside hand-written floors: python -m benchmarks.nonlinear [WORKLOAD...]

The contenders take turns, and their answers must agree. Under mpiexec, or with --alone, invopt runs
by itself, which shows how its time and memory grow.
"""

import argparse
import subprocess
import tempfile
import time
from pathlib import Path

from benchmarks import heated_board, plastic_bar
from benchmarks.compare import in_turns, show
from benchmarks.contenders import memory

import numpy as np
from mpi4py import MPI

# Where each of torch-fem's nodes stands in DOLFINx's quadratic triangle and tetrahedron, and the
# same for the mirrored cell. torch-fem needs cells of positive orientation.
_NODES = {2: [0, 1, 2, 5, 3, 4], 3: [0, 1, 2, 3, 9, 6, 8, 7, 5, 4]}
_MIRRORED = {2: [0, 2, 1, 5, 4, 3], 3: [0, 2, 1, 3, 6, 5, 4, 7, 9, 8]}


def timed(function, *arguments):
    MPI.COMM_WORLD.barrier()
    start = time.perf_counter()
    answer = function(*arguments)
    return time.perf_counter() - start, [answer]


def board(options):
    floor = heated_board.Floor()
    rivals = {"invopt": heated_board.WithInvopt(floor.data), "floor": floor}

    def forward(name, index):
        return timed(rivals[name].value, heated_board.START * (1 + index / 100))

    show("Board, forward run", in_turns(10 * options.rounds, rivals, forward))
    show("Board, fit", in_turns(options.rounds, rivals, lambda name, _: timed(rivals[name].fit)))


def bar(dimension, cells, options):
    body, before = plastic_bar.bar(dimension, options.cells or cells), memory("VmRSS")
    own, strength = plastic_bar.WithInvopt(body), plastic_bar.HARDENING["Y"]

    def with_derivatives(value):
        answer = own.value(value * (1 + 1e-12))  # which is a new point
        own.derivatives()
        return answer

    rivals = {"invopt": own.value, "invopt, with gradient and Hessian": with_derivatives}
    if body.comm.size == 1 and not options.alone:
        rivals["floor"] = plastic_bar.Floor(body).value
    times = in_turns(options.rounds, rivals, lambda name, i: timed(rivals[name], strength + i))
    peak = body.comm.allreduce(memory("VmHWM") - before, MPI.MAX)
    nodes = body.topology.index_map(0).size_global + _edges(body)
    if options.torch_fem:
        times |= _with_torch_fem(options.torch_fem, body)
    if body.comm.rank == 0:
        show(f"Bar, {dimension * nodes} displacements in {dimension}-D", times, "s")
        print(f"    a rank's memory above start-up: {peak:.0f} MB")


def _edges(body):
    body.topology.create_entities(1)
    return body.topology.index_map(1).size_global


def _with_torch_fem(python, body):
    floor, dimension = plastic_bar.Floor(body), body.topology.dim
    floor.value(plastic_bar.HARDENING["Y"])
    space = floor.u.function_space
    nodes, cells = (
        space.tabulate_dof_coordinates()[:, :dimension],
        space.dofmap.list[:, _NODES[dimension]],
    )
    is_mirrored = np.linalg.det(nodes[cells[:, 1 : dimension + 1]] - nodes[cells[:, :1]]) < 0
    cells[is_mirrored] = cells[is_mirrored][:, _MIRRORED[dimension]]
    with tempfile.TemporaryDirectory() as folder:
        path, script = Path(folder) / "bar.npz", Path(__file__).with_name("with_torch_fem.py")
        material = {
            "elasticity": [plastic_bar.E, plastic_bar.NU],
            "hardening": list(plastic_bar.HARDENING.values()),
        }
        np.savez(
            path, nodes=nodes, cells=cells.astype(np.int64), pulls=plastic_bar.PULLS, **material
        )
        output = subprocess.run([python, script, path], check=True, stdout=subprocess.PIPE).stdout
        gap = abs(np.load(path)["displacements"].ravel() - floor.u.x.array).max()
    # It cuts a step that does not converge into shorter ones, which changes the answer a little.
    print(f"torch-fem's displacements differ by {gap / plastic_bar.PULLS.max():.1e} of the pull.")
    if gap > 1e-3 * plastic_bar.PULLS.max():
        raise SystemExit("torch-fem and the floor give different answers.")
    forward, gradient = map(float, output.split()[-2:])
    return {"torch-fem": forward, "torch-fem, with gradient": forward + gradient}


WORKLOADS = {
    "board": board,
    "bar-2d": lambda options: bar(2, 16, options),
    "bar-3d": lambda options: bar(3, 4, options),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("workloads", nargs="*", help=f"some of {', '.join(WORKLOADS)}")
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--cells", type=int, help="across the bar's height")
    parser.add_argument("--alone", action="store_true", help="leave out the bar's floor")
    parser.add_argument("--torch-fem", metavar="PYTHON", help="a Python that has torch-fem")
    arguments = parser.parse_args()
    for workload in arguments.workloads or WORKLOADS:
        WORKLOADS[workload](arguments)
