"""Reconstruct 728 cells whose generators form a cross, from a random start and from the data."""

import numpy as np
from common import SQUARE, centroid_error, panels, parser, race, save

import torchlag as tl

arguments = parser(__doc__)
arguments.add_argument("--side", type=int, default=40, help="points along a side of the grid")
options = arguments.parse_args()
line = np.linspace(0, 1, options.side)
grid = np.stack(np.meshgrid(line, line), -1).reshape(-1, 2)
truth = tl.transport(grid[((grid > 0.33) & (grid < 0.67)).sum(1) == 1], None, SQUARE, tol=1e-11)
fitted = tl.fit(truth.centroids, truth.volumes, SQUARE)
print(f"{len(truth.volumes)} cells, centroid error {centroid_error(fitted, truth.centroids):.1e}")

figure, axes = panels(2, 3)
for row, (name, tess) in enumerate({"True": truth, "Reconstructed": fitted}.items()):
    tess.plot(axes[3 * row]).set_title(f"{name} cells")
    axes[3 * row + 1].plot(*tess.seeds.T, ".", markersize=3)
    axes[3 * row + 1].set(aspect="equal", title=f"{name} generators")
starts = {
    "random start": np.random.default_rng(0).random(truth.seeds.shape),
    "from the centroids": truth.centroids,
}
for ax, (name, start) in zip(axes[2::3], starts.items(), strict=True):
    race(ax, truth.centroids, truth.volumes, 100, options.steps, start)
    ax.set_title(f"t = 100, {name}")
save(figure, options.out, "cross")
