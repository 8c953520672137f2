"""Reconstruct 20 Voronoi cells: the three solvers' convergence, and the error against t."""

import numpy as np
from common import SQUARE, centroid_error, panels, parser, race, save, voronoi

import torchlag as tl

options = parser(__doc__).parse_args()
truth = voronoi(np.random.RandomState(999).rand(20, 2))
start = np.random.default_rng(0).random((20, 2))
figure, axes = panels(2, 4)
truth.plot(axes[0]).set_title("The true cells")

times, errors = [2, 10, 50, 250, 1250], []
for t, ax in zip(times, axes[3:], strict=True):
    race(ax, truth.centroids, truth.volumes, t, options.steps, start)
    fitted = tl.fit(truth.centroids, truth.volumes, SQUARE, t=t, separation=0)
    errors.append(centroid_error(fitted, truth.centroids))
    print(f"t = {t}: centroid error {errors[-1]:.2e}")
fitted.plot(axes[1], measured=truth.centroids).set_title("Reconstructed with t = 1250")
axes[2].loglog(times, errors, "o-")
axes[2].set(xlabel="t", ylabel="weighted RMS centroid error", title="The error against t")
save(figure, options.out, "reconstruction")
