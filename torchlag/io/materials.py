"""Keep a material file that the user has edited, and bring its list of materials up to date.

The list under ``material:`` describes the grains, and all the rest is the user's to fill in. The
record has a checksum of the list and of each phase as torchlag would have written them. So it tells
what the user has changed from what the grains and the options have changed.
"""

import json
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from ..errors import name_rows
from .companions import checksum
from .crystals import as_quaternions
from .damask import HOMOGENIZATION, Materials, Phase, parse_yaml

# The key, and the lines that are indented or items, with any comments and blank lines among them.
_LIST = re.compile(
    rb"^material[ \t]*:.*\n?(?:(?:[ \t]*(?:#.*)?\r?\n)*+(?:[ \t]+[^\s#]|-\s).*\n?)*+", re.MULTILINE
)
_SAME_QUATERNION = 1e-6
_RENEW = "Delete its list under 'material:' to have that written anew, with the rest kept"


class MaterialMismatchError(ValueError):
    """The user's file can't serve for these grains."""


def _list_checksum(text: bytes) -> str:
    """An editor's line endings and trailing blanks are no edit."""
    return checksum(b" ".join(text.split()))


def _phase_checksum(phase: Phase) -> str:
    return checksum(json.dumps(phase, sort_keys=True).encode())


def part_checksums(materials: Materials) -> dict[str, str]:
    """The record's entries for the parts of a material file."""
    entries = {"material": _list_checksum(materials.listed)}
    for name, phase in materials.stated.items():
        entries[f"phase {name}"] = _phase_checksum(phase)
    return entries


def _includes(whole: Any, part: Any) -> bool:
    """Whether one has all of the other's keys and values. PyYAML takes 2e11 for text."""
    if isinstance(part, dict):
        return isinstance(whole, dict) and all(_includes(whole.get(k), part[k]) for k in part)
    if isinstance(part, list):
        is_alike = isinstance(whole, list) and len(whole) == len(part)
        return is_alike and all(map(_includes, whole, part))
    try:
        return float(whole) == float(part)
    except (TypeError, ValueError):
        return bool(whole == part)


def _parsed(text: bytes) -> dict[str, Any]:
    try:
        config = parse_yaml(text) or {}
    except ValueError as error:
        raise MaterialMismatchError(f"{error}. Correct it to have it kept") from None
    if not isinstance(config, dict):
        raise MaterialMismatchError("it is no material file of DAMASK's")
    return config


def _labels_in(entries: Any, materials: Materials) -> list[str]:
    """The phase that the user's own list gives each material. It must be of these grains."""
    count = len(materials.names)
    try:
        firsts = [entry["constituents"][0] for entry in entries[:count]]
        labels = [str(first["phase"]) for first in firsts]
        quaternions = np.array([first["O"] for first in firsts], float).reshape(len(firsts), 4)
    except (LookupError, TypeError, ValueError):
        raise MaterialMismatchError(
            f"a material has no constituent with a phase and an O. {_RENEW}"
        ) from None
    if len(labels) < count:
        raise MaterialMismatchError(
            f"it has {len(labels):,} materials, and the grid has {count:,}. {_RENEW}"
        )
    wanted = as_quaternions(materials.orientations)
    gaps = np.minimum(np.abs(quaternions - wanted).max(1), np.abs(quaternions + wanted).max(1))
    if rows := np.flatnonzero(~(gaps < _SAME_QUATERNION)).tolist():
        which = name_rows(rows, "material")
        raise MaterialMismatchError(f"its orientations are not the grains' in {which}. {_RENEW}")
    return labels


def _check_labels(labels: list[str], materials: Materials, recorded_list: str | None) -> None:
    """Other phases than the grains' are the user's choice, unless it is the grains that changed."""
    pairs = {(materials.labels[n], label) for n, label in zip(materials.names, labels, strict=True)}
    changed = {theirs for ours, theirs in pairs if ours != theirs}
    if not changed or recorded_list == _list_checksum(materials.listed):
        return
    is_one_to_one = len(pairs) == len(set(labels)) == len(set(materials.names))
    is_renamed = is_one_to_one and changed.isdisjoint(materials.labels.values())
    if recorded_list is not None or not is_renamed:
        raise MaterialMismatchError(f"its materials' phases are not the grains'. {_RENEW}")


def _section(config: Mapping[str, Any], key: str) -> dict[str, Any]:
    section = config.get(key)
    return {str(name): own for name, own in section.items()} if isinstance(section, dict) else {}


def _with_list(text: bytes, found: re.Match[bytes] | None, listed: bytes) -> bytes:
    if found is None:
        return text + listed if text.endswith(b"\n") else text + b"\n" + listed
    if _list_checksum(found[0]) == _list_checksum(listed):
        return text
    return text[: found.start()] + listed + text[found.end() :]


def updated(
    text: bytes, materials: Materials, recorded: Mapping[str, str]
) -> tuple[bytes, dict[str, Phase]]:
    """The user's file as it serves for these materials, and the phases that they have in it."""
    found, entries = _LIST.search(text), part_checksums(materials)
    if found and _list_checksum(found[0]) in (recorded.get("material"), entries["material"]):
        config = _parsed(text[: found.start()] + text[found.end() :])
    else:
        config = _parsed(text)
    if config.get("material"):
        labels = _labels_in(config["material"], materials)
        _check_labels(labels, materials, recorded.get("material"))
    elif HOMOGENIZATION in _section(config, "homogenization"):
        labels = [materials.labels[name] for name in materials.names]
        text = _with_list(text, found, materials.listed)
    else:
        raise MaterialMismatchError(
            f"it has no homogenization {HOMOGENIZATION}, which the materials use. To have it kept, "
            f"add '{HOMOGENIZATION}: {{N_constituents: 1, mechanical: {{type: pass}}}}' under "
            "'homogenization:'"
        )
    defined, phases = _section(config, "phase"), {}
    for name, label in dict.fromkeys(zip(materials.names, labels, strict=True)):
        if label not in defined:
            raise MaterialMismatchError(
                f"it has no phase {label}. To have it kept, add one under 'phase:', or rename one"
            )
        phase = defined[label] if isinstance(defined[label], dict) else {}
        is_newly_stated = recorded.get(f"phase {name}") != entries[f"phase {name}"]
        stated = materials.stated[name]
        if is_newly_stated and (
            keys := [k for k in stated if not _includes(phase.get(k), stated[k])]
        ):
            raise MaterialMismatchError(
                f"its phase {label} differs in '{keys[0]}' from what the grains, --lattice and "
                "--phase give. To have it kept, make them agree or leave those options out"
            )
        phases[name if label == materials.labels[name] else label] = phase
    return text, phases
