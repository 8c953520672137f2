"""What the default ε keeps of the points' spread on samples with unequal axes, and its steps."""

import itertools

import numpy as np
from report import Report

import torchlag as tl

SIZES = (2, 20, 600), (3, 32, 2048), (16, 32, 2048), (64, 16, 1024)  # d, points and samples
KEPT, STEPS_INSIDE, STEPS_OUTSIDE = 0.98, 15, 40


def measure(d: int, cells: int, count: int, ratio: float, seed: int) -> tuple[float, int, int]:
    """The least share of the spread that an axis keeps, and the most steps inside and outside C."""
    random, sides = np.random.default_rng([d, seed]), np.geomspace(1 / ratio, 1, d)
    plain = (random.normal, random.uniform)[seed % 2](size=(count, d))
    plain -= plain.mean(0)
    matrix = sides[:, None] * np.linalg.qr(random.normal(size=(d, d)))[0]
    samples = plain @ matrix
    # A linear map takes C to that of the mapped samples. The cells are round, or else slabs.
    generators = random.normal(size=(cells, d)) * np.stack([np.ones(d), sides])[:, None]
    cut = tl.transport(generators, None, tl.Samples(plain), eps=0, tol=1e-3)
    edges, layer = cut.centroids.numpy() @ matrix, tl.ConvexOrderProjection(tl.Samples(samples))
    inside, axes = layer.solve(edges / 2), np.linalg.eigh(np.cov(samples.T))[1]
    kept = (inside.points.numpy() @ axes).std(1) / (edges / 2 @ axes).std(1)
    cloud = 2 * samples.std() * random.normal(size=(cells, d))
    outside = [layer.solve(x).iterations for x in (*(1.5 * edges), 2 * samples[:cells], cloud)]
    return kept.min(), int(inside.iterations.max()), int(max(outside))


def main() -> None:
    """Print the worst of four draws, and fail if a target is missed."""
    report = Report()
    columns = "Spread kept", "Steps inside C", "Steps outside C"
    report.section("The default ε", "d", "Longest axis over shortest", *columns)
    for size, ratio in itertools.product(SIZES, (1, 30, 1000)):
        kept, inside, outside = np.transpose([measure(*size, ratio, seed) for seed in range(4)])
        steps = f"{inside.max():g}", f"{outside.max():g}"
        report.row(str(size[0]), f"{ratio:,}", f"{kept.min():.1%}", *steps)
        name = f"{size[0]}D at 1:{ratio:,}"
        report.require(kept.min() >= KEPT, f"{name} keeps {kept.min():.1%} of the spread")
        report.require(inside.max() <= STEPS_INSIDE, f"{name} takes {steps[0]} steps inside C")
        report.require(outside.max() <= STEPS_OUTSIDE, f"{name} takes {steps[1]} steps outside C")
    report.finish()


if __name__ == "__main__":
    main()
