"""What the scripts for the paper's experiments share: options, data and convergence curves."""

import argparse
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from torch import Tensor

import torchlag as tl

SQUARE = tl.Box([0, 0], [1, 1])
SOLVERS = {"subgradient": "subgradient", "frank_wolfe": "Frank-Wolfe", "newton": "Newton"}


def parser(description: str | None) -> argparse.ArgumentParser:
    """The options that every script takes."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--out", type=Path, default=Path(), help="the folder for the picture")
    options.add_argument("--steps", type=int, default=300, help="steps of the paper's solvers")
    return options


def panels(rows: int, columns: int) -> tuple[Figure, list[Axes]]:
    """A figure of square panels."""
    size = (4.4 * columns, 4.3 * rows)
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    return figure, list(axes.flat)


def save(figure: Figure, folder: Path, name: str) -> None:
    """Write the picture and say where."""
    folder.mkdir(parents=True, exist_ok=True)
    figure.savefig(folder / f"{name}.png", dpi=110)
    print(f"wrote {folder / name}.png")


def voronoi(sites: np.ndarray) -> tl.Tessellation:
    """The Voronoi cells of sites in the unit square. Mirrored sites close them at its walls."""
    from scipy.spatial import ConvexHull, Voronoi

    mirrored = [
        sites * s + o for s, o in (([-1, 1], 0), ([1, -1], 0), ([-1, 1], [2, 0]), ([1, -1], [0, 2]))
    ]
    diagram = Voronoi(np.concatenate([sites, *mirrored]))
    regions = (diagram.regions[k] for k in diagram.point_region[: len(sites)])
    areas = [ConvexHull(diagram.vertices[region]).volume for region in regions]
    return tl.transport(sites, areas, SQUARE, tol=1e-11)


def centroid_error(tess: tl.Tessellation, centroids: Tensor) -> float:
    """The RMS distance of the cells' centroids from these, weighted by volume."""
    squares = (tess.centroids - centroids).square().sum(1)
    return float((tess.volumes @ squares / tess.volumes.sum()).sqrt())


def race(
    ax: Axes, centroids: Tensor, volumes: Tensor, t: float, steps: int, start: Tensor | None = None
) -> dict[str, tl.Projection]:
    """Project the dilated centroids with each solver, and plot how the error in the value falls.

    That is G(Y) for the subgradient method, as in the paper, and ½‖X − B‖² for the others.
    """
    points = 0.5 + t / (t - 1) * (centroids - 0.5)
    results = {}
    for solver in SOLVERS:
        newton = solver == "newton"
        layer = tl.ConvexOrderProjection(
            SQUARE,
            volumes,
            solver=solver,
            history=True,
            on_failure="raise" if newton else "warn",
            tol=1e-10 if newton else 1e-5,
            max_iter=None if newton else steps,
        )
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", tl.ConvergenceWarning)  # they are stopped on purpose
            results[solver] = layer.solve(points, start=None if newton else start)
    optimum = volumes @ results["newton"].generators.square().sum(1) / volumes.sum() / 2
    for solver, result in results.items():
        values = result.history.dual if solver == "subgradient" else result.history.objective
        errors = (values - optimum).abs().clamp(min=1e-16)
        ax.loglog(torch.arange(1, len(errors) + 1), errors, label=SOLVERS[solver])
        print(f"t = {t:g}, {SOLVERS[solver]}: {len(errors)} steps, error {errors[-1]:.1e}")
    ax.set(xlabel="step", ylabel="error in the optimal value", title=f"t = {t:g}")
    ax.legend()
    return results
