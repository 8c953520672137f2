"""Flow matching from noise to data, with three ways to pair them.

A network learns the velocity along straight lines from noise x₀ to data x₁. The less those lines
cross, the fewer steps a sample needs. Semi-discrete transport is solved once, and then pairs any
fresh noise with the data point whose cell it falls in.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor, nn
from tqdm import tqdm, trange

import torchlag as tl

BATCH, EULER_STEPS, HELD_OUT = 256, (1, 2, 4, 32), 1 / 3
Pairing = Callable[[Tensor], Tensor]  # from a batch of noise to its data


def independent(data: Tensor, seed: int) -> Pairing:
    """Any data point."""
    return lambda noise: data[torch.randint(len(data), (len(noise),))]


def minibatch(data: Tensor, seed: int) -> Pairing:
    """The best assignment to as many random data points."""

    def pair(noise: Tensor) -> Tensor:
        some = independent(data, seed)(noise)
        return some[linear_sum_assignment(torch.cdist(noise, some).square())[1]]

    return pair


def semi_discrete(data: Tensor, seed: int) -> Pairing:
    """The optimal transport from the whole Gaussian to the whole data set."""
    gaussian = torch.distributions.Normal(torch.zeros(data.shape[1]), 1.0)
    with tqdm(desc="transport", unit=" steps", leave=False) as bar:
        cells = tl.transport(
            data, None, tl.Distribution(gaussian, seed=seed), callback=lambda *_: bar.update()
        )
    print(f"W₂² = {cells.cost:.3f}, and the volumes are off by {cells.volume_error:.1%}")
    return lambda noise: data[cells.labels(noise)]


def trained(pair: Pairing, d: int, steps: int, label: str) -> nn.Module:
    """The velocity, as a function of a point and a time."""
    hidden = [layer for _ in range(2) for layer in (nn.Linear(128, 128), nn.SiLU())]
    model = nn.Sequential(nn.Linear(d + 1, 128), nn.SiLU(), *hidden, nn.Linear(128, d))
    optimiser = torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 1e-2, steps)
    for _ in trange(steps, desc=label, leave=False):
        noise, times = torch.randn(BATCH, d), torch.rand(BATCH, 1)
        data = pair(noise)
        loss = (model(torch.cat([noise.lerp(data, times), times], 1)) - (data - noise)).square()
        optimiser.zero_grad()
        loss.mean().backward()
        optimiser.step()
        schedule.step()
    return model


@torch.no_grad()
def generate(model: nn.Module, points: Tensor, steps: int) -> Tensor:
    """Euler's method from some noise."""
    for step in range(steps):
        points = points + model(nn.functional.pad(points, (0, 1), value=step / steps)) / steps
    return points


def distance(points: Tensor, others: Tensor) -> float:
    """W₂ between two sets of equally many points."""
    costs = torch.cdist(points, others).square()
    return float(costs[linear_sum_assignment(costs)].mean().sqrt())


def two_moons(count: int) -> Tensor:
    """Two half circles, with some noise."""
    angles, lower = torch.pi * torch.rand(count), torch.arange(count) % 2
    arcs = torch.stack([angles.cos() + lower, (1 - 2 * lower) * angles.sin() + lower / 2], 1)
    return arcs + 0.05 * torch.randn(count, 2)


def main() -> None:
    """Print each coupling's distance from held-out data, and draw the first seed's samples."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, nargs="?", help="an .npy file (N, d); or else two moons")
    parser.add_argument("--steps", type=int, default=3000, help="optimiser steps")
    parser.add_argument("--size", type=int, default=3000, help="points on the moons")
    parser.add_argument("--seeds", type=int, default=3, help="runs with each coupling")
    options = parser.parse_args()
    torch.manual_seed(0)
    points = (
        torch.tensor(np.load(options.data)).float() if options.data else two_moons(options.size)
    )
    points = (points - points.mean(0))[torch.randperm(len(points))] / points.var(0).mean().sqrt()
    test, data = points.tensor_split([min(int(HELD_OUT * len(points)), 2000)])
    couplings, table = (independent, minibatch, semi_discrete), {}
    figure, axes = plt.subplots(3, len(EULER_STEPS), sharex=True, sharey=True, figsize=(12, 7))
    for coupling, row in zip(couplings, axes, strict=True):
        name, runs = coupling.__name__, []
        for seed in range(options.seeds):
            torch.manual_seed(seed)
            noise = torch.randn_like(test)
            model = trained(coupling(data, seed), data.shape[1], options.steps, f"{name} {seed}")
            runs.append([generate(model, noise, steps) for steps in EULER_STEPS])
        table[name] = np.array([[distance(drawn, test) for drawn in run] for run in runs])
        for ax, drawn, steps in zip(row, runs[0], EULER_STEPS, strict=True):
            ax.scatter(drawn[:, 0], drawn[:, -1], s=2)
            ax.set_title(f"{name}, {steps} Euler steps")
    print(f"W₂ from held-out data. The training data's is {distance(data[: len(test)], test):.3f}")
    print(f"{'Euler steps':14}", *(f"{steps:>22}" for steps in EULER_STEPS))
    for name, found in table.items():
        print(f"{name:14}", *(f"{x.mean():.3f} ({x.min():.3f} to {x.max():.3f})" for x in found.T))
    figure.savefig("flow_matching.png", dpi=80)
    print("wrote flow_matching.png")


if __name__ == "__main__":
    main()
