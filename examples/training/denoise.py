"""Correct noisy centroids with a network, with and without the projection as its last layer.

True centroids lie in C, so projecting can only bring an estimate nearer to them. Whether training
through the projection adds to that is the question; each variant is scored on held-out data.
"""

import matplotlib.pyplot as plt
import torch
from microstructures import (
    BOX,
    GRAINS,
    SIDE,
    features,
    microstructures,
    network,
    parser,
    squared_error,
)
from torch import Tensor, nn
from tqdm import trange

import torchlag as tl

NOISE = 0.25 / SIDE
project = tl.ConvexOrderProjection(BOX)


def corrected(net: nn.Module, noisy: Tensor, volumes: Tensor) -> Tensor:
    """The network's estimate of the centroids."""
    return noisy + NOISE * net(features(noisy, volumes)).unflatten(-1, (GRAINS, 2))


def train(data: tl.Tessellation, steps: int, seed: int, projects: bool) -> nn.Module:
    """Both variants start from the same weights, and see the same batches and noise."""
    torch.manual_seed(seed)
    net = network(3 * GRAINS, 2 * GRAINS)
    optimiser = torch.optim.Adam(net.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, total_steps=steps)
    for _ in trange(steps, desc=f"seed {seed}, {'with' if projects else 'without'} the layer"):
        rows = torch.randint(len(data.volumes), (16,))
        centroids, volumes = data.centroids[rows], data.volumes[rows]
        found = corrected(net, centroids + NOISE * torch.randn_like(centroids), volumes)
        optimiser.zero_grad()
        squared_error(project(found, volumes) if projects else found, centroids, volumes).backward()
        optimiser.step()
        schedule.step()
    return net


arguments = parser(__doc__, steps=600)
arguments.add_argument("--seeds", type=int, default=3, help="runs of each variant")
options = arguments.parse_args()
data, test = microstructures(options.size, seed=0), microstructures(options.size // 4, seed=1)
scores: dict[str, list[float]] = {}
for seed in range(options.seeds):
    plain, through = (train(data, options.steps, seed, projects) for projects in (False, True))
    noisy, volumes = test.centroids + NOISE * torch.randn_like(test.centroids), test.volumes
    with torch.no_grad():
        estimates = {
            "noisy input": noisy,
            "projection alone": project(noisy, volumes),
            "network alone": corrected(plain, noisy, volumes),
            "network, projected afterwards": project(corrected(plain, noisy, volumes), volumes),
            "network trained with the layer": project(corrected(through, noisy, volumes), volumes),
        }
    for name, found in estimates.items():
        scores.setdefault(name, []).append(
            squared_error(found, test.centroids, volumes).sqrt().item()
        )

figure, ax = plt.subplots(figsize=(8, 3), layout="constrained")
for name, errors in scores.items():
    print(f"{name}: {sum(errors) / len(errors):.4f}, from {min(errors):.4f} to {max(errors):.4f}")
    ax.barh(name, sum(errors) / len(errors), color="C0", alpha=0.5)
    ax.plot(errors, [name] * len(errors), "k|")
ax.set(xlabel="held-out RMS centroid error, in cell sizes; one mark for each seed")
ax.invert_yaxis()
options.out.mkdir(parents=True, exist_ok=True)
figure.savefig(options.out / "denoise.png", dpi=100)
print(f"wrote {options.out / 'denoise.png'}")
