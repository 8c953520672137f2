"""A slice of the stress suite in benchmarks/."""

import json

import pytest
import stress
from families import FAMILIES

RECORD = json.loads(stress.RELEASE.read_text())
# The median steps of each slice.
MEDIANS = {
    "awkward, square": 9.5,
    "awkward, 30:1 box": 13,
    "awkward, cube": 9,
    "awkward, slab": 12,
    "awkward, L": 12,
    "clustered": 16,
    "bimodal": 18.5,
    "columnar": 14.5,
    "graded": 34.5,
    "noisy": 13,
    "rounded": 12,
    "duplicated": 16,
    "partial": 15.5,
    "six decades": 15,
    "non-convex": 18.5,
    "split": 14.5,
    "contrasts": 15,
    "heavy tails": 11,
    "training": 7,
    "warm": 4,
    "large": 15,
}


@pytest.mark.parametrize("family", FAMILIES)
def test_a_slice_takes_the_usual_steps_and_fails_no_more_than_the_record(family):
    trials = [stress.run(family, number) for number in range(max(FAMILIES[family][1] // 20, 8))]
    faults = [trial.fault for trial in trials if trial.fault]
    assert len(faults) <= min(RECORD[family]["failures"], 1), faults
    assert stress.summary(trials)["median steps"] <= stress.MORE_STEPS * MEDIANS[family]


def test_the_judge_sees_more_failures_and_more_steps():
    assert RECORD.keys() == FAMILIES.keys()
    assert stress.setbacks(RECORD, RECORD) == []
    worse = RECORD["noisy"] | {"failures": 1, "median steps": 1.2 * RECORD["noisy"]["median steps"]}
    assert len(stress.setbacks(RECORD | {"noisy": worse}, RECORD)) == 2
