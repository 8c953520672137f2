"""Find cells of fixed areas that have a given boundary length and elongation.

``transport`` keeps the areas exact wherever the generators go, so the loss needs no term for them.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import torch

import torchlag as tl

BOX = tl.Box([0, 0], [1, 1])


def properties(tess: tl.Tessellation) -> torch.Tensor:
    """The length of all boundaries, and the cells' mean extent along x over that along y."""
    along_x, along_y = tess.covariances.diagonal(0, -2, -1).T
    elongation = (tess.volumes * (along_x / along_y).log() / 2).sum().exp()
    return torch.stack([tess.neighbours.areas.sum(), elongation])


parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument(
    "--length", type=float, default=14.0, help="of all boundaries, in a unit square"
)
parser.add_argument("--elongation", type=float, default=2.0, help="along x")
parser.add_argument("--steps", type=int, default=300, help="optimiser steps")
parser.add_argument("--out", type=Path, default=Path(), help="the folder for the picture")
options = parser.parse_args()

torch.manual_seed(0)
volumes = (0.5 * torch.randn(50, dtype=torch.float64)).exp()
tess = first = tl.quantize(volumes, BOX)
target = torch.tensor([options.length, options.elongation])
generators = first.seeds.clone().requires_grad_()
optimiser = torch.optim.Adam([generators], 0.005)
schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, options.steps)
for _ in range(options.steps):
    tess = tl.transport(generators, volumes, BOX, start=tess)
    optimiser.zero_grad()
    (properties(tess) / target).log().square().sum().backward()
    optimiser.step()
    schedule.step()

last = tl.transport(generators.detach(), volumes, BOX)
_, axes = plt.subplots(1, 2, figsize=(9, 4.7), layout="constrained")
for ax, name, cells in zip(axes, ("start", "result"), (first, last), strict=True):
    title = "{}: length {:.3f}, elongation {:.3f}".format(name, *properties(cells))
    cells.plot(ax).set_title(title)
    print(title)
print(f"target: length {options.length:.3f}, elongation {options.elongation:.3f}")
error = (last.volumes / first.volumes - 1).abs().max()
print(f"the areas have changed by at most {error:.0e} of themselves")
options.out.mkdir(parents=True, exist_ok=True)
plt.savefig(options.out / "design.png", dpi=100)
print(f"wrote {options.out / 'design.png'}")
