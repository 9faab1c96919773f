"""Draws the README's picture: python docs/picture.py"""

import runpy
from pathlib import Path

import invopt  # noqa: F401

import numpy as np
from matplotlib.figure import Figure

HERE = Path(__file__).resolve().parent
lesson = runpy.run_path(str(HERE.parent / "problems" / "heat" / "conductivity_field.py"))
problem = lesson["build"]()
found = problem.solve().parameters["k"]
space = problem.parameters[0].function_space
nodes = space.tabulate_dof_coordinates().T

figure = Figure(figsize=(9, 2.4), layout="constrained")
left, right = panels = figure.subplots(1, 2)
for panel, values in ((left, lesson["true_conductivity"](nodes)), (right, found)):
    image = panel.tripcolor(
        *nodes[:2], values, triangles=space.dofmap.list, shading="gouraud", vmin=4, vmax=10.5
    )
    panel.set(aspect="equal", xlim=(0, 2), ylim=(0, 1))
    panel.set_axis_off()
left.set_title("A hidden flaw")
right.set_title(f"Found from {len(lesson['SENSORS'])} simulated, noisy temperatures")
right.plot(*np.transpose(lesson["SENSORS"]), ".", color="black", markersize=2)
figure.colorbar(image, ax=panels, label="conductivity", shrink=0.9)
figure.savefig(HERE / "pictures" / "conductivity.png", dpi=110)
