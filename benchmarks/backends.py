"""Time the backends in turns, forward and backward, and say which one ``backend="auto"`` takes.

Each row is printed as soon as it is known. On a GPU, numba's time includes the way to the host.
"""

import argparse
from functools import partial

import numpy as np
import torch
from report import Report, duration
from run import CLOUDS, cloud
from timing import in_turns, turn_of

import torchlag as tl
from torchlag.ops.softmax import keops
from torchlag.ops.softmax.backends import choose

ALL, DENSE = ("numba", "torch", "keops"), ("torch", "keops")
CASES = {  # the points' shape, the samples, and the backends
    "cpu": [
        ((16, 16, 2), 1024, ALL),
        ((1, 64, 2), 4096, ALL),
        ((1, 64, 3), 4096, ALL),
        ((16, 16, 7), 1024, ALL),
        ((1, 64, 7), 4096, ALL),
        ((16, 16, 8), 1024, ALL),
        ((1, 64, 8), 4096, ALL),
        ((1, 32, 8), 65_536, ALL[:2]),
        ((1, 64, 16), 4096, ALL[:2]),
        ((1, 256, 16), 16_384, ALL[:2]),
        ((1, 32, 32), 2048, ALL[:2]),
    ],
    "cuda": [
        ((64, 64, 2), 4096, ALL),
        ((128, 16, 2), 1024, ALL),
        ((1, 32, 32), 2048, DENSE),
        ((1, 32, 512), 2048, DENSE[:1]),
        ((1, 256, 3), 2**18, ALL),
        ((1, 64, 7), 2**20, DENSE),
    ],
}
LARGEST = (1, 1000, 2), 10**7, DENSE[1:]


def step(layer: tl.ConvexOrderProjection, points: torch.Tensor) -> torch.Tensor:
    """A forward and a backward pass. Gives the projected points."""
    projected = layer(points)
    torch.autograd.grad(projected.square().sum(), points)[0].cpu()  # which waits for the device
    return projected.detach()


def row(samples: tl.Samples, points: torch.Tensor, names: list[str]) -> list[str]:
    """Each backend's time, and how far their answers are apart."""
    steps = [
        partial(step, tl.ConvexOrderProjection(samples, backend=name), points) for name in names
    ]
    answers = torch.stack([own() for own in steps])  # which may compile
    found = np.median(in_turns([*map(turn_of, steps)], seconds=2), 0)
    times = dict(zip(names, map(duration, found), strict=True))
    return [*(times.get(name, "") for name in ALL), f"{(answers - answers[0]).abs().max():.0e}"]


def main() -> None:
    """Print the table for a device."""
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--device", choices=CASES, default="cpu")
    parser.add_argument("--without-keops", action="store_true")
    options, report = parser.parse_args(), Report()
    device = torch.device(options.device)
    has_keops = not options.without_keops and keops.works(device)
    name = torch.cuda.get_device_name() if device.type == "cuda" else "CPU"
    title = f"{name}, {torch.get_num_threads()} threads, torch {torch.__version__}"
    report.section(title, "d", "Points", "Samples", "Cloud", *ALL, "Difference", "auto")
    cases = [(*case, kind) for case in CASES[device.type] for kind in CLOUDS]
    for shape, count, wanted, kind in cases + [(*LARGEST, "normal")] * (device.type == "cuda"):
        if names := [name for name in wanted if has_keops or name != "keops"]:
            (items, cells, d), case = shape, cloud(kind, shape, count)
            points, samples = (torch.tensor(case[k], device=device) for k in ("points", "samples"))
            found = row(tl.Samples(samples), points.requires_grad_(), names)
            sizes = str(d), f"{items} × {cells:,}", f"{count:,}"
            report.row(*sizes, kind, *found, choose("auto", device, d, cells, count))


if __name__ == "__main__":
    main()
