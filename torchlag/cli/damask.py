"""The folder of --damask: a grid in metres, its materials and a load."""

import shlex
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path

import numpy as np

from ..grains.record import Grains
from ..grains.supplying import refuse_other_phases
from ..io.crystals import LATTICES
from ..io.damask import Phase, lacking, read_phase, write_load, write_material
from ..io.labels import Array
from ..io.staging import Writer
from ..io.units import metres
from ..io.vtk import write_vti
from ..tessellation.exporting import Export
from .report import Report

_FILES = "grid.vti", "material.yaml", "load.yaml"
_UNNAMED, _OUTSIDE = "grains", "outside"


@contextmanager
def damask_files(folder: Path | None) -> Iterator[list[Path]]:
    """The folder's files. A new folder is made only for the while, so that paths can be tried."""
    if folder is None:
        yield []
        return
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--damask needs a folder, but {folder} is a file")
    with ExitStack() as stack:
        for own in (*reversed(folder.parents), folder):
            if not own.exists():
                own.mkdir()
                stack.callback(own.rmdir)
        yield [folder / name for name in _FILES]


def _with_lattice(phase: Phase, name: str, lattices: set[str]) -> Phase:
    """The phase file and the grains must agree. One that is only cubic leaves the choice open."""
    stated = {own for own in (*lattices, str(phase.get("lattice") or "")) if own}
    symbols = stated - {"cubic"}
    if len(symbols) > 1 or len({LATTICES.get(own) for own in stated}) > 1:
        raise ValueError(
            f"the phase {name} has the lattices {' and '.join(sorted(stated))}, from the grains, "
            f"--lattice and its phase file together. Choose one, as in --lattice {name}=cF"
        )
    return phase | {"lattice": symbols.pop()} if symbols else phase


class Damask:
    """The phases of some grains, which are read and checked before the solve."""

    def __init__(self, folder: Path, given: Sequence[tuple[str, Path]], grains: Grains) -> None:
        if grains.unit is None:
            raise ValueError("--damask writes metres, and the lengths have no unit: give --unit")
        if grains.orientations is None:
            raise ValueError(
                "--damask needs orientations, and the grains have none. Give them with --columns "
                "or --side-table, or draw them with --random-orientations SEED"
                + "".join(f" ({own})" for own in grains.warnings if "no orientations" in own)
            )
        self.folder, self.given, self.orientations = folder, given, grains.orientations
        self.scale, count = metres(grains.unit) or 1.0, len(grains.ids)
        self.names, self.outside = grains.phases or (_UNNAMED,) * count, _OUTSIDE
        while self.outside in self.names:
            self.outside += "_"
        refuse_other_phases("--phase", dict(given), {*self.names, self.outside})
        lattices: dict[str, set[str]] = {}
        for name, lattice in zip(self.names, grains.lattices or ("",) * count, strict=True):
            lattices.setdefault(name, set()).add(lattice)
        self.phases = {
            name: _with_lattice(read_phase(self._paths(name, ""), name), name, own)
            for name, own in lattices.items()
        }
        # DAMASK wants a lattice even for what is no crystal.
        self.filler = {"lattice": "cF"} | read_phase(self._paths(self.outside), self.outside)

    def _paths(self, *names: str) -> list[Path]:
        """Those for all phases come first, so that a phase's own overrule them."""
        return [path for name in names[::-1] for own, path in self.given if own == name]

    def _report(self, phases: dict[str, Phase], report: Report) -> None:
        grid, material, load = _FILES
        report["to_fill_in"] = {n: lacking(own) for n, own in phases.items() if lacking(own)}
        for name, needs in report["to_fill_in"].items():
            report["warnings"].append(
                f"{self.folder / material} lacks the {' and the '.join(needs)} of the phase "
                f"{name}: fill that in, or give --phase {shlex.quote(f'{name}=FILE')}"
            )
        complete = [name for name, own in self.phases.items() if not lacking(own)]
        if len(complete) > 1 and all(phases[name] == phases[complete[0]] for name in complete):
            report["warnings"].append(
                f"the phases {', '.join(complete)} all have the same constants: "
                "--phase NAME=FILE gives one its own"
            )
        if any(own.get("lattice") == "hP" for own in phases.values()):
            report["notes"].append("DAMASK takes a hexagonal crystal's x along its axis a")
        words = ["--geom", grid, "--load", load, "--material", material]
        report["commands"].append(
            shlex.join(["DAMASK_grid", *words, "--workingdirectory", str(self.folder)])
        )

    def writers(
        self, export: Export, cells: Array, bounds: Array, report: Report
    ) -> dict[Path, Writer]:
        """Material k is row k, and any voxels of −1 have one material more."""
        phases, names, turns = self.phases, self.names, self.orientations
        if cells.min() < 0:
            phases, names = phases | {self.outside: self.filler}, (*names, self.outside)
            turns = np.append(turns, [np.eye(3)], 0)
            report["notes"].append(
                f"DAMASK's material {len(self.names)} is the outside, of the phase {self.outside}"
            )
        self._report(phases, report)
        grid, material, load = (self.folder / name for name in _FILES)
        described = export.ids, export.crystals, "m"
        return {
            grid: lambda file: write_vti(file, cells, self.scale * bounds, *described),
            material: lambda file: write_material(file, phases, names, turns),
            load: write_load,
        }
