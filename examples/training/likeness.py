"""How alike two batches of windows are: a loss on their cells' geometry, and scores to report."""

import torch
from scipy.stats import wasserstein_distance
from torch import Tensor
from windows import FRAGMENT

import torchlag as tl


def elongations(tess: tl.Tessellation) -> Tensor:
    """The log of each cell's aspect ratio, with a finite gradient if it is round or empty."""
    xx, xy, _, yy = (tess.covariances + 1e-6 * torch.eye(2)).flatten(-2).unbind(-1)
    return (((xx - yy) ** 2 + 4 * xy**2) / (xx + yy) ** 2).clamp(1e-9, 1 - 1e-6).sqrt().atanh()


def _ends(tess: tl.Tessellation, facets: tl.Neighbours) -> Tensor:
    """Each facet's two cells, counted through the batch."""
    return facets.items[:, None] * tess.volumes.shape[1] + facets.pairs


def descriptors(tess: tl.Tessellation) -> Tensor:
    """A differentiable row for each grain of a batch."""
    facets, mask = tess.neighbours, tess.groups >= 0
    sizes, stretch = (tess.volumes + FRAGMENT).log(), elongations(tess)
    ends, lengths = _ends(tess, facets), facets.areas[:, None, None].expand(-1, 2, 1)
    beyond = torch.stack([sizes, stretch], -1).flatten(0, 1)[ends.flip(1)]
    terms = lengths * torch.cat([torch.ones_like(lengths), lengths, beyond], -1)
    sums = terms.new_zeros(mask.numel(), 4).index_add(0, ends.flatten(), terms.flatten(0, 1))
    shared, squares, their_sizes, their_stretch = sums.view(*mask.shape, 4).unbind(-1)
    perimeters, mean = tess.surface_areas + 1e-3, (sizes * mask).sum(1) / mask.sum(1)
    columns = [
        sizes,
        stretch,
        tess.volumes / perimeters**2,  # how round it is
        shared**2 / (squares + 1e-6),  # its number of neighbours, if their facets were equal
        1 - shared / perimeters,  # the part of its outline that is the window's edge
        their_sizes / (shared + 1e-3),  # its neighbours' means, by the facets' lengths
        their_stretch / (shared + 1e-3),
        mean[:, None].expand_as(sizes),  # so that windows differ as the data's do
    ]
    return torch.stack(columns, -1)[mask].float()


def sliced_distance(found: Tensor, wanted: Tensor, slices: int = 64) -> Tensor:
    """The Wasserstein distance of two sets of rows along each axis, and along random directions."""
    count = found.shape[1]
    directions = torch.nn.functional.normalize(torch.randn(slices, count))
    directions = torch.cat([torch.eye(count), directions])
    ours, theirs = ((directions @ rows.T).sort().values for rows in (found, wanted))
    ranks = ((torch.arange(len(found)) + 0.5) * len(wanted) / len(found)).long()
    misses = (ours - theirs[:, ranks]).abs().mean(1)
    return misses[:count].mean() + misses[count:].mean()


def statistics(tess: tl.Tessellation) -> dict[str, Tensor]:
    """Those of the cells that are not empty."""
    is_there = tess.volumes > 0
    counts = _ends(tess, tess.neighbours).flatten().bincount(minlength=is_there.numel())
    return {
        "log size": tess.volumes[is_there].log(),
        "aspect ratio": elongations(tess)[is_there].exp(),
        "neighbours": counts[is_there.flatten()].double(),
    }


def scores(tess: tl.Tessellation, truth: tl.Tessellation) -> dict[str, float]:
    """Each statistic's Wasserstein distance, the empty cells, and the log sizes' spread."""
    found, wanted = statistics(tess), statistics(truth)
    return {name: wasserstein_distance(found[name], wanted[name]) for name in found} | {
        "share empty": (tess.volumes[tess.groups >= 0] == 0).double().mean().item(),
        "spread ratio": (found["log size"].std() / wanted["log size"].std()).item(),
    }
