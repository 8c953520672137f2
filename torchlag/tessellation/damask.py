"""The folder of a DAMASK run: a grid in metres, its materials and a load."""

import os
import shlex
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..io.companions import Companions, checksum, content_of
from ..io.crystals import Crystals
from ..io.damask import PHASE_KEYS, Materials, Phase, Source, lacking, parse_yaml, read_phase
from ..io.labels import Array
from ..io.loads import carrying_axes, loaded_axes, tension_along
from ..io.materials import MaterialMismatchError, part_checksums, updated
from ..io.phases import UNNAMED, phase_named
from ..io.symmetry import LATTICES
from ..io.units import metres
from ..io.vtk import looks_like_our_vti, write_vti
from .exporting import Export

Report = dict[str, Any]  # with the lists ``notes``, ``warnings`` and ``commands``
_One = str | os.PathLike[str] | Mapping[str, Any]
Phases = _One | Sequence[_One] | None  # a mapping holds a phase, or has any of these for each name

_FILES = "grid.vti", "material.yaml", "load.yaml"
_OUTSIDE = "outside"


class Wording(NamedTuple):
    """How a caller gives each thing, for messages."""

    phases: str
    file_of: Callable[[str], str]  # a phase's own file
    lattice_of: Callable[[str], str]


IN_PYTHON = Wording(
    "phases",
    lambda name: f"phases={{{name!r}: FILE}}",
    lambda name: f"with_grains(lattices={{{name!r}: 'cF'}})",
)


def sources_of(phases: Any, name: str = "") -> list[tuple[str, Source]]:
    """Each source in the argument ``phases``, with its phase's name, or with none for all."""
    if phases is None:
        return []
    if isinstance(phases, str | os.PathLike):
        return [(name, Path(phases))]
    if isinstance(phases, list | tuple):
        return [pair for own in phases for pair in sources_of(own, name)]
    if not isinstance(phases, Mapping):
        raise ValueError(f"phases must hold files, or their content as dicts, but has {phases!r}")
    if name or phases.keys() & {"phase", *PHASE_KEYS}:
        return [(name, phases)]
    return [pair for key, own in phases.items() for pair in sources_of(own, str(key))]


@contextmanager
def damask_files(folder: Path | None) -> Iterator[list[Path]]:
    """The folder's files. A new folder is made only for the while, so that paths can be tried."""
    if folder is None:
        yield []
        return
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"DAMASK's files need a folder, but {folder} is a file")
    with ExitStack() as stack:
        for own in (*reversed(folder.parents), folder):
            if not own.exists():
                own.mkdir()
                stack.callback(own.rmdir)
        yield [folder / name for name in _FILES]


def _with_lattice(phase: Phase, name: str, lattices: set[str], wording: Wording) -> Phase:
    """The phase file and the grains must agree. One that is only cubic leaves the choice open."""
    stated = {own for own in (*lattices, str(phase.get("lattice") or "")) if own}
    symbols = stated - {"cubic"}
    if len(symbols) > 1 or len({LATTICES.get(own) for own in stated}) > 1:
        raise ValueError(
            f"the phase {name} has the lattices {' and '.join(sorted(stated))}, from the grains "
            f"and its phase file together. Choose one, as in {wording.lattice_of(name)}"
        )
    return phase | {"lattice": symbols.pop()} if symbols else phase


class Damask:
    """The phases of some grains with orientations, which are read and checked before any solve."""

    def __init__(
        self, folder: Path, given: Sequence[tuple[str, Source]], crystals: Crystals, force: bool,
        wording: Wording, is_unturned: bool = False,
    ) -> None:  # fmt: skip
        """``is_unturned`` says that a hexagonal crystal's x would still lie along a*."""
        assert crystals.orientations is not None
        self.folder, self.orientations, self.wording = folder, crystals.orientations, wording
        count = len(self.orientations)
        self.names, self.outside = crystals.phases or (UNNAMED,) * count, _OUTSIDE
        while self.outside in self.names:
            self.outside += "_"
        self.given = [
            (phase_named(wording.phases, key, crystals.phases or (), [self.outside]), source)
            for key, source in given
        ]
        lattices: dict[str, set[str]] = {}
        for name, lattice in zip(self.names, crystals.lattices or ("",) * count, strict=True):
            lattices.setdefault(name, set()).add(lattice)
        self.phases = {
            name: _with_lattice(read_phase(self._sources(name, ""), name), name, own, wording)
            for name, own in lattices.items()
        }
        self.filler = read_phase(self._sources(self.outside), self.outside)
        self.grid, self.material, self.load = (folder / name for name in _FILES)
        self.force, self.is_unturned = force, is_unturned

    def _sources(self, *names: str) -> list[Source]:
        """Those for all phases come first, so that a phase's own overrule them."""
        return [source for name in names[::-1] for own, source in self.given if own == name]

    def _materials(self, has_outside: bool) -> Materials:
        """Material k is row k, and the outside is one more."""
        if not has_outside:
            return Materials(self.names, self.orientations, self.phases, {})
        return Materials(
            (*self.names, self.outside),
            np.append(self.orientations, [np.eye(3)], 0),
            self.phases | {self.outside: self.filler},
            {self.outside: {"lattice": "cF"}},  # DAMASK wants one even for what is no crystal
        )

    def _plan_material(self, plan: Companions, materials: Materials) -> dict[str, Phase]:
        """Write the file, or keep the user's. Returns the phases that it will then have."""
        plan.checksums |= part_checksums(materials)
        content = materials.content()
        if not plan.would_lose(self.material, content):
            plan.write(self.material, content)
            return materials.phases
        old = self.material.read_bytes()
        try:
            new, phases = updated(old, materials, plan.recorded)
        except MaterialMismatchError as error:
            plan.write(self.material, content, str(error))
            return materials.phases
        plan.merge(self.material, old, new)
        return phases

    def _plan_load(self, plan: Companions, axes: str) -> None:
        """Write the file, or keep the user's unless it was made for a sample of another shape."""
        content, name = tension_along(axes[0]), self.load.name
        # The usual load is known to be unedited even without a record.
        plan.recorded.setdefault(name, checksum(tension_along("x")))
        if not plan.would_lose(self.load, content):
            plan.write(self.load, content)
            return
        try:
            loaded = loaded_axes(parse_yaml(self.load.read_bytes()))
        except ValueError as error:
            plan.write(self.load, content, f"{error}. Correct it to have it kept")
            return
        if loaded and set(loaded).isdisjoint(axes):
            across = (
                f"loads along {' and '.join(loaded)}, across the space round the grains, "
                f"which carry a load along {' or '.join(axes)}"
            )
            if plan.recorded[name] != checksum(content):
                plan.write(self.load, content, f"it {across}. Turn its load to have it kept")
                return
            plan.warnings.append(f"{self.load} {across}")
        plan.keep(self.load)
        plan.checksums[name] = checksum(content)

    def _new_plan(self) -> Companions:
        plan = Companions(self.folder / "damask", self.force)
        plan.expect(self.grid, looks_like_our_vti(self.grid))
        return plan

    def plan_ahead(self, inside: Callable[[], Array]) -> Companions:
        """The plan before the solve. ``inside`` marks the grid's voxels that are in the domain."""
        plan = self._new_plan()
        if self.material.exists() or self.load.exists():
            voxels = inside()
            self._plan_material(plan, self._materials(not voxels.all()))
            self._plan_load(plan, carrying_axes(voxels)[0])
        return plan

    def _warn_of_unturned(self, phases: dict[str, Phase], report: Report) -> None:
        """A lattice that is filled in later can't turn the orientations that are written now."""
        filled_in = [
            own.get("lattice")
            for name, own in phases.items()
            if not self.phases.get(name, {}).get("lattice")
        ]
        if self.is_unturned and any(lattice in (None, "hP") for lattice in filled_in):
            report["warnings"].append(
                f"a phase whose lattice hP is only filled into {self.material} has orientations "
                "30° off, since their x lies along a*. For such a phase, run this again with "
                "--lattice hP or --lattice PHASE=hP"
            )

    def _report_phases(self, plan: Companions, phases: dict[str, Phase], report: Report) -> None:
        report["to_fill_in"] = {n: lacking(own) for n, own in phases.items() if lacking(own)}
        for name, needs in report["to_fill_in"].items():
            advice = "fill that in"
            if self.material not in plan.kept:
                advice += f", or give {self.wording.file_of(name)}"
            report["warnings"].append(
                f"{self.material} lacks the {' and the '.join(needs)} of the phase {name}: {advice}"
            )
        self._warn_of_unturned(phases, report)
        if any(own.get("lattice") == "hP" for own in phases.values()):
            report["notes"].append("DAMASK takes a hexagonal crystal's x along its axis a")
        if self.material in plan.kept:
            note = f"your edits to {self.material} are kept"
            if self.given:
                note += f", and overrule {self.wording.phases}"
            if self.material in plan.contents:
                note += ". Its list of materials is written anew"
            report["notes"].append(note)
            return
        complete = [name for name, own in self.phases.items() if not lacking(own)]
        if len(complete) > 1 and all(phases[name] == phases[complete[0]] for name in complete):
            report["warnings"].append(
                f"the phases {', '.join(complete)} all have the same constants: "
                f"{self.wording.file_of('NAME')} gives one its own"
            )

    def _report_load(self, plan: Companions, axis: str, spans: bool, report: Report) -> None:
        if self.load in plan.kept:
            report["notes"].append(f"your edits to {self.load} are kept")
        elif axis != "x":
            report["notes"].append(f"the load is tension along {axis}, the sample's axis")
        if not spans:
            report["warnings"].append(
                f"the grains do not span the grid along {axis}, so a load along it must pass "
                f"through the phase {self.outside}: crop the image to the sample"
            )

    def plan(self, export: Export, cells: Array, bounds: Array, report: Report) -> Companions:
        """The plan for the three files, of which the report is told. Voxels of −1 are outside."""
        plan, inside = self._new_plan(), cells >= 0
        described = (metres(export.unit or "m") or 1.0) * bounds, export.ids, export.crystals, "m"
        plan.write(self.grid, content_of(lambda file: write_vti(file, cells, *described)))
        if has_outside := not inside.all():
            report["notes"].append(
                f"DAMASK's material {len(self.names)} is the outside, of the phase {self.outside}"
            )
        self._report_phases(plan, self._plan_material(plan, self._materials(has_outside)), report)
        axes, spans = carrying_axes(inside)
        self._plan_load(plan, axes)
        self._report_load(plan, axes[0], spans, report)
        words = [
            "--geom",
            self.grid.name,
            "--load",
            self.load.name,
            "--material",
            self.material.name,
        ]
        report["commands"].append(
            shlex.join(["DAMASK_grid", *words, "--workingdirectory", str(self.folder)])
        )
        return plan
