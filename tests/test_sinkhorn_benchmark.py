"""The peers of benchmarks/sinkhorn.py solve our problem, and the script notices if they don't."""

import pytest
import sinkhorn as benchmark
import torch
from report import Report


@pytest.fixture
def problem():
    return benchmark.draw("16d", True, torch.device("cpu"))


def test_sinkhorn_finds_our_potentials(problem):
    problem = problem._replace(points=torch.cat([problem.points, 0.5 * problem.points + 1]))
    ours, theirs = benchmark.newton(problem)[0], benchmark.sinkhorn(problem, 60)[0]
    assert problem.error(theirs) <= benchmark.BOUND
    assert (ours - theirs).std(1).max() < 5 * benchmark.BOUND * problem.eps


def test_geomloss_finds_our_potentials(problem):
    pytest.importorskip("geomloss")
    ours, theirs = benchmark.newton(problem)[0], benchmark.best_of_geomloss(problem, 60)
    assert theirs.has_converged
    assert (ours - theirs.potentials).std() < 5 * benchmark.BOUND * problem.eps


def test_the_search_finds_the_shortest_run_or_stops_at_its_limit():
    def trial_of(steps):
        return benchmark.Trial(None, None, steps, steps / 100, benchmark.BOUND * 300 / steps)

    assert 300 <= benchmark.fewest_steps(trial_of, 10).steps <= 331
    stopped = benchmark.fewest_steps(trial_of, 1)
    assert not stopped.has_converged
    assert 1 < stopped.seconds < 1.3


def test_a_peer_at_another_eps_fails(problem, monkeypatch, capsys):
    solve, report = benchmark.sinkhorn, Report()
    monkeypatch.setattr(benchmark, "sinkhorn", lambda own, *_: solve(own._replace(eps=2 * own.eps)))
    monkeypatch.setattr(benchmark, "HAS_GEOMLOSS", False)
    benchmark.compare(report, problem, True, 0.1)
    assert "| GeomLoss | not installed |" in capsys.readouterr().out
    with pytest.raises(SystemExit, match="Sinkhorn has an error of"):
        report.finish()
