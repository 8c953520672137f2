"""A small network that turns windows of a label map into Laguerre tessellations.

It sees a coarse mask of each grain, and gives it a place and an area. A *head* makes cells of
those, and the loss is the cross-entropy of the window's pixels.
"""

import argparse
import math
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from torch import Tensor, nn
from tqdm import tqdm, trange

import torchlag as tl

PIXELS, COARSE, GRAINS, BATCH = 32, 8, 12, 16  # across a window and a mask; in a window; windows
WINDOW, CELL = tl.Box([0, 0], [1, 1]), GRAINS**-0.5
TEMPERATURE, HELD_OUT = 0.1 * CELL**2, 0.3
HEADS = {
    "diagram": lambda places, areas, mask: tl.diagram(places, areas / math.pi, WINDOW, mask=mask),
    "fit": tl.LaguerreFit(WINDOW),
    "fit, t=5": tl.LaguerreFit(WINDOW, t=5, separation=0.02),
    "fit, noise": tl.LaguerreFit(WINDOW, centroid_noise=0.03 * CELL, separation=0.02),
}


def made_up_map(count: int = 1500, side: int = 512) -> Tensor:
    """Log-normal grains, with borders that a few waves have bent."""
    box, line = tl.Box([0, 0], [1, 1]), (torch.arange(side) + 0.5) / side
    with tqdm(desc="map", unit=" steps", leave=False) as bar:
        seeds, sizes = torch.rand(count, 2), (0.6 * torch.randn(count)).exp()
        cells = tl.transport(seeds, sizes, box, callback=lambda *_: bar.update())
    points = torch.cartesian_prod(line, line)
    bends = (points @ (60 * torch.randn(2, 16))).sin() @ (0.001 * torch.randn(16, 2))
    return cells.labels(points + bends).view(side, side)


def windows(image: Tensor, side: int, count: int) -> Tensor:
    """Images (count, PIXELS, PIXELS) whose grains are numbered from 0. Background stays −1."""
    line, found = ((torch.arange(PIXELS) + 0.5) * side / PIXELS).long(), []
    for _ in range(count):
        top, left = (torch.randint(length - side + 1, ()) for length in image.shape)
        window = image[top + line][:, left + line].rot90(int(torch.randint(4, ())))
        grains, labels = window.unique(return_inverse=True)
        found.append(labels - int(grains[0] < 0))
    return torch.stack([window for window in found if window.max() >= 0])


class Network(nn.Module):
    """Each grain sees its own mask, and the mean of what all those in its window saw."""

    def __init__(self, head: str, width: int = 96) -> None:
        super().__init__()
        self.head, self.own = HEADS[head], nn.Sequential(nn.Linear(COARSE**2, width), nn.SiLU())
        self.out = nn.Sequential(nn.Linear(2 * width, width), nn.SiLU(), nn.Linear(width, 3))

    def forward(self, labels: Tensor) -> tl.Tessellation:
        """The cells of a batch of windows."""
        masks = labels[:, None] == torch.arange(labels.max() + 1)[:, None, None]
        pictures = nn.functional.adaptive_avg_pool2d(masks.float(), COARSE).flatten(2)
        mask, shares = pictures.any(2), pictures.mean(2, keepdim=True)
        own = self.own(pictures / pictures.sum(2, keepdim=True).clamp(min=1e-3).sqrt())
        out = self.out(torch.cat([own, (shares * own).sum(1, keepdim=True).expand_as(own)], 2))
        areas = (3 * out[..., 2]).masked_fill(~mask, -math.inf).softmax(1) + 0.5 / PIXELS**2
        return self.head(0.5 + out[..., :2], areas, mask=mask)


def trained(head: str, data: Tensor, steps: int, label: str) -> Network:
    """From a fresh network, whose places all lie near the window's middle."""
    model = Network(head)
    optimiser = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, steps)
    for _ in trange(steps, desc=label, leave=False):
        labels = data[torch.randint(len(data), (BATCH,))]
        optimiser.zero_grad()
        model(labels).pixel_loss(labels, TEMPERATURE).backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        schedule.step()
    return model


def main() -> None:
    """Print each head's share of held-out pixels right, and draw some of the first seed's cells."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("map", type=Path, nargs="?", help="a label image in 2D; or else made up")
    parser.add_argument("--steps", type=int, default=1000, help="optimiser steps")
    parser.add_argument("--size", type=int, default=4096, help="windows to train on")
    parser.add_argument("--seeds", type=int, default=3, help="runs with each head")
    options = parser.parse_args()
    torch.manual_seed(0)
    image = tl.read_grains(options.map).image if options.map else made_up_map()
    if image is None or image.ndim != 2:
        parser.error(f"{options.map} is no label image in 2D")
    image = torch.as_tensor(image).long()
    strip, rest = image.tensor_split([int(HELD_OUT * image.shape[1])], 1)
    side = min(round((GRAINS * image.numel() / len(image.unique())) ** 0.5), *strip.shape)
    data, test = windows(rest, side, options.size), windows(strip, side, options.size // 16)
    figure, axes = plt.subplots(4, len(HEADS) + 1, figsize=(12, 10), layout="constrained")
    print(f"{'Head':12}{'Pixels right':>26}{'Empty cells':>14}")
    for head, column in zip(HEADS, axes.T[1:], strict=True):
        right, empty = torch.zeros(2, options.seeds)
        for seed in reversed(range(options.seeds)):
            torch.manual_seed(seed)
            cells = trained(head, data, options.steps, f"{head}, seed {seed}")(test).detach()
            right[seed] = (cells.rasterize(PIXELS) == test)[test >= 0].float().mean()
            empty[seed] = (cells.volumes[cells.groups >= 0] == 0).float().mean()
        found = f"{right.mean():.1%} ({right.min():.1%} to {right.max():.1%})"
        print(f"{head:12}{found:>26}{empty.mean():14.1%}")
        for k, ax in enumerate(column):
            cells[k % len(test)].plot(ax).set(title="" if k else head, xlabel="", ylabel="")
    for k, ax in enumerate(axes.T[0]):
        ax.imshow(test[k % len(test)], "tab20", origin="lower")
    plt.setp(axes, xticks=[], yticks=[])
    figure.savefig("tessellate.png", dpi=80)
    print("wrote tessellate.png")


if __name__ == "__main__":
    main()
