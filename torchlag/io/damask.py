"""DAMASK's material file, and the phases that users supply for it."""

import functools
import json
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from .crystals import Array, as_quaternions
from .reading import reading
from .text import open_text

Phase = dict[str, Any]
Source = Path | Mapping[str, Any]  # a phase file, or what one would hold

_PLASTIC = "none isotropic phenopowerlaw kinehardening dislotwin dislotungsten nonlocal"
HOMOGENIZATION = "direct"
PHASE_KEYS = {"type", "lattice", "mechanical", "thermal", "rho", "c/a"}  # a phase or a law has one


def parse_yaml(text: str | bytes) -> Any:
    """The content of a YAML file."""
    import yaml

    try:
        return yaml.load(text, getattr(yaml, "CSafeLoader", yaml.SafeLoader))
    except yaml.YAMLError as error:
        raise ValueError(f"this is no YAML: {' '.join(str(error).split())}") from None


def _as_phase(content: Any, name: str) -> Phase:
    """A phase, one of its laws, or a mapping of names to phases, as in a material file."""
    if not isinstance(content, dict):
        raise ValueError("a phase file has YAML keys, such as lattice and mechanical")
    if (law := content.get("type")) is not None:
        if law not in ("Hooke", *_PLASTIC.split()):
            raise ValueError(f"{law} is no elastic or plastic law: put it in a whole phase")
        return {"mechanical": {"elastic" if law == "Hooke" else "plastic": content}}
    if content.keys() & PHASE_KEYS:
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


def _phase_in(source: Source, name: str) -> Phase:
    if isinstance(source, Mapping):
        return _as_phase(dict(source), name)
    with reading(source), open_text(source) as file:
        return _as_phase(parse_yaml(file.read()), name)


def read_phase(sources: Sequence[Source], name: str) -> Phase:
    """What these together say of a phase."""
    phase: Phase = {}
    for source in sources:
        # The copy has no shared parts, which would be written as aliases.
        phase = _merged(phase, json.loads(json.dumps(_phase_in(source, name), default=str)))
    return phase


def lacking(phase: Phase) -> list[str]:
    """What DAMASK needs of a phase, and this one lacks."""
    found = {"lattice": phase.get("lattice")}
    if found["lattice"] in ("hP", "tI"):
        found["c/a"] = phase.get("c/a")
    laws = phase.get("mechanical")
    found["elastic constants"] = laws.get("elastic") if isinstance(laws, dict) else None
    return [name for name, value in found.items() if not value]


def label_of(name: str) -> str:
    """A phase's name as DAMASK can use it, in its YAML and for a group in its HDF5."""
    label = re.sub(r"[^A-Za-z0-9_-]+", "_", name).strip("_")
    return label if label[:1].isalpha() else f"phase_{label}".rstrip("_")


def _with_output(phase: Phase) -> Phase:
    """DAMASK stores only what it is asked for, and a tensile test needs strain and stress."""
    return phase | {"mechanical": {"output": ["F", "P", "O"]} | (phase.get("mechanical") or {})}


@dataclass(frozen=True)
class Materials:
    """One material for each name of a phase and its orientation.

    ``stated`` has what the grains and the options say of each phase, and ``defaults`` what it gets
    where they say nothing.
    """

    names: Sequence[str]
    orientations: Array
    stated: Mapping[str, Phase]
    defaults: Mapping[str, Phase]

    @functools.cached_property
    def phases(self) -> dict[str, Phase]:
        """Each phase as it is written, by its name."""
        return {name: self.defaults.get(name, {}) | own for name, own in self.stated.items()}

    @functools.cached_property
    def labels(self) -> dict[str, str]:
        """Each phase's key in the file, by its name."""
        labels: dict[str, str] = {}
        for name in self.stated:
            labels[name] = label_of(name)
            while list(labels.values()).count(labels[name]) > 1:
                labels[name] += "_"
        return labels

    @functools.cached_property
    def listed(self) -> bytes:
        """The file's last part, from the key ``material`` on."""
        import yaml

        scalars = {name: yaml.safe_dump([label])[2:-1] for name, label in self.labels.items()}
        lines = ["material:\n"]
        for name, turn in zip(self.names, as_quaternions(self.orientations), strict=True):
            numbers = ", ".join(f"{number:.16f}" for number in turn)
            lines.append(
                f"  - homogenization: {HOMOGENIZATION}\n"
                f"    constituents: [{{phase: {scalars[name]}, v: 1.0, O: [{numbers}]}}]\n"
            )
        return "".join(lines).encode()

    def content(self) -> bytes:
        """The whole material file."""
        import yaml

        class Indented(yaml.SafeDumper):
            def increase_indent(self, flow: bool = False, indentless: bool = False) -> None:
                super().increase_indent(flow, False)

        single = {"N_constituents": 1, "mechanical": {"type": "pass"}}
        head = {
            "homogenization": {HOMOGENIZATION: single},
            "phase": {self.labels[name]: _with_output(own) for name, own in self.phases.items()},
        }
        lines = [
            f"# To fill in, for the phase {self.labels[name]}: {', '.join(needs)}.\n"
            for name, phase in self.phases.items()
            if (needs := lacking(phase))
        ]
        style: Any = {"default_flow_style": None, "sort_keys": False, "width": 2**20}
        return "".join([*lines, yaml.dump(head, Dumper=Indented, **style)]).encode() + self.listed
