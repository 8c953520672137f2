"""Store one of everything that users can keep, for test_release.py to open in later releases.

Run it once for a release, with that release installed, and never rewrite what it stored:

    python tests/data/store_release.py tests/data/COMMIT
"""

import inspect
import json
import pickle
import sys
from pathlib import Path

import numpy as np
import torch

import torchlag as tl
from torchlag.cli.options import make_parser

IDS = [10, 3, 70, 41, 5, 6, 7, 8, 9, 100]


def measures():
    square = [[0, 0], [3, 0], [3, 3], [0, 3]]
    return {
        "box": tl.Box([-1, 2, 0], [3, 4, 3]),
        "polygon": tl.Polygon(square, holes=[[[1, 1], [2, 1], [2, 2]]]),
        "polytope": tl.Polytope([[0, 0, 0], [1, 0, 0], [0, 2, 0], [0, 0, 3]]),
        "mesh": tl.Mesh(square, [[0, 1, 2], [0, 2, 3]], [1, 3]),
        "samples": tl.Box([0, 0], [2, 1]).sample(200),
        "learnt": tl.Samples(torch.nn.Parameter(tl.Box([0, 0], [2, 1]).sample(100).points)),
    }


def _is_ours(cls, name):
    """Whether a class has this from itself, or from one of the package's own bases."""
    return any(name in vars(base) and "torchlag" in base.__module__ for base in cls.__mro__)


def interface():
    """Each public name's parameters with their defaults, and each command's flags."""
    found = {}
    for name in tl.__all__:
        thing = getattr(tl, name)
        members = {name: thing}
        if inspect.isclass(thing):
            members |= {
                f"{name}.{n}": getattr(thing, n, None)
                for n in dir(thing)
                if _is_ours(thing, n) and n[0] != "_"
            }
        for key, member in members.items():
            try:
                parameters = inspect.signature(member).parameters.values()
            except (TypeError, ValueError):  # a property, or an exception
                parameters = []
            found[key] = [
                [p.name, p.kind.name, None if p.default is p.empty else repr(p.default)]
                for p in parameters
                if p.name[0] != "_"
            ]
    commands = make_parser()._subparsers._group_actions[0].choices
    flags = {name: sorted(parser._option_string_actions) for name, parser in commands.items()}
    return {"names": found, "flags": flags}


@torch.no_grad()
def store(folder):
    random, kept = np.random.default_rng(0), {}
    for kind, measure in measures().items():
        lower, upper = measure.bounds.numpy()
        points = torch.tensor(random.uniform(lower, upper, (2, len(IDS), len(lower))))
        volumes = torch.tensor(random.uniform(1, 3, len(IDS)))
        layer = tl.ConvexOrderProjection(measure, volumes, history=True)
        fitter = tl.LaguerreFit(measure, t=20)
        batch = fitter(points, volumes)
        batch[0].save(folder / f"{kind}.npz", ids=IDS)
        kept[kind] = {
            "points": points,
            "layer": layer,
            "state_dict": layer.state_dict(),
            "projection": layer.solve(points),
            "fitter": fitter,
            "batch": batch,
            "bounds": measure.bounds.clone(),
            "seeds": batch.seeds,
            "weights": batch.weights,
            "raster": batch[0].rasterize(6),
        }
    torch.save(kept, folder / "modules.pt")

    # The first voxel is in the tenth cell, so the data of the .tesr starts with a newline.
    tess = tl.transport(np.arange(10.0)[::-1, None] * [1, 0], None, tl.Box([5, 0], [15, 2]))
    for suffix in ("tesr", "vti", "tif", "npy", "csv"):
        tess.save(folder / f"strips.{suffix}", ids=IDS, resolution=20)
    others = {
        "table": tl.read_grains(folder / "strips.csv"),
        "image": tl.read_grains(folder / "strips.vti"),
        "cells": tess.cells(),
        "neighbours": tess.neighbours,
        "error": tl.ConvergenceError("the solve stalled"),
    }
    (folder / "others.pkl").write_bytes(pickle.dumps(others))

    grains = others["image"]
    moments = grains.centroids, grains.volumes, np.stack([grains.covariances] * 2)
    fitter = tl.AnisotropicFit(grains.domain(), t=50, samples=500)
    batch = fitter(*moments)
    batch[0].save(folder / "curved.npz", ids=IDS)
    curved = {
        "moments": moments,
        "fitter": fitter,
        "batch": batch,
        "raster": batch[0].rasterize(20),
    }
    noisy = tl.LaguerreFit(grains.domain(), centroid_noise=0.1, volume_noise=np.arange(10) / 50)
    curved |= {"noisy": noisy, "noisy_centroids": noisy(*moments[:2]).centroids}
    torch.save(curved, folder / "fits.pt")

    weights = np.arange(len(IDS)) / 20 - 0.2 - 9 * (np.arange(len(IDS)) == 4)
    drawn = tl.diagram(np.stack([grains.centroids] * 2), weights, grains.domain())
    drawn[0].save(folder / "drawn.npz", ids=IDS)
    torch.save({"batch": drawn, "neighbours": drawn.neighbours}, folder / "diagrams.pt")

    ring = tl.Box(*grains.bounds, periodic=[True, False])
    fitter, away = tl.LaguerreFit(ring), grains.centroids + np.array([10.3, 0])
    wrapped = {
        "fitter": fitter,
        "state_dict": fitter.state_dict(),
        "flat": fitter(away, grains.volumes),
        "curved": tl.fit_anisotropic(away, grains.volumes, grains.covariances, ring.sample(500)),
    }
    for kind in ("flat", "curved"):
        wrapped[kind].save(folder / f"periodic_{kind}.npz")
        wrapped[f"{kind}_raster"] = wrapped[kind].rasterize(20)
        wrapped[f"{kind}_neighbours"] = wrapped[kind].neighbours
    torch.save(wrapped, folder / "periodic.pt")

    angles = "".join(f"{k},{k},20,30,{'ab'[k % 2]}\n" for k in IDS)
    (side := folder / "side.csv").write_text("id,phi1 [deg],Phi,phi2,phase\n" + angles)
    grains = tl.read_grains(folder / "strips.vti", unit="um", lattice="cF", side_table=side)
    described = {"flat": tess.with_grains(grains), "curved": batch[0].with_grains(grains)}
    for kind, own in described.items():
        own.save(folder / f"crystals_{kind}.npz")
    for suffix in ("vti", "tesr", "csv"):
        described["flat"].save(folder / f"crystals.{suffix}", resolution=20)
    torch.save(described | {"grains": grains}, folder / "crystals.pt")
    (folder / "interface.json").write_text(json.dumps(interface()) + "\n")


if __name__ == "__main__":
    store(Path(sys.argv[1]))
