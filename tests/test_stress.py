"""A slice of the stress suite in benchmarks/."""

import json
import warnings

import pytest
import stress
import torch
from families import FAMILIES, stream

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
    "samples, unequal axes": 21,
    "samples, correlated": 21,
    "samples, raw units": 12,
    "samples, offsets": 11,
    "samples, repeated rows": 13,
    "samples, flat directions": 11,
    "samples, mixed": 15,
    "training": 7,
    "warm": 4,
    "large": 15,
    "periodic, awkward": 10,
    "periodic, thin": 12,
    "periodic, grains": 8,
    "periodic, warm": 4,
    "periodic, large": 20,
}


@pytest.mark.parametrize("family", FAMILIES)
def test_a_slice_takes_the_usual_steps_and_fails_no_more_than_the_record(family):
    trials = [stress.run(family, number) for number in range(max(FAMILIES[family][1] // 20, 8))]
    faults = [trial.fault for trial in trials if trial.fault]
    assert len(faults) <= min(RECORD.get(family, {}).get("failures", 0), 1), faults
    assert stress.summary(trials)["median steps"] <= stress.MORE_STEPS * MEDIANS[family]


@pytest.mark.parametrize(
    ("family", "number", "seed", "most"),
    [
        ("columnar", 448, 1014, 200),  # four with ties that reach the limit of float64
        ("bimodal", 837, 1014, 200),
        ("awkward, 30:1 box", 3204, 1014, 200),
        ("six decades", 2601, 1014, 200),
        ("six decades", 5208, 3029, 200),  # rounding keeps the mass of a tied speck unsettled
        ("six decades", 5289, 5029, 200),  # the same, in the solve that checks its answer
        ("contrasts", 1646, 2029, 40),  # transports, which damping would starve
        ("awkward, L", 935, 2029, 40),
        ("awkward, L", 6015, 1014, 150),  # a projection, for which the most damping is too much
        ("periodic, thin", 993, 1, 200),  # its seeds stray by some periods on their way
        ("awkward, 30:1 box", 5190, 2029, 10),  # its start is on the path to the last digit
    ],
)
def test_a_solve_that_could_stall_ends_in_good_time(family, number, seed, most):
    trial = stress.run(family, number, seed)
    assert not trial.fault
    assert trial.steps <= most


def test_one_unlucky_rounding_of_a_speck_does_not_end_a_fit(rng):
    """If it did, about one in three of these would warn."""
    problem = FAMILIES["six decades"][0](stream("six decades", 4999, 6029), 4999)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(100):
            problem.solve(problem.points * rng.normal(1, 2e-16, problem.points.shape))
    assert len(caught) <= 8


def test_a_cell_that_creeps_over_a_gap_between_samples_is_not_taken_for_settled():
    assert not stress.run("heavy tails", 546, seed=3029).fault


def test_a_tie_of_thousands_is_found_and_differentiated():
    problem = FAMILIES["large"][0](stream("large", 0, 0), 0)
    points = torch.tensor(problem.points, requires_grad=True)
    result = problem.solve(points)
    sizes = result.groups.bincount()
    assert sizes.max() > 500
    # Within a tie the points follow any change that keeps their weighted mean.
    i, j = (result.groups == sizes.argmax()).nonzero()[:2, 0].tolist()
    (gradient,) = torch.autograd.grad(result.points[i, 0] - result.points[j, 0], points)
    expected = torch.zeros_like(points)
    expected[i, 0], expected[j, 0] = 1, -1
    assert torch.allclose(gradient, expected, atol=1e-6)


def test_the_judge_sees_more_failures_and_more_steps():
    assert RECORD.keys() == {x for x in FAMILIES if not x.startswith(("periodic", "samples"))}
    assert stress.setbacks(RECORD, RECORD) == []
    worse = RECORD["noisy"] | {"failures": 1, "median steps": 1.2 * RECORD["noisy"]["median steps"]}
    assert len(stress.setbacks(RECORD | {"noisy": worse}, RECORD)) == 2
    assert len(stress.setbacks(RECORD | {"periodic, thin": worse}, RECORD)) == 1
