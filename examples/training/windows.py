"""Square windows of a map of grains, whose unit of area is the map's mean grain."""

from pathlib import Path

import torch

import torchlag as tl

SIDE = 6.5
WINDOW = tl.Box([0, 0], [SIDE, SIDE])
FRAGMENT = 0.01  # a window's edge cuts grains. A smaller piece than this goes to its neighbours
HELD_OUT = 0.3  # of the map's width


def made_up_map(count: int = 2000) -> tl.Tessellation:
    """Round grains with log-normal sizes."""
    sizes = torch.randn(count, generator=torch.Generator().manual_seed(0), dtype=torch.float64)
    return tl.quantize((0.8 * sizes).exp(), tl.Box([0, 0], [1, 1]), tol=0.3)


def measured_map(path: Path) -> tl.Tessellation:
    """The Laguerre fit of a table or a label image. A folder stands for its clean.csv."""
    grains = tl.read_grains(path / "clean.csv" if path.is_dir() else path)
    domain = grains.domain()
    if domain.dimension != 2 or not isinstance(domain, tl.Box):
        raise ValueError(f"{path} must be a map in 2D that fills a rectangle")
    noise = 0.1 * grains.volumes.mean() ** 0.5  # with none, a few grains become slivers
    return tl.fit(grains.centroids, grains.volumes, domain, centroid_noise=noise)


def windows(grains: tl.Tessellation, count: int, held_out: bool) -> tl.Tessellation:
    """Windows of the map's left part, or else of the strip on its right, turned and mirrored.

    Each has its grains first, in no order, and then masked rows.
    """
    random, unit = torch.Generator().manual_seed(int(held_out)), grains.volumes.mean().sqrt()
    lower, upper = grains.measure.bounds / unit
    first = lower + (upper - lower) * torch.tensor([(1 - HELD_OUT) * held_out, 0])
    room = (upper - lower) * torch.tensor([HELD_OUT if held_out else 1 - HELD_OUT, 1]) - SIDE
    if room.min() <= 0:
        raise ValueError(
            f"the map must be over {SIDE / HELD_OUT:.0f} by {SIDE} mean grains in size"
        )
    corners = first + room * torch.rand(count, 1, 2, generator=random)

    # No point of a cell is further from its centroid than half its perimeter.
    gaps = (grains.centroids / unit - corners - SIDE / 2).abs().amax(-1) - SIDE / 2
    gaps -= grains.surface_areas / unit / 2
    rows = gaps.topk(int((gaps < 0).sum(1).max()), largest=False).indices
    seeds, weights = grains.seeds[rows] / unit - corners, grains.weights[rows] / unit**2
    flips = torch.rand(count, 1, 3, generator=random) < 0.5
    seeds = torch.where(flips[..., :2], SIDE - seeds, seeds)
    seeds = torch.where(flips[..., 2:], seeds.flip(-1), seeds)

    mask = tl.diagram(seeds, weights, WINDOW).volumes > FRAGMENT
    rows = (mask + torch.rand(mask.shape, generator=random)).topk(int(mask.sum(1).max())).indices
    seeds, weights = seeds.take_along_dim(rows[..., None], 1), weights.gather(1, rows)
    return tl.diagram(seeds, weights, WINDOW, mask=mask.gather(1, rows))
