"""Count what a step of a sharded solve sends, and time it, in a process group of one.

A rank sends the same in a group of any size. Needs Linux.
"""

import os
import tempfile
from unittest import mock

import torch
import torch.distributed as dist
from report import Report, duration
from run import cloud
from timing import medians

import torchlag as tl

CASES = (64, 2, 1e-4), (1000, 2, 1e-5), (32, 32, 1e-3)  # points, dimensions and eps
COUNTS = 2**15, 2**19


def one_step(cells: int, d: int, eps: float, count: int) -> tuple[float, float, float]:
    """The messages, the bytes and the seconds of a mean step."""
    case = cloud("normal", (cells, d), count)
    layer = tl.ConvexOrderProjection(tl.Samples(case["samples"], group=dist.group.WORLD), eps=eps)
    spies = [
        mock.patch.object(dist, n, wraps=getattr(dist, n)) for n in ("all_reduce", "broadcast")
    ]
    with spies[0] as sums, spies[1] as casts:
        steps = int(layer.solve(case["points"]).iterations)
    sizes = [call.args[0].nbytes for call in sums.mock_calls + casts.mock_calls]
    (seconds,) = medians([lambda: layer(case["points"])])
    return len(sizes) / steps, sum(sizes) / steps, seconds / steps


def main() -> None:
    """Print the table."""
    os.environ["GLOO_SOCKET_IFNAME"], report = "lo", Report()
    title = f"A step, on {torch.get_num_threads()} threads"
    report.section(title, "Points", "Samples", "Messages", "Sent", "Time")
    with tempfile.TemporaryDirectory() as folder:
        dist.init_process_group("gloo", f"file://{folder}/store", world_size=1, rank=0)
        for cells, d, eps in CASES:
            for count in COUNTS:
                messages, sent, seconds = one_step(cells, d, eps, count)
                found = f"{messages:.0f}", f"{sent / 1e6:.2g} MB", duration(seconds)
                report.row(f"{cells:,} in {d}D", f"{count:,}", *found)
        dist.destroy_process_group()


if __name__ == "__main__":
    main()
