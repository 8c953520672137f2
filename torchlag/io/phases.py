"""The names by which users choose a phase."""

from collections.abc import Collection, Sequence

from ..errors import listing
from .crystals import phase_numbers

UNNAMED = "grains"  # the phase of grains that have none, for DAMASK


def phase_names(phases: Sequence[str]) -> dict[str, str]:
    """Each phase's name, by its number in reports and by that name, which wins."""
    numbers = phase_numbers(sorted(set(phases)))[0] if phases else {}
    return {str(number): name for name, number in numbers.items()} | {own: own for own in numbers}


def phase_named(what: str, given: str, phases: Sequence[str], others: Collection[str] = ()) -> str:
    """The name of the phase that a user gave to the option ``what``, by its name or its number.

    ``phases`` are the grains'. The name "", for all phases, and any ``others`` stand as they are.
    So does ``UNNAMED``, if the grains have no phases.
    """
    if not given or given in others or (given == UNNAMED and not phases):
        return given
    names = phase_names(phases)
    if given not in names:
        titles = [key if key == own else f"{key} = {own}" for key, own in names.items()]
        titles = titles[: len(set(phases))]
        known = f"theirs are {listing(titles, 20)}" if phases else "they have none"
        raise ValueError(f"{what} names {given!r}, which is no phase of the grains: {known}")
    return names[given]
