"""Decisions about jobs that are running."""

import random
from collections import Counter

import pytest

from mpimux.core.fairness import Pace, adjustment, remember_rate, speed
from mpimux.core.ledger import Tuning
from mpimux.core.measure import History, Reading, Seated, build_profile, duties
from mpimux.core.overrun import overrun
from mpimux.core.pairing import Load, pair
from mpimux.core.profile import Profile, Rank, improves
from mpimux.core.resizing import resizes
from tests import builders
from tests.reports import sample, usage
from tests.unit.world import World


def history(*phases):
    """Each phase is (seconds, duty)."""
    result, elapsed, waiting = History(window=10), 0, 0.0
    for seconds, duty in phases:
        for _ in range(seconds):
            elapsed, waiting = elapsed + 1, waiting + 1 - duty
            result.add(Reading(elapsed, waiting))
    return result


def test_the_first_tenth_is_left_out():
    assert history((9, 1.0), (91, 0.2)).whole().busy == pytest.approx(0.2, abs=0.002)


@pytest.mark.parametrize(
    ("phases", "steady"), [([(9, 0.2)], False), ([(20, 1), (5, 0.2)], False), ([(20, 1), (10, 0.2)], True)]
)
def test_steady(phases, steady):
    assert history(*phases).steady() == steady


def test_a_long_run_keeps_few_readings():
    assert sum(len(kept) for kept in vars(history((30_000, 0.5))).values() if hasattr(kept, "popleft")) < 50


def test_duty_under_contention_is_what_it_would_be_on_free_cores():
    assert duties([usage(0.15, queued=0.1), usage(0.5, queued=0.5)]) == [0.3, 1.0]


def test_a_profile_needs_the_whole_job():
    first, second = (Seated(f"/{rank}", [rank], sample("", {rank: 0.5}, 2)) for rank in range(2))
    silent = Seated("/1", [1], sample("", {}, 2, occupancy=0.9))
    assert build_profile([first], 2) is None and build_profile([first, silent], 2) is None
    assert build_profile([second, first], 2).duties == [0.5, 0.5]
    assert build_profile([silent._replace(expected_ranks=[0, 1])], 2).source == "occupancy"


def profile(seconds, duty=0.5, **fields):
    return Profile("occupancy" if duty is None else "pmpi", seconds, (Rank(0, duty, **fields),))


@pytest.mark.parametrize(
    ("new", "old", "replaces"),
    [
        pytest.param(profile(1), None, False, id="too-short-to-store"),
        pytest.param(profile(10, 0.9), profile(60), False, id="shorter"),
        pytest.param(profile(61), profile(60), False, id="the-same-again"),
        pytest.param(profile(90), profile(60), True, id="longer"),
        pytest.param(profile(400, 0.9), profile(86400), True, id="the-program-changed"),
        pytest.param(profile(900, None), profile(60), False, id="occupancy-alone"),
        pytest.param(profile(5), profile(900, None), True, id="duty-at-last"),
        pytest.param(profile(900, queued=0.5), profile(60), False, id="contended"),
        pytest.param(profile(55, yielding=1), profile(60), True, id="shows-that-it-gives-way"),
    ],
)
def test_which_sample_replaces_which(new, old, replaces):
    assert improves(new, old) == replaces


@pytest.mark.parametrize(
    ("measured", "steady", "want"),
    [({0: 0.2, 1: 1}, True, [1200]), ({0: 0.2, 1: 1}, False, []), ({0: 0.95, 1: 1}, True, []), ({0: 0.2}, True, [])],
    ids=["resized", "unsteady", "small-change", "partial"],
)
def test_resizes(measured, steady, want):
    world = World()
    uid = world.run(builders.single("a", 2))["metadata"]["uid"]
    assert [
        request for _, request in resizes(world.state, lambda _: [Seated("", (), sample(uid, measured, 2, steady))])
    ] == want


@pytest.mark.parametrize(
    ("pod", "slots", "want"),
    [
        pytest.param(sample("", {0: 0.1}, 1, yielding=1), 500, 0, id="keeps-its-word"),
        pytest.param(sample("", {0: 0.1}, 1), 500, 1000, id="spins"),
        pytest.param(sample("", {0: 0.9}, 1, yielding=1), 500, 1000, id="computes"),
        pytest.param(sample("", {0: 0.1, 1: 1}, 2, yielding=1), 1500, 0, id="light-beside-heavy"),
        pytest.param(sample("", {0: 0.9, 1: 1}, 2, yielding=1), 1500, 2000, id="the-light-one-computes-too"),
        pytest.param(sample("", {}, 1, occupancy=1), 500, 1000, id="no-records"),
        pytest.param(sample("", {0: 1, 1: 1}, 2), 1000, 2000, id="more-ranks-than-declared"),
        pytest.param(
            sample("", dict.fromkeys(range(99), 1), 99, occupancy=1), 1000, 2000, id="an-absurd-claim-is-capped"
        ),
        pytest.param(sample("", {0: 1}, 1), 1000, 0, id="a-whole-rank"),
    ],
)
def test_overruns(pod, slots, want):
    assert overrun(pod, slots, discounted=slots % 1000 > 0) == want


def test_each_job_is_compared_with_its_own_free_rate():
    assert speed(Tuning(free_rate=1000), Pace(500, 0.4)) == speed(Tuning(free_rate=10), Pace(5, 0.4)) == 0.5
    assert speed(remember_rate(Tuning(free_rate=1000), Pace(500, 0)), Pace(400, 0.2)) == 0.8


def test_a_job_gets_two_bounded_adjustments():
    fast, tuning, boosts = (Tuning(100), Pace(100, 0)), Tuning(100), []
    assert adjustment({"fast": fast, "slow": (tuning, Pace(95, 0.1))}, 1.1, 100, 40) is None
    for now in range(100, 1000, 10):
        if chosen := adjustment({"fast": fast, "slow": (tuning, Pace(10, 0.9))}, 1.1, now, 40):
            tuning = chosen[1]
            boosts.append((chosen[0], now, tuning.boost))
    assert boosts == [("slow", 100, 1.5), ("slow", 140, 2.25)]


@pytest.mark.parametrize("seed", range(10))
def test_pairing_places_every_pod_within_the_boundary_and_evenly(seed):
    chance, nodes = random.Random(seed), [f"n{index}" for index in range(12)]
    pods = [Load(chance.choice([50, 50, 115, 194]), 1000) for _ in range(chance.randint(48, 96))]
    plan = pair(pods, {}, dict.fromkeys(nodes, 8000))
    placed = [(node, load) for load, where in plan.items() for node in where]
    assert Counter(load for _, load in placed) == Counter(pods)
    assert max(Counter(node for node, _ in placed).values()) <= 8
    heaviest = max(sum(load.duty_millis for where, load in placed if where == node) for node in nodes)
    assert heaviest <= 1.08 * sum(pod.duty_millis for pod in pods) / 12
