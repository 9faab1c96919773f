"""The plastic bar in torch-fem. It imports nothing of invopt, so any Python with PyTorch runs it.

It takes a file from benchmarks.nonlinear, prints the seconds for a forward run and for a gradient,
and adds the last displacements to the file.
"""

import sys
import time

import numpy as np
import torch
from torchfem import Planar, Solid, materials

torch.set_default_dtype(torch.float64)
torch.set_num_threads(1)

given = dict(np.load(sys.argv[1]))
nodes, hardening = (
    torch.tensor(given["nodes"]),
    torch.tensor(given["hardening"], requires_grad=True),
)


def flow_stress(strain):
    return hardening[0] + hardening[1] * (1 - torch.exp(-hardening[2] * strain))


def slope(strain):
    return hardening[1] * hardening[2] * torch.exp(-hardening[2] * strain)


is_plane = nodes.shape[1] == 2
law = materials.IsotropicPlasticityPlaneStrain if is_plane else materials.IsotropicPlasticity3D
metal = law(*given["elasticity"].tolist(), flow_stress, slope, tolerance=1e-9)
body = (Planar if is_plane else Solid)(nodes, torch.tensor(given["cells"]), metal)
is_pulled = nodes[:, 0] > nodes[:, 0].max() - 1e-9
body.constraints[is_pulled | (nodes[:, 0] < 1e-9)] = True
body.displacements[is_pulled, 0] = 1.0

start = time.perf_counter()
options = {"max_iter": 30, "method": "direct", "differentiable_parameters": hardening}
displacements = body.solve(increments=torch.tensor(given["pulls"]), **options)[0]
middle = time.perf_counter()
displacements[:, 1].square().sum().backward()
print(middle - start, time.perf_counter() - middle)
np.savez(sys.argv[1], **given, displacements=displacements.detach().numpy())
