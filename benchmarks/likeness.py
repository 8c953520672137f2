"""Make volumes like measured maps, and like sections of volumes that are known.

The measured grains come from the folder that TORCHLAG_SHARED names. The maps' figures are found
here, and the volumes' from images of their sections, so that neither is the report's.
"""

import os
import sys
import tempfile
import time
import warnings
from pathlib import Path

import numpy as np
import torch
from report import Report, duration
from timing import use_two_cores

import torchlag as tl

MAPS = {
    "Dual phase, 580": "faults/files/dual_phase.csv",
    "Copper, 188": "data/copper188/Grain_File_200x.txt",
    "Titanium, 81": "data/titanium/equiaxed81.npz",
    "Titanium, 359": "data/titanium/elongated359.npz",
    "Steel, 4,587": "data/steel4587/sample_lc_steel_grain_file_final.txt",
}
WITH_CUT = "The worst, with cut grains"
LEAST_PIXELS = 10  # for a shape. A sliver's image can be two pixels that lie far apart
COUNT, SEEDS, PLANES = 1000, 3, 16
SYNTHETIC = {0.2: 7000, 0.35: 9000, 0.5: 13_000}  # for each sigma, the grains that show over 500


def quartiles(areas: np.ndarray) -> np.ndarray:
    """Those of the diameters, weighted by area."""
    areas = np.sort(areas)
    middles = (areas.cumsum() - areas / 2) / areas.sum()
    return np.interp([0.25, 0.5, 0.75], middles, 2 * np.sqrt(areas / np.pi))


def read_image(labels: np.ndarray, **options: object) -> tl.Grains:
    """The grains of a label image, in which 0 is background."""
    with tempfile.TemporaryDirectory() as folder:
        np.save(path := Path(folder, "labels.npy"), labels)
        return tl.read_grains(path, **options)


def in_sections(tess: tl.Tessellation, pixel: float, least: float) -> np.ndarray:
    """The areas and the aspect ratios (2, count) in images of its sections, from an area up."""
    side, found = float(tess.measure.bounds[1, 2]), []
    pixels = round(side / pixel)
    for section in tess.section("z", (np.arange(PLANES) + 0.5) * side / PLANES):
        labels = section.rasterize(pixels).numpy() + 1
        grains = read_image(labels, spacing=side / pixels, periodic=True)
        found.append([grains.volumes, tl.statistics(grains).aspect_ratio])
    found = np.concatenate(found, 1)
    return found[:, found[0] >= least]


def by_volume(grains: tl.Grains, values: np.ndarray) -> np.ndarray:
    """The mean of something that each grain has."""
    return np.average(np.asarray(values), 0, np.asarray(grains.volumes))


def errors_of(grains: tl.Grains, tess: tl.Tessellation) -> dict[str, float]:
    """How far a volume is from a map, in each column of the table that the map can fill."""
    measured, found = tl.statistics(grains), {}
    is_whole = ~measured.touches_wall.numpy()
    wanted = quartiles(grains.volumes[is_whole])
    pixel = wanted[0] / 8
    if grains.image is not None:
        pixel = np.ptp(grains.bounds, axis=0)[0] / grains.image.shape[1]
    areas, aspects = in_sections(tess, pixel, grains.volumes.min())
    for name, error in zip("123", quartiles(areas) / wanted - 1, strict=True):
        found[f"Quartile {name}"] = error
    found[WITH_CUT] = max(quartiles(areas) / quartiles(grains.volumes) - 1, key=abs)
    if measured.aspect_ratio is not None:
        least = LEAST_PIXELS * pixel**2
        is_counted = is_whole & (grains.volumes >= least)
        ratios = measured.aspect_ratio.numpy()[is_counted]
        by_area = np.average(ratios, 0, grains.volumes[is_counted])
        areas, aspects = areas[areas >= least], aspects[areas >= least]
        found["Aspect ratio"] = aspects.mean() / ratios.mean() - 1
        found["The same by area"] = np.average(aspects, 0, areas) / by_area - 1
    if grains.phases:
        shares = [
            by_volume(own, np.array(own.phases) == grains.phases[0]) for own in (tess, grains)
        ]
        found["Phase share"] = shares[0] - shares[1]
    if grains.orientations is not None:
        kearns = [by_volume(own, own.orientations**2) for own in (tess, grains)]
        found["Kearns factors"] = np.abs(kearns[0] - kearns[1]).max()
    return found


def maps(report: Report, folder: Path) -> None:
    """Each figure is the worst of the seeds', against the map's grains that are not cut."""
    limits = dict.fromkeys(("Quartile 1", "Quartile 2", "Quartile 3"), 0.1) | {WITH_CUT: np.inf}
    limits |= {"Aspect ratio": 0.1, "The same by area": np.inf}
    limits |= {"Phase share": 0.005, "Kearns factors": 0.02}
    report.section(f"The errors of {COUNT:,} periodic grains", "Map", *limits, "Time")
    for name, file in MAPS.items():
        grains, errors, seconds = tl.read_grains(folder / file), [], []
        for seed in range(SEEDS):
            began = time.perf_counter()
            tess = tl.generate(COUNT, like=grains, dimension=3, periodic=True, seed=seed)
            seconds.append(time.perf_counter() - began)
            errors.append(errors_of(grains, tess))
        worst = {key: max((own[key] for own in errors), key=abs) for key in errors[0]}
        cells = {key: f"{error:+.1%}" for key, error in worst.items()}
        if "Kearns factors" in worst:
            cells["Kearns factors"] = f"{worst['Kearns factors']:.3f}"
        report.row(name, *(cells.get(key, "") for key in limits), duration(np.median(seconds)))
        for key, error in worst.items():
            report.require(abs(error) <= limits[key], f"{name}: {key} is {error:+.3f} off")
        report.require(np.median(seconds) < 60, f"{name} takes over a minute")


def recovered(report: Report, name: str, volumes: np.ndarray, sections: list[tl.Grains]) -> bool:
    """Add the row of a volume, and say whether each of its sections gave back its sizes."""
    truth, errors = np.cbrt(6 * volumes / np.pi), []
    for section in sections:
        tess = tl.generate(COUNT, like=section, dimension=3, periodic=True)
        found = np.cbrt(6 * tess.volumes.numpy() / np.pi)
        weighted = by_volume(tess, found) / np.average(truth, 0, volumes) - 1
        spread = np.log(found).std() - np.log(truth).std()
        errors.append([found.mean() / truth.mean() - 1, spread, weighted])
    means, spreads, weighted = np.transpose(errors)
    counts = [len(own.ids) for own in sections]
    report.row(
        name,
        f"{min(counts)} to {max(counts)}",
        f"{means.min():+.1%} to {means.max():+.1%}",
        f"{np.log(truth).std():.2f}",
        f"{spreads.min():+.3f} to {spreads.max():+.3f}",
        f"{weighted.min():+.1%} to {weighted.max():+.1%}",
    )
    return bool(np.abs(means).max() <= 0.1 and np.abs(spreads).max() <= 0.05)


def volumes(report: Report, folder: Path) -> None:
    """Six sections of each, as images whose edges cut the grains."""
    errors = "Error of the mean diameter", "Spread of log diameters", "Its error"
    report.section(
        "Sizes from one section", "Volume", "Grains shown", *errors, "Error of the mean by volume"
    )
    box = tl.Box([0, 0, 0], [1, 1, 1], periodic=True)
    for sigma, count in SYNTHETIC.items():
        tess = tl.quantize(np.random.default_rng(0).lognormal(0, 3 * sigma, count), box, tol=0.1)
        sections = []
        for axis, position in zip("xxyyzz", [0.2, 0.7] * 3, strict=True):
            section = tess.section(axis, position)
            rows = section.rasterize(800).numpy()
            # The parts of a cell on either side of the image's edge are two grains.
            y, x = (np.mgrid[:800, :800] + 0.5) / 800
            laps = (np.stack([x, y], -1) - section.centroids.numpy()[rows]).round().astype(int) + 1
            sections.append(read_image(1 + 9 * rows + laps @ [1, 3], spacing=1 / 800))
        is_met = recovered(report, f"Log-normal, σ = {sigma}", tess.volumes.numpy(), sections)
        report.require(is_met, f"σ = {sigma}: a section's sizes are off")
    grains = tl.read_grains(folder / "data/aluminium105/labels.npz")
    spacing = np.ptp(grains.bounds, axis=0)[0] / grains.image.shape[2]
    heights = np.linspace(0, len(grains.image), 8)[1:-1].astype(int)
    slices = [read_image(grains.image[k], spacing=spacing) for k in heights]
    recovered(report, "Aluminium, 105", grains.volumes, slices)


def main() -> None:
    """Print the tables, and fail if a target is missed."""
    if not (folder := os.environ.get("TORCHLAG_SHARED")):
        sys.exit("TORCHLAG_SHARED must name the folder with the measured data")
    use_two_cores()
    torch.set_num_threads(2)
    warnings.simplefilter("ignore", UserWarning)
    report = Report()
    maps(report, Path(folder))
    volumes(report, Path(folder))
    report.finish()


if __name__ == "__main__":
    main()
