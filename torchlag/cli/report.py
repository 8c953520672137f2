"""A command's report: what every one has, and its lines for people."""

import itertools
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from typing import Any, TextIO

from ..errors import listing, name_rows
from ..grains.diagnostics import Report as Report
from ..grains.record import Grains
from ..io.crystals import phase_numbers
from ..measures.base import kind_of, periodic_axes
from ..tessellation.base import Partition

_METHODS = {
    "exact": "with exact volumes",
    "estimated": "with noise that is estimated from the data",
    "stated": "with the stated noise",
    "anisotropic": "anisotropic",
}
_STATISTICS = {"Diameters": "sizes", "Aspects": "aspect_ratios", "Neighbours": "neighbour_counts"}


def _phases(grains: Grains) -> list[dict[str, Any]]:
    if grains.phases is None:
        return []
    counts, lattices = (
        Counter(grains.phases),
        dict(zip(grains.phases, grains.lattices or (), strict=False)),
    )
    return [
        {
            "name": name,
            "number": number,
            "grains": counts[name],
            "lattice": lattices.get(name) or None,
        }
        for name, number in phase_numbers(grains.phases)[0].items()
    ]


def describe(tess: Partition, grains: Grains, source: str) -> Report:
    """The cells, their domain and where it came from, and what is known of their grains."""
    lower, upper = tess.measure.bounds.tolist()
    domain = {"kind": kind_of(tess.measure), "source": source, "lower": lower, "upper": upper}
    if flags := periodic_axes(tess.measure):
        domain["periodic"] = "".join(itertools.compress("xyz", flags))
    return {
        "cells": len(tess.volumes),
        "dimension": tess.measure.dimension,
        "domain": domain,
        "unit": grains.unit,
        "has_orientations": grains.orientations is not None,
        "phases": _phases(grains),
        "notes": list(grains.notes),
        "warnings": list(grains.warnings),
    }


def printable(line: str, stream: TextIO) -> str:
    """A line without a file's control characters, in what the stream can encode."""
    encoding = stream.encoding or "utf-8"
    line = "".join(c if c.isprintable() else repr(c)[1:-1] for c in line)
    return line.encode(encoding, "backslashreplace").decode(encoding)


def _numbers(values: Iterable[float], digits: int, between: str = " ") -> str:
    return between.join(f"{value:.{digits}g}" for value in values)


def _spread(summary: dict[str, float]) -> str:
    return "mean {mean:.3g}, 80% from {p10:.3g} to {p90:.3g}".format(**summary)


def _grain_count(count: int) -> str:
    return "1 grain" if count == 1 else f"{count:,} grains"


def _phase_line(name: str, number: int, grains: int, lattice: str | None) -> str:
    title = name if name == str(number) else f"{number} = {name}"
    return f"{title} ({_grain_count(grains)}, {lattice or 'no lattice'})"


def _about_input(report: Report) -> Iterator[tuple[str, str]]:
    grains, domain = f"{_grain_count(report['cells'])} in {report['dimension']}D", report["domain"]
    yield ("Read", f"{grains} from {report['file']}") if "file" in report else ("Made", grains)
    if report.get("columns"):
        yield "Columns", ", ".join(f"{role} = {name}" for role, name in report["columns"].items())
    if "spacing" in report:
        counts, sides = (_numbers(report[key], 10, " x ") for key in ("voxels", "spacing"))
        yield "Image", f"{counts} voxels of {sides}"
    if lines := report.get("skipped_lines"):
        yield "Skipped", f"{len(lines):,} invalid: {name_rows(lines, 'line')}"
    lengths = f"lengths in {report['unit']}" if report["unit"] else "no unit of length"
    orientations = "orientations" if report["has_orientations"] else "no orientations"
    yield "Grains", f"{orientations}, {lengths}"
    if phases := report["phases"]:
        yield "Phases", listing([_phase_line(**own) for own in phases])
    for note in report["notes"]:
        yield "Note", note
    corners = _numbers([*domain["lower"], *domain["upper"]], 7)
    shape = "box" if domain["kind"] == "box" else f"{domain['kind']} within"
    wraps = f", periodic along {', '.join(domain['periodic'])}" if "periodic" in domain else ""
    yield "Domain", f"{shape} {corners} ({domain['source']}){wraps}"


def _fit_line(report: Report, steps: str) -> str:
    if report["method"] == "voronoi":
        return "none: these are the Voronoi cells of the centroids"
    return f"{_METHODS[report['method']]}, at t = {report['t']:g}: {steps}"


def _about_solve(report: Report) -> Iterator[tuple[str, str]]:
    steps = f"{report['iterations']} steps in {report['seconds']:.2f} s"
    if "centroid_rms" in report:
        size, rms = report["cell_size"], report["centroid_rms"]
        shift = _numbers(
            (s if abs(s) > 1e-9 * size else 0 for s in report["centroid_shift"]), 3, ", "
        )
        yield (
            "Adjusted",
            f"volumes times {report['volume_scale']:.6g}, centroids shifted by ({shift})",
        )
        yield "Fit", _fit_line(report, steps)
        length = f"{rms:.3g} {report['unit'] or ''}".strip()
        yield "Centroids", f"RMS error {length}, or {rms / size:.2%} of a cell size"
        worst = (
            f"{grain['id']} ({grain['centroid_error']:.3g})" for grain in report["worst_grains"]
        )
        yield "Worst ids", ", ".join(worst)
    else:
        sizes = report.get("like") or f"sigma = {report['sigma']:g}"
        line = f"{steps}, from {sizes} and seed {report['seed']}"
        if max(report["aspect"]) > 1:
            line += f", elongated {_numbers(report['aspect'], 4, ':')}"
        yield "Relaxed", line
    volumes = f"largest relative error {report['max_volume_error']:.1e}"
    if report.get("mean_volume_error", 0) > 1e-4:
        mean, most = report["mean_volume_error"], report["max_volume_error"]
        volumes = f"moved by {mean:.2%} in the mean, and by {most:.1%} at most"
    yield "Volumes", volumes
    for title, key in _STATISTICS.items():
        if known := {side: own for side, own in report.get(key, {}).items() if own}:
            yield title, "; ".join(f"{side} {_spread(own)}" for side, own in known.items())
    if "voxel_agreement" in report:
        scores = [
            f"{report['voxel_agreement']:.1%} of the labelled ones are in the right grain",
            f"the usual guess has {report['guess_agreement']:.1%}",
        ]
        for name, score in report.get("tried", {}).items():
            if name != report["method"]:
                scores.append(f"the fit {_METHODS[name]} has {score:.1%}")
        yield "Voxels", "; ".join(scores)


def _shares(shares: dict[str, float]) -> str:
    return listing([f"{name} {share:.1%}" for name, share in shares.items()])


def _about_likeness(report: Report) -> Iterator[tuple[str, str]]:
    is_sectioned = report["compared"] == "sections"
    yield "Likeness", f"of the generated {'sections across z' if is_sectioned else 'grains'}:"
    rows: dict[str, tuple[str, Callable[[Any], str]]] = {
        "diameter_quartiles": ("quartiles of the diameters", lambda own: _numbers(own, 3)),
        "mean_aspect_ratio": ("mean aspect ratio", "{:.2f}".format),
        "phase_shares": ("phases", _shares),
        "kearns_factors": (
            "Kearns factors of [001]",
            lambda own: " ".join(f"{row[2]:.3f}" for row in own),
        ),
    }
    for key, (title, as_line) in rows.items():
        sides = (f"{side} {as_line(own)}" for side, own in report[key].items() if own)
        if report[key]["measured"]:
            yield "", f"{title}: {'; '.join(sides)}"


def _about_outputs(report: Report) -> Iterator[tuple[str, str]]:
    if report["outputs"]:
        yield "Wrote", ", ".join(report["outputs"])
    for path, lost in report["dropped"].items():
        yield "Dropped", f"{path} has no place for: {', '.join(lost)}"
    for command in report["commands"]:
        yield "Run", command


def as_text(report: Report) -> list[str]:
    """The report's lines."""
    solve = _about_solve(report) if "iterations" in report else ()
    likeness = _about_likeness(report) if "compared" in report else ()
    rows = *_about_input(report), *solve, *likeness, *_about_outputs(report)
    return [f"{title:<10} {text}" for title, text in rows]
