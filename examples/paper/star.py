"""Recover seven cells of a star-shaped domain from their areas and centroids."""

import numpy as np
from common import centroid_error, panels, parser, save
from matplotlib.patches import Circle, Polygon

import torchlag as tl

options = parser(__doc__).parse_args()
angles = np.arange(10) * np.pi / 5
outline = np.c_[np.cos(angles), np.sin(angles)] * np.tile([1.5, 0.75], 5)[:, None]
star = tl.Polygon(outline)
generators = [[0, 0], [1, 0], [0.5, 1], [1, 1], [0.25, 0.5], [0.75, 0.25], [0.6, 0.8]]
truth = tl.transport(generators, [49, 67, 49, 65, 49, 35, 18], star, tol=1e-11)
found = tl.reconstruct(truth.centroids, truth.volumes, star)
print(f"centroid error {centroid_error(found, truth.centroids):.1e}")

figure, (data, cells) = panels(1, 2)
data.add_patch(Polygon(outline, color="0.9"))
for k, (centroid, area) in enumerate(zip(truth.centroids, truth.volumes, strict=True)):
    data.add_patch(Circle(centroid.tolist(), float(area / np.pi) ** 0.5, color=f"C{k}", alpha=0.5))
data.plot(*truth.centroids.T, "k.")
data.set(aspect="equal", title="The data: areas and centroids")
found.plot(cells, measured=truth.centroids).set_title("The cells recovered")
save(figure, options.out, "star")
