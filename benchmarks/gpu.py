"""Time the layer on samples with KeOps on a GPU, in turns with numba on the same machine's CPU."""

import statistics
import time

import torch

import torchlag as tl

CASES = [  # dimensions, points, samples
    (2, 16, 2**10),
    (2, 64, 2**14),
    (2, 1000, 2**20),
    (3, 1000, 2**20),
    (7, 64, 2**16),
]


def step(layer, points):
    """The seconds of a forward and a backward pass, and the projected points."""
    points = points.to(layer.measure.points.device).clone().requires_grad_()
    torch.cuda.synchronize()
    started = time.perf_counter()
    projected = layer(points)
    projected.square().sum().backward()
    torch.cuda.synchronize()
    return time.perf_counter() - started, projected.detach().cpu()


def main():
    print(f"{torch.cuda.get_device_name()}, {torch.get_num_threads()} threads, {torch.__version__}")
    print(
        "| d | Points | Samples | KeOps, s | numba, s | Ratio | Difference |\n" + "|---" * 7 + "|"
    )
    for d, count, samples in CASES:
        torch.manual_seed(0)
        points = 0.5 + 0.5 * torch.randn(count, d, dtype=torch.float64)
        layers = [
            tl.ConvexOrderProjection(tl.Box([0] * d, [1] * d).sample(samples), backend=name).to(on)
            for name, on in (("keops", "cuda"), ("numba", "cpu"))
        ]
        gpu, cpu = (step(layer, points)[1] for layer in layers)  # these compile
        turns = [[step(layer, points)[0] for layer in layers] for _ in range(3)]
        keops, numba = map(statistics.median, zip(*turns, strict=True))
        print(
            f"| {d} | {count:,} | {samples:,} | {keops:.3g} | {numba:.3g} | {keops / numba:.2g} "
            f"| {float((gpu - cpu).abs().max()):.0e} |",
            flush=True,
        )


if __name__ == "__main__":
    main()
