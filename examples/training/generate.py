"""A variational autoencoder whose every sample is a valid tessellation.

The decoder gives points and volumes, and ``LaguerreFit`` turns them into cells with exactly those
volumes. The loss is on the cells' own centroids, so it reaches the decoder through the solve.
"""

from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from microstructures import BOX, GRAINS, features, microstructures, network, parser, squared_error
from torch import Tensor, nn
from tqdm import trange

import torchlag as tl

LATENT, BATCH, STEPS = 32, 32, 1500


class Autoencoder(nn.Module):
    """Calling it gives the loss on a batch of centroids and volumes."""

    def __init__(self) -> None:
        super().__init__()
        self.encoder, self.decoder = network(3 * GRAINS, 2 * LATENT), network(LATENT, 3 * GRAINS)
        # A small t and a wide separation keep the layer smooth while the decoder is untrained.
        self.cells = tl.LaguerreFit(BOX, t=5, separation=0.02)

    def decode(self, codes: Tensor) -> tl.Tessellation:
        """The tessellations of latent codes."""
        raw = self.decoder(codes).unflatten(-1, (GRAINS, 3))
        return self.cells(0.5 + raw[..., :2] / 4, raw[..., 2].softmax(-1))

    def forward(self, centroids: Tensor, volumes: Tensor) -> Tensor:
        mean, log_spread = self.encoder(features(centroids, volumes)).chunk(2, -1)
        log_spread = log_spread - 3  # start sharp, or the decoder learns to ignore its code
        tess = self.decode(mean + log_spread.exp() * torch.randn_like(mean))
        misfit = squared_error(tess.centroids, centroids, volumes)
        misfit = misfit + (tess.volumes / volumes).log().square().mean()
        divergence = (mean.square() + (2 * log_spread).exp() - 1).sum(-1) / 2 - log_spread.sum(-1)
        return misfit + 1e-3 * divergence.mean()


def train(
    steps: int, size: int, wrap: Callable[[nn.Module], nn.Module], rank: int = 0, ranks: int = 1
) -> tuple[Autoencoder, tl.Tessellation]:
    """Train on this process's share of each batch. Returns the model and the training set."""
    torch.manual_seed(rank)
    data, model = microstructures(size, seed=0), Autoencoder()
    loss_of, optimiser = wrap(model), torch.optim.Adam(model.parameters())
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 3e-3, total_steps=steps)
    for _ in (bar := trange(steps, desc="training", disable=rank > 0)):
        rows = torch.randint(size, (BATCH // ranks,))
        loss = loss_of(data.centroids[rows], data.volumes[rows])
        optimiser.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        bar.set_postfix(loss=f"{loss.item():.4f}", refresh=False)
    return model, data


@torch.no_grad()
def show(model: Autoencoder, data: tl.Tessellation, path: Path) -> None:
    """Draw some of the training set, some samples, and the grain sizes of both."""
    sets = {"training set": data, "generated": model.decode(torch.randn(len(data.volumes), LATENT))}
    layout = [[f"{name}{k}" for k in range(4)] + ["sizes"] * 2 for name in sets]
    figure, axes = plt.subplot_mosaic(layout, figsize=(14, 5), layout="constrained")
    for name, batch in sets.items():
        for k in range(4):
            batch[k].plot(axes[f"{name}{k}"]).set(title=name, xticks=[], yticks=[])
        sizes = (GRAINS * batch.volumes).log().flatten()
        axes["sizes"].hist(sizes, 50, range=(-2.5, 2), density=True, alpha=0.5, label=name)
        print(
            f"{name}: log sizes have the mean {sizes.mean():.3f} and the spread {sizes.std():.3f}"
        )
    axes["sizes"].set(xlabel="log(grain area / mean area)", title="Grain sizes")
    axes["sizes"].legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"wrote {path}")


if __name__ == "__main__":
    options = parser(__doc__, STEPS).parse_args()
    show(*train(options.steps, options.size, lambda model: model), options.out / "generate.png")
