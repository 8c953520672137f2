"""The commands' options."""

import argparse
import itertools
import os
import re
import sys
from pathlib import Path
from typing import Any

from .. import __version__
from ..tessellation.formats import SUFFIXES
from ..tessellation.palettes import COLOURS
from .outputs import DEMO_PICTURE

READING = "columns skip_invalid decimal select as_image dataset spacing background".split()  # noqa: SIM905
_AXES = re.compile("[xyz](,?[xyz])*", re.IGNORECASE)


class _Parser(argparse.ArgumentParser):
    def __init__(self, **options: Any) -> None:
        super().__init__(allow_abbrev=False, **options)
        self._negative_number_matcher = re.compile(r"-\.?\d")  # argparse takes -1e3 for an option

    def parse_known_args(self, args: Any = None, namespace: Any = None) -> Any:
        """Keep --periodic from taking a FILE or GRAINS that follows it for its AXES."""
        words = list(sys.argv[1:] if args is None else args)
        for k, (word, following) in enumerate(itertools.pairwise(words)):
            if word == "--periodic" and not (following == "all" or _AXES.fullmatch(following)):
                words[k] += "=all"
        return super().parse_known_args(words, namespace)


def _pair(text: str) -> list[str]:
    if "=" not in text:
        raise argparse.ArgumentTypeError(f"give COLUMN=VALUE, as in Slice=1, not {text!r}")
    return text.split("=", 1)


def _for_phase(text: str) -> tuple[str, str]:
    """Without a name, a value is for every phase."""
    name, _, value = text.rpartition("=")
    return name, value


def _phase_file(text: str) -> tuple[str, Path]:
    name, path = text.split("=", 1) if "=" in text and not os.path.exists(text) else ("", text)
    return name, Path(path)


def _noise(text: str) -> float | str:
    try:
        return text if text == "auto" else float(text)
    except ValueError:
        raise argparse.ArgumentTypeError(f"give a number or auto, not {text!r}") from None


def _axes(text: str) -> str | bool:
    if text != "all" and not _AXES.fullmatch(text):
        raise argparse.ArgumentTypeError(f"AXES are letters out of xyz, not {text!r}")
    return text == "all" or text.lower().replace(",", "")


def _add_domain(parser: argparse.ArgumentParser, default: str) -> None:
    group = parser.add_argument_group("domain", f"By default {default}.")
    group.add_argument(
        "--periodic",
        nargs="?",
        const=True,
        default=False,
        type=_axes,
        metavar="AXES",
        help="let the cells wrap round the box: along all its axes, or along these, as xy",
    )
    add = group.add_mutually_exclusive_group().add_argument
    add("--box", nargs="+", type=float, metavar="N", help="X0 Y0 X1 Y1, or X0 Y0 Z0 X1 Y1 Z1")
    add(
        "--cylinder",
        nargs="+",
        type=float,
        metavar="N",
        help="X Y RADIUS Z0 Z1, or X Y RADIUS for a disk",
    )


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group("tables").add_argument
    add(
        "--columns",
        metavar="LIST",
        help="roles in order, as id,x,y,area with _ to pass over one; or pairs, as x=XM,y=YM. "
        "An ellipse is major,minor,angle, or in full major:semi,minor,angle:deg:x+y. "
        "An orientation is phi1:deg,phi,phi2, and a phase is phase",
    )
    add("--skip-invalid", action="store_true", help="leave out invalid rows, and count them")
    add(
        "--decimal",
        choices=(".", ","),
        metavar="MARK",
        help="the decimal mark, if the table leaves it open",
    )
    add(
        "--select",
        action="append",
        default=[],
        type=_pair,
        metavar="COLUMN=VALUE",
        help="keep only the rows with this value, as Slice=1; repeatable",
    )
    add = parser.add_argument_group("images").add_argument
    add("--as-image", action="store_true", help="read a text file as a matrix of labels")
    add("--dataset", metavar="NAME", help="the array of labels in an HDF5, .npz or .vti file")
    add(
        "--spacing", nargs="+", type=float, metavar="N", help="a voxel's side, or its sides x y [z]"
    )
    add(
        "--background",
        type=int,
        metavar="LABEL",
        help="the label of no grain (default 0; -1 for none)",
    )


def _add_crystals(parser: argparse.ArgumentParser, has_seed: bool = False) -> None:
    text = "These supply what a file lacks, or overrule it."
    add = parser.add_argument_group("units, orientations and phases", text).add_argument
    add("--unit", help="that of the lengths, as um, mm or m; they are not converted")
    add(
        "--lattice",
        action="append",
        default=[],
        type=_for_phase,
        metavar="[PHASE=]SYMBOL",
        help="cF, cI, hP or tI, for all phases or for one; repeatable",
    )
    add(
        "--frame",
        metavar="NAME",
        help="how the file's orientations lie in its map's axes: map, edax1 to edax4, or oxford "
        "(default: the usual one of the file's maker)",
    )
    add(
        "--crystal-x",
        metavar="AXIS",
        help="a or a*: what a hexagonal crystal's x lies along in the file (default: its maker's)",
    )
    add("--side-table", type=Path, metavar="FILE", help="a table of orientations or phases by id")
    add("--side-columns", metavar="LIST", help="its roles in order, as id,phi1:deg,phi,phi2,phase")
    if not has_seed:
        text = "draw the orientations from this seed"
        add("--random-orientations", type=int, metavar="SEED", help=text)


def _add_output(parser: argparse.ArgumentParser, picture: Path | None = None) -> None:
    add = parser.add_argument_group("output").add_argument
    add(
        "-o",
        "--output",
        action="append",
        default=[],
        type=Path,
        metavar="PATH",
        help=f"a file to write, repeatable: {' '.join(SUFFIXES)}",
    )
    add(
        "--damask",
        type=Path,
        metavar="DIR",
        help="write DAMASK's grid.vti, material.yaml and load.yaml into this folder",
    )
    add(
        "--phase",
        action="append",
        default=[],
        type=_phase_file,
        metavar="[PHASE=]FILE",
        help="a DAMASK phase file, for all the grains' phases or for one; repeatable",
    )
    add(
        "--resolution",
        nargs="+",
        type=int,
        metavar="N",
        help="voxels along the longest side, or along each of x y [z]",
    )
    add(
        "--seeds-in-box",
        action="store_true",
        help="bring the seeds of a .csv or .coo into the domain's box, as DAMASK needs",
    )
    add(
        "--plot",
        type=Path,
        default=picture,
        metavar="PNG",
        help="save a picture, as .png, .pdf or .svg",
    )
    add(
        "--force",
        action="store_true",
        help="replace files beside an output, such as material.yaml, even if they were edited",
    )
    add("--colour", "--color", choices=COLOURS, default="grain", help="what its colours show")
    _add_json(parser)


def _add_json(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("--json", action="store_true", help="print the report as JSON")


def make_parser() -> argparse.ArgumentParser:
    """The parser of the whole command line."""
    purpose = "Fit cells to measured grains, or make polycrystals like them."
    parser = _Parser(prog="torchlag", description=purpose)
    parser.add_argument("--version", action="version", version=f"torchlag {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, text: str) -> argparse.ArgumentParser:
        return commands.add_parser(name, help=text, description=f"{text[0].upper()}{text[1:]}.")

    fit = command("fit", "fit cells to the grains in a table or a label image")
    fit.add_argument("file", type=Path, metavar="FILE")
    add = fit.add_argument_group("the fit").add_argument
    add(
        "--anisotropic",
        action="store_true",
        help="fit curved cells to the grains' shapes too, from an image or a table's ellipses",
    )
    add(
        "--t",
        type=float,
        help="how closely the cells follow the measurements; above 1, and larger is closer "
        "(default 100, or 1e4 for --anisotropic on an image)",
    )
    for name, meaning in (
        ("centroid", "a centroid's coordinate, in the file's unit"),
        ("volume", "a volume's logarithm: 0.1 is about 10%%"),
    ):
        text = f"the standard deviation of {meaning} (default: auto, which estimates it)"
        add(f"--{name}-noise", type=_noise, metavar="SIGMA", help=text)
    add(
        "--exact-volumes",
        action="store_true",
        help="estimate no noise, and give every cell its grain's volume",
    )
    _add_reading(fit)
    _add_crystals(fit)
    _add_domain(fit, "the image, or a box inferred from the table")
    _add_output(fit)

    generate = command(
        "generate", "make a polycrystal, with log-normal sizes or like measured grains"
    )
    add = generate.add_argument
    add("grains", type=int, metavar="GRAINS", help="the number of grains")
    size = generate.add_mutually_exclusive_group().add_argument
    size("--sigma", type=float, help="the standard deviation of ln(diameter) (default 0.35)")
    size(
        "--like",
        type=Path,
        metavar="FILE",
        help="match the phases' shares, the texture, the sizes and the shapes of these grains",
    )
    add(
        "--dimension",
        type=int,
        choices=(2, 3),
        help="that of the cells (default: the domain's, or that of --like, or 3). "
        "With a map for --like, 3 makes a volume whose sections match it",
    )
    add(
        "--aspect",
        nargs="+",
        type=float,
        metavar="N",
        help="elongate the grains: this many times along x, or in the ratios x y [z]",
    )
    add("--seed", type=int, default=0, help="the random seed (default 0)")
    _add_reading(generate)
    _add_crystals(generate, has_seed=True)
    _add_domain(generate, "the unit cube, or with --like the cube that those sizes fill")
    _add_output(generate)

    convert = command("convert", "write a saved tessellation in other formats")
    convert.add_argument("file", type=Path, metavar="FILE", help="an .npz that torchlag wrote")
    _add_crystals(convert)
    _add_output(convert)

    demo = command("demo", "make a microstructure, and fit it from its centroids and areas")
    _add_output(demo, DEMO_PICTURE)
    demo.set_defaults(side_table=None)

    _add_json(command("compile", "compile every kernel now, so that no later run waits for one"))
    return parser
