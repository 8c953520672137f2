"""DAMASK's material and load files, and the phases that users supply for them."""

import json
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, BinaryIO

from .crystals import Array, as_quaternions
from .reading import reading
from .text import open_text

Phase = dict[str, Any]

_PLASTIC = "none isotropic phenopowerlaw kinehardening dislotwin dislotungsten nonlocal"
_LOAD = """\
# Tension along x at 1e-3 per second, to a strain of 1%. The other two directions are free.
solver:
  mechanical: spectral_basic

loadstep:
  - boundary_conditions:
      mechanical:
        dot_F: [[1.0e-3, 0, 0], [0, x, 0], [0, 0, x]]
        P: [[x, x, x], [x, 0, x], [x, x, 0]]
    discretization:
      t: 10
      N: 40
    f_out: 10
"""


def _as_phase(content: Any, name: str) -> Phase:
    """A phase, one of its laws, or a mapping of names to phases, as in a material file."""
    if not isinstance(content, dict):
        raise ValueError("a phase file has YAML keys, such as lattice and mechanical")
    if (law := content.get("type")) is not None:
        if law not in ("Hooke", *_PLASTIC.split()):
            raise ValueError(f"{law} is no elastic or plastic law: put it in a whole phase")
        return {"mechanical": {"elastic" if law == "Hooke" else "plastic": content}}
    if content.keys() & {"lattice", "mechanical", "thermal", "rho", "c/a"}:
        return content
    phases = content.get("phase", content)
    if not isinstance(phases, dict) or not phases:
        raise ValueError("it has neither a lattice nor a mechanical law")
    keys = [key for key in phases if str(key) in (name, label_of(name)) or len(phases) == 1]
    if not keys:
        raise ValueError(f"it has the keys {', '.join(map(str, phases))}, and no phase {name}")
    return _as_phase(phases[keys[0]], name)


def _merged(first: Phase, second: Phase) -> Phase:
    """Where both have a key, the second wins. Its laws replace the first's whole."""
    laws = (first.get("mechanical") or {}) | (second.get("mechanical") or {})
    return first | second | ({"mechanical": laws} if laws else {})


def read_phase(paths: Sequence[Path], name: str) -> Phase:
    """What these files together say of a phase."""
    import yaml

    phase: Phase = {}
    for path in paths:
        with reading(path), open_text(path) as file:
            try:
                content = yaml.safe_load(file.read())
            except yaml.YAMLError as error:
                raise ValueError(f"this is no YAML: {' '.join(str(error).split())}") from None
            # The copy has no shared parts, which would be written as aliases.
            phase = _merged(phase, json.loads(json.dumps(_as_phase(content, name), default=str)))
    return phase


def lacking(phase: Phase) -> list[str]:
    """What DAMASK needs of a phase, and this one lacks."""
    found = {"lattice": phase.get("lattice")}
    if found["lattice"] in ("hP", "tI"):
        found["c/a"] = phase.get("c/a")
    found["elastic constants"] = (phase.get("mechanical") or {}).get("elastic")
    return [name for name, value in found.items() if not value]


def label_of(name: str) -> str:
    """A phase's name as DAMASK can use it, in its YAML and for a group in its HDF5."""
    label = re.sub(r"[^A-Za-z0-9_-]+", "_", name).strip("_")
    return label if label[:1].isalpha() else f"phase_{label}".rstrip("_")


def _with_output(phase: Phase) -> Phase:
    """DAMASK stores only what it is asked for, and a tensile test needs strain and stress."""
    return phase | {"mechanical": {"output": ["F", "P", "O"]} | (phase.get("mechanical") or {})}


def write_material(
    file: BinaryIO, phases: Mapping[str, Phase], names: Sequence[str], orientations: Array
) -> None:
    """One material for each name of a phase and its orientation."""
    import yaml

    class Indented(yaml.SafeDumper):
        def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
            super().increase_indent(flow, False)

    labels: dict[str, str] = {}
    for name in phases:
        labels[name] = label_of(name)
        while list(labels.values()).count(labels[name]) > 1:
            labels[name] += "_"
    head = {
        "homogenization": {"direct": {"N_constituents": 1, "mechanical": {"type": "pass"}}},
        "phase": {labels[name]: _with_output(phase) for name, phase in phases.items()},
    }
    lines = [
        f"# To fill in, for the phase {labels[name]}: {', '.join(needs)}.\n"
        for name, phase in phases.items()
        if (needs := lacking(phase))
    ]
    style: Any = {"default_flow_style": None, "sort_keys": False, "width": 2**20}
    file.write("".join([*lines, yaml.dump(head, Dumper=Indented, **style), "material:\n"]).encode())
    scalars = {name: yaml.safe_dump([label])[2:-1] for name, label in labels.items()}
    for name, turn in zip(names, as_quaternions(orientations), strict=True):
        numbers = ", ".join(f"{number:.16f}" for number in turn)
        file.write(
            "  - homogenization: direct\n"
            f"    constituents: [{{phase: {scalars[name]}, v: 1.0, O: [{numbers}]}}]\n".encode()
        )


def write_load(file: BinaryIO) -> None:
    """A tensile test."""
    file.write(_LOAD.encode())
