"""Fit the 243 grains of an EBSD map of steel, and draw the cells over the map.

The two files are in the repository DPBourne/Laguerre-Polycrystalline-Microstructures, by Bourne,
Pearce and Roper.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import torch
from common import centroid_error, panels, parser, race, save

import torchlag as tl

arguments = parser(__doc__)
arguments.add_argument("folder", type=Path, help="holds EBSD_data.txt and EBSD_image.png")
options = arguments.parse_args()
grains = tl.read_grains(options.folder / "EBSD_data.txt", "id,x,y,area")
image = plt.imread(options.folder / "EBSD_image.png")
areas, centroids = torch.tensor(grains.volumes), torch.tensor(grains.centroids)
side = float(areas.sum().sqrt())
centroids += side / 2 - areas @ centroids / areas.sum()

figure, axes = panels(1, 3)
for ax, t in zip(axes, (10, 100), strict=False):
    tess = tl.fit(centroids, areas, tl.Box([0, 0], [side, side]), t=t)
    ax.imshow(image, extent=(0, side, 0, side), origin="lower")
    for cell in tess.cells():
        ax.fill(*cell.vertices.T, fill=False, linewidth=0.7)
    ax.plot(*centroids.T, "b.", *tess.centroids.T, "r.", markersize=2)
    ax.set(title=f"t = {t}: centroids {centroid_error(tess, centroids):.2f} µm off", xlabel="µm")
    print(ax.get_title())
race(axes[2], centroids / side, areas, 10, options.steps, centroids / side)
save(figure, options.out, "steel")
