"""Units of length, as files spell them."""

import re
import unicodedata
from collections.abc import Mapping

_METRES = {"pm": 1e-12, "nm": 1e-9, "um": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0, "micron": 1e-6}
_METRES |= {"å": 1e-10, "angstrom": 1e-10, "ångström": 1e-10, "inch": 0.0254}
_METRES |= {
    prefix + word: size
    for prefix, size in (("nano", 1e-9), ("micro", 1e-6), ("milli", 1e-3), ("centi", 1e-2), ("", 1))
    for word in ("meter", "metre")
}
SYMBOLS = "pm", "Å", "nm", "µm", "mm", "cm", "m", "inch"
_PIXELS = ("px", "pixel", "voxel")  # units too, but of no known length
_POWERS = {"square": 2, "sq": 2, "cubic": 3, "2": 2, "3": 3}
UNIT = (  # a pattern for folded text
    rf"(?:(square|cubic|sq)\.? ?)?({'|'.join([*_METRES, *_PIXELS])})"
    r"(?:e?s)?(?:(?:\^|\*\*)?([23]))?"
)


def fold(text: str) -> str:
    """Text without its case, in which µm² is um2."""
    return unicodedata.normalize("NFKC", text[:200]).casefold().replace("μ", "u").strip()


def metres(unit: str) -> float | None:
    """The length of a unit, whatever its power, if it is known."""
    found = re.fullmatch(UNIT, fold(unit))
    return _METRES.get(found[2]) if found else None


def symbol_of(length: float | None) -> str | None:
    """The one of ``SYMBOLS`` that has this length in metres."""
    return next((own for own in SYMBOLS if metres(own) == length), None)


def symbol(unit: str) -> str | None:
    """The one that stands for a unit."""
    return symbol_of(metres(unit))


def power(unit: str) -> int | None:
    """The 2 of µm² or the 3 of cubic microns."""
    found = re.fullmatch(UNIT, fold(unit))
    return _POWERS.get(found[1] or found[3]) if found else None


def check_unit(unit: object) -> str | None:
    """The symbol of a unit of length that a user gave, if any."""
    if unit is not None and not (isinstance(unit, str) and symbol(unit) and not power(unit)):
        raise ValueError(f"unit must be um or one of {', '.join(SYMBOLS)}, but is {unit!r}")
    return None if unit is None else symbol(unit)


def conversions(units: Mapping[str, str]) -> tuple[dict[str, float], list[str]]:
    """The factors that take named lengths to the first known unit, and notes on them.

    A length without a unit has an empty one. An unknown unit beside a known one is refused.
    """
    known = {name: size for name, unit in units.items() if (size := metres(unit))}
    unknown = [name for name, unit in units.items() if unit and name not in known]
    if not known:
        stems = {re.sub(r"\W|\d|s\b", "", fold(units[name])) for name in unknown}
        if len(stems) > 1 and not stems <= set(_PIXELS):
            return {}, [f"the units of {' and '.join(unknown)} are not known, so none is converted"]
        return {}, []
    first = next(iter(known))
    if unknown:
        raise ValueError(
            f"{unknown[0]} has the unit {units[unknown[0]]!r}, whose length is not known, so it "
            f"cannot be converted to the unit of {first}"
        )
    factors = {name: size / known[first] for name, size in known.items() if size != known[first]}
    notes = [f"{name} is converted to the unit of {first}" for name in factors]
    if bare := [name for name in units if name not in known]:
        notes.append(f"found no unit for {' or '.join(bare)}, and took that of {first}")
    return factors, notes
