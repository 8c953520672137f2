"""Small synthetic microstructures for denoise.py, and the options of the training examples."""

import argparse
from pathlib import Path

import torch
from torch import Tensor

import torchlag as tl

BOX = tl.Box([0, 0], [1, 1])
SIDE = 4  # grains across
GRAINS = SIDE**2


def parser(description: str | None, steps: int) -> argparse.ArgumentParser:
    """The options that the examples share."""
    options = argparse.ArgumentParser(description=description)
    options.add_argument("--steps", type=int, default=steps, help="optimiser steps")
    options.add_argument("--size", type=int, default=2048, help="microstructures to train on")
    options.add_argument("--out", type=Path, default=Path(), help="the folder for the picture")
    return options


def microstructures(count: int, seed: int) -> tl.Tessellation:
    """Cells grown from a shaken grid, with log-normal sizes that rise along a random direction."""
    random = torch.Generator().manual_seed(seed)
    line = (torch.arange(SIDE) + 0.5) / SIDE
    grid = torch.cartesian_prod(line, line)
    seeds = grid + 0.06 * torch.randn(count, GRAINS, 2, generator=random)
    gradient = 1.2 * torch.randn(count, 1, 2, generator=random)
    sizes = ((grid - 0.5) * gradient).sum(-1) + 0.3 * torch.randn(count, GRAINS, generator=random)
    return tl.transport(seeds, sizes.exp(), BOX)


def features(centroids: Tensor, volumes: Tensor) -> Tensor:
    """One row of numbers near 1 in size for each microstructure."""
    return torch.cat([4 * (centroids - 0.5), (GRAINS * volumes).log()[..., None]], -1).flatten(-2)


def squared_error(found: Tensor, wanted: Tensor, volumes: Tensor) -> Tensor:
    """The mean squared distance between centroids, weighted by volume, in cell sizes."""
    return GRAINS * (volumes * (found - wanted).square().sum(-1)).sum(-1).mean()


def network(inputs: int, outputs: int) -> torch.nn.Module:
    """A perceptron with two hidden layers."""
    nn = torch.nn
    return nn.Sequential(
        nn.Linear(inputs, 192), nn.SiLU(), nn.Linear(192, 192), nn.SiLU(), nn.Linear(192, outputs)
    )
