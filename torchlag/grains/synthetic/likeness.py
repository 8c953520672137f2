"""How like the measured grains the generated ones are, and how many it takes."""

from typing import Any, NamedTuple

import numpy as np

from ...io.crystals import Crystals, crystals_of
from ...io.labels import Array
from ..ellipsoids import diameters
from .cells import Cells, unstretched
from .drawing import kearns_factors
from .models import Model
from .populations import Population, of_cells, of_sections, quantiles

_SIZE_ERROR, _ASPECT_ERROR = 0.1, 0.1  # the most that is passed without a warning, relatively
_ASPECT_ERROR_BY_SIZE = 0.25  # likewise. That mean is not fitted, and a few grains can rule it
_TEXTURE_ERROR = 0.02  # likewise, in a Kearns factor
_PLANES, _ROWS_IN_PLANES = (4, 40), 10**6  # the fewest and the most, and the most work for them
_MOST_TRIED = 100_000  # grains, in the search for enough


class Side(NamedTuple):
    """The measured grains, or the generated ones."""

    population: Population
    volumes: Array
    crystals: Crystals

    def numbers(self) -> dict[str, Any]:
        """Its part of each of the report's keys."""
        turns, shares = self.crystals.orientations, None
        if self.crystals.phases:
            names, index = np.unique(self.crystals.phases, return_inverse=True)
            totals = np.bincount(index, self.volumes) / self.volumes.sum()
            shares = dict(zip(names.tolist(), totals.tolist(), strict=True))
        return {
            "diameter_quartiles": self.population.quartiles().tolist(),
            "mean_aspect_ratio": self.population.mean_aspect_ratio(),
            "weighted_aspect_ratio": self.population.mean_aspect_ratio(by_size=True),
            "phase_shares": shares,
            "kearns_factors": None
            if turns is None
            else kearns_factors(turns, self.volumes).tolist(),
        }


class Likeness(NamedTuple):
    """Both sides. A volume that is made from a map is seen in its sections across z."""

    measured: Side
    generated: Side
    is_sectioned: bool

    @classmethod
    def of(cls, model: Model, cells: Cells) -> "Likeness":
        """From the finished cells, which know their grains."""
        measured, (flat, stretch) = model.measured, unstretched(cells)
        d, volumes = measured.population.d, cells.volumes.numpy()
        if is_sectioned := d < len(stretch):
            seen = of_sections(flat, int(np.clip(_ROWS_IN_PLANES // len(volumes), *_PLANES)))
        else:
            seen = of_cells(flat)
        return cls(
            Side(measured.population, measured.volumes, measured.crystals),
            Side(seen.stretched(stretch[:d, :d]), volumes, crystals_of(cells)),
            is_sectioned,
        )

    def report(self) -> dict[str, Any]:
        """The report's keys, each with both sides."""
        measured, generated = self.measured.numbers(), self.generated.numbers()
        pairs = {
            key: {"measured": own, "generated": generated[key]} for key, own in measured.items()
        }
        return {"compared": "sections" if self.is_sectioned else "grains"} | pairs

    def size_warnings(self, scale: float) -> list[str]:
        """For sizes that were to be the measured ones times ``scale``."""
        ratios = self.generated.population.quartiles() / self.measured.population.quartiles()
        if (error := np.abs(ratios / scale - 1).max()) <= _SIZE_ERROR:
            return []
        return [f"a quartile of the diameters is {error:.0%} off the measured one"]

    def shape_warnings(self) -> list[str]:
        """For shapes that were to be the measured ones."""
        measured, generated = self.measured.population, self.generated.population
        by = "area" if measured.d == 2 else "volume"
        for by_size, allowed in (False, _ASPECT_ERROR), (True, _ASPECT_ERROR_BY_SIZE):
            wanted, found = (
                measured.mean_aspect_ratio(by_size),
                generated.mean_aspect_ratio(by_size),
            )
            if wanted and found and abs(found / wanted - 1) > allowed:
                return [
                    f"the mean aspect ratio by {by if by_size else 'number'} is {found:.2f}, and "
                    f"{wanted:.2f} was measured: cells of all sizes and phases have one elongation"
                ]
        return []


def _missed_by(model: Model, count: int) -> list[str]:
    """What so many grains can't hold. That follows from their volumes, before they have cells."""
    (volumes, rows), measured = model.drawn(count), model.measured
    d, missed = len(model.form.stretch), []
    sizes, shares, levels = diameters(volumes, d), measured.shares(), [0.25, 0.5, 0.75]
    wanted = quantiles(
        np.concatenate([own.diameters for own in model.sizes.values()]),
        np.concatenate(
            [own.shares * shares[k] / own.shares.sum() for k, own in model.sizes.items()]
        ),
        levels,
    )
    is_off = np.abs(quantiles(sizes, volumes, levels) / wanted - 1).max() > _SIZE_ERROR / 2
    longest = sizes.max() * np.linalg.eigvalsh(model.form.stretch)[-1]
    if count < len(model.sizes):
        missed.append("phases")
    if is_off or longest > volumes.sum() ** (1 / d):
        missed.append("sizes")
    if (turns := measured.crystals.orientations) is not None:
        errors = kearns_factors(turns[rows], volumes) - kearns_factors(turns, measured.volumes)
        if np.abs(errors).max() > _TEXTURE_ERROR:
            missed.append("texture")
    return missed


def too_few(model: Model, count: int) -> tuple[list[str], int | None]:
    """The warnings for a count, and a count that would do if it does not."""
    if not (missed := _missed_by(model, count)):
        return [], None
    tried = [own for power in range(6) for own in (10**power, 2 * 10**power, 5 * 10**power)]
    larger = (own for own in tried if count < own <= _MOST_TRIED)
    enough = next((own for own in larger if not _missed_by(model, own)), None)
    advice = f"{enough:,} would do" if enough else f"even {_MOST_TRIED:,} would not do"
    subject = "1 grain is" if count == 1 else f"{count:,} grains are"
    return [f"{subject} too few to hold the measured {' and '.join(missed)}: {advice}"], enough
