"""Learn to draw windows of a map of grains, through a fit and through a plain diagram.

One network turns noise into a set of grains. The loss compares the geometry of their cells with
the data's, so it reaches the network through areas, covariances, perimeters and facets.
"""

import argparse
from collections.abc import Callable
from pathlib import Path

import matplotlib.pyplot as plt
import torch
from grain_sets import HEADS, Generator, noise_for
from likeness import descriptors, scores, sliced_distance, statistics
from microstructures import parser
from torch import nn
from tqdm import trange
from windows import made_up_map, measured_map, windows

import torchlag as tl

BATCH, STEPS, SHOWN = 8, 2000, 6
Wrap = Callable[[nn.Module], nn.Module]


def arguments(description: str | None) -> argparse.ArgumentParser:
    """The options of this example, and of its distributed form."""
    options = parser(description, STEPS)
    options.add_argument("map", type=Path, nargs="?", help="a table or an image; or else made up")
    options.add_argument("--seeds", type=int, default=3, help="runs of each model")
    return options


def train(model: nn.Module, data: tl.Tessellation, steps: int, label: str | None) -> None:
    """Each new window takes its number of grains from the data, and meets windows with as many."""
    counts, rows = (data.groups >= 0).sum(1), descriptors(data)
    scales, wanted = rows.std(0), rows.split(counts.tolist())
    optimiser = torch.optim.Adam(model.parameters(), betas=(0.9, 0.98))
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 5e-3, steps, cycle_momentum=False)
    for _ in (bar := trange(steps, desc=label, disable=label is None)):
        chosen = counts[torch.randint(len(data), (BATCH, 1))]
        mask = torch.arange(chosen.max()) < chosen
        alike = ((counts - chosen).abs() + torch.rand(BATCH, len(data))).topk(3, largest=False)
        theirs = torch.cat([wanted[k] for k in alike.indices.flatten()])
        loss = sliced_distance(descriptors(model(noise_for(mask), mask)) / scales, theirs / scales)
        optimiser.zero_grad()
        loss.backward()
        nn.utils.clip_grad_norm_(model.parameters(), 1.0)
        optimiser.step()
        schedule.step()
        bar.set_postfix(loss=f"{loss.item():.3f}", refresh=False)


def report(data: tl.Tessellation, test: tl.Tessellation, drawn: dict[str, list]) -> None:
    """Print how far the training windows, and each run's, are from those that were held out."""
    counts, floor = (test.groups >= 0).sum(1), scores(data, test)
    print(f"Held out: {counts.min()} to {counts.max()} grains, mean {counts.double().mean():.1f}")
    print(f"{'':18}", *(f"{name:>14}" for name in floor))
    table = {"training windows": list(floor.values())}
    for head, runs in drawn.items():
        found = torch.tensor([list(scores(tess, test).values()) for tess in runs])
        table |= {f"{head}, seed {seed}": row for seed, row in enumerate(found)}
        table[f"{head}, mean"] = found.mean(0)
    for name, row in table.items():
        print(f"{name:18}", *(f"{x:14.3f}" for x in row))


def show(sets: dict[str, tl.Tessellation], path: Path) -> None:
    """Draw the first windows of each set, and the distributions of all."""
    found = {name: statistics(batch) for name, batch in sets.items()}
    bins = torch.linspace(-5, 3, 41), torch.linspace(1, 6, 41), torch.arange(1.5, 14)
    layout = [[f"{name}{k}" for k in range(SHOWN)] for name in sets]
    layout.append([title for title in found["data"] for _ in range(SHOWN // 3)])
    figure, axes = plt.subplot_mosaic(layout, figsize=(13, 9), layout="constrained")
    for name, batch in sets.items():
        for k in range(SHOWN):
            labels = {"xlabel": "", "ylabel": "" if k else name}
            batch[k % len(batch)].plot(axes[f"{name}{k}"]).set(xticks=[], yticks=[], **labels)
        for (title, values), edges in zip(found[name].items(), bins, strict=True):
            axes[title].hist(values, edges, density=True, histtype="step", label=name)
            axes[title].set(xlabel=title)
    axes["neighbours"].legend()
    path.parent.mkdir(parents=True, exist_ok=True)
    figure.savefig(path, dpi=80)
    print(f"wrote {path}")


def run(options: argparse.Namespace, name: str, wrap: Wrap = lambda x: x, rank: int = 0) -> None:
    """Train both models from each seed. Every rank draws its own batches, and the first reports."""
    grains = measured_map(options.map) if options.map else made_up_map()
    data, test = windows(grains, options.size, False), windows(grains, options.size // 2, True)
    drawn, mask = {head: [] for head in HEADS}, test.groups >= 0
    for seed in range(options.seeds):
        for head in HEADS:
            torch.manual_seed(seed + 1000 * rank)
            model = Generator(head)
            train(wrap(model), data, options.steps, None if rank else f"{head}, seed {seed}")
            with torch.no_grad():
                drawn[head].append(model(noise_for(mask), mask))
    if rank == 0:
        report(data, test, drawn)
        show({"data": test} | {head: drawn[head][0] for head in HEADS}, options.out / f"{name}.png")


if __name__ == "__main__":
    run(arguments(__doc__).parse_args(), "generate")
