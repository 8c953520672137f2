"""A slice of the stress suite in benchmarks/."""

import json

import pytest
import stress
from families import FAMILIES

RECORD = json.loads(stress.RELEASE.read_text())


@pytest.mark.parametrize("family", FAMILIES)
def test_a_slice_has_no_failure_and_takes_the_usual_steps(family):
    trials = [stress.run(family, number) for number in range(SLICES[family][0])]
    assert [trial.fault for trial in trials if trial.fault] == []
    assert stress.summary(trials)["median steps"] <= stress.MORE_STEPS * SLICES[family][1]


def test_the_judge_sees_more_failures_and_more_steps():
    assert RECORD.keys() == FAMILIES.keys()
    assert stress.setbacks(RECORD, RECORD) == []
    worse = RECORD["noisy"] | {"failures": 1, "median steps": 1.2 * RECORD["noisy"]["median steps"]}
    assert len(stress.setbacks(RECORD | {"noisy": worse}, RECORD)) == 2
