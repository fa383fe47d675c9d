import pytest

from mpimux.core import model
from mpimux.core.errors import InputError
from mpimux.core.placement import Node, allows, placement_of
from mpimux.core.profile import Profile, Rank
from mpimux.core.quantity import millis, parse_weights, units
from mpimux.core.settings import Settings, read_settings
from mpimux.core.sizing import cooperative_share, requests_from_duties, requests_from_profile, requests_from_weights
from tests.builders import PAPER_REQUESTS


def test_the_papers_weights_and_duties():
    assert requests_from_weights(parse_weights("1x8,5x4,15x4"), 5900, 1000) == PAPER_REQUESTS
    assert requests_from_duties([0.05, 0.115, 0.194], [1, 1, 1], 1000) == [258, 593, 1000]


def test_occupancy_alone_sizes_nothing():
    assert requests_from_profile(Profile("occupancy", 60, (Rank(0, occupancy=0.2),)), 1000) == []


@pytest.mark.parametrize(
    ("rank", "cap", "slots"),
    [
        pytest.param(Rank(0, 0.1, yielding=1), 2, 500, id="the-cap-is-a-floor"),
        pytest.param(Rank(0, 0.1, yielding=1), 10, 160, id="duty-with-a-margin"),
        pytest.param(Rank(0, 0.6, yielding=1), 2, 710, id="in-between"),
        pytest.param(Rank(0, 0.95, yielding=1), 2, 1000, id="compute-bound"),
        pytest.param(Rank(0, 0.1), 2, 1000, id="it-spins"),
        pytest.param(Rank(0, 0.1, yielding=1, threads=3), 2, 3000, id="threads"),
    ],
)
def test_the_share_of_a_cooperative_rank(rank, cap, slots):
    assert cooperative_share(rank, cap) == slots


@pytest.mark.parametrize(
    ("text", "value"), [("500m", 500), (0.5, 500), (".5", 500), ("2", 2000), ("5e-1", 500), ("100u", 1), (None, 0)]
)
def test_millis(text, value):
    assert millis(text) == value


@pytest.mark.parametrize(("text", "value"), [("2k", 2000), ("1.5Gi", 3 * 2**29), ("1E3", 1000)])
def test_units(text, value):
    assert units(text) == value


@pytest.mark.parametrize("text", ["1x2,3", "1, 1, 3", " 1 X 2; 3.0 ", "[1 1 3]", "1*2,3,"])
def test_weights_as_people_type_them(text):
    assert parse_weights(text) == (1, 1, 3)


@pytest.mark.parametrize("text", ["", "0", "-1", "nan", "1x0", "1x999999999", "1x8000,1x8000", "x4", "1,," * 100_000])
def test_bad_weights(text):
    with pytest.raises(InputError, match="weight"):
        parse_weights(text)


@pytest.mark.parametrize(("cpu", "reserved", "vcpus"), [(7910, 0, 8), (8000, 500, 7), (8000, 9000, 0)])
def test_vcpus(cpu, reserved, vcpus):
    assert Node("a", cpu, 0).vcpus(reserved) == vcpus


def affinity(key, operator, *values):
    terms = [{"matchExpressions": [{"key": key, "operator": operator, "values": values}]}]
    return {
        "affinity": {"nodeAffinity": {"requiredDuringSchedulingIgnoredDuringExecution": {"nodeSelectorTerms": terms}}}
    }


@pytest.mark.parametrize(
    ("spec", "allowed"),
    [
        ({"nodeSelector": {"cores": "8"}}, True),
        ({"nodeSelector": {"cores": "4"}}, False),
        ({"nodeName": "b"}, False),
        (affinity("cores", "In", "4", "8"), True),
        (affinity("cores", "NotIn", "8"), False),
        (affinity("gpu", "DoesNotExist"), True),
        (affinity("cores", "Gt", "4"), True),
        (affinity("cores", "Lt", "many"), False),
        ({"tolerations": [{"key": "spot", "value": "no"}]}, False),
        ({"tolerations": [], "containers": [{"resources": {"limits": {"example.test/gpu": 1}}}]}, False),
        ({"tolerations": [{"key": "spot", "value": "yes", "effect": "NoExecute"}]}, False),
    ],
)
def test_which_nodes_a_pod_may_use(spec, allowed):
    node = Node("a", 8000, 0, {"cores": "8"}, (("spot", "yes", "NoSchedule"),))
    assert allows(placement_of({"tolerations": [{"operator": "Exists"}]} | spec), node) == allowed


def test_asking_for_a_device_tolerates_its_taint():
    node = Node("a", 8000, 0, taints=(("example.test/gpu", "present", "NoSchedule"),))
    assert allows(placement_of({"containers": [{"resources": {"limits": {"example.test/gpu": 1}}}]}), node)


def test_a_bad_setting_keeps_its_default_and_is_named():
    settings, problems = read_settings({"reservedCpu": "1", "maxRanksPerVcpu": "nan", "colour": "red"})
    assert settings == Settings(reserved_cpu=1000)
    assert "maxRanksPerVcpu" in problems[0] and "colour" in problems[1]


def test_overlap_and_reclaimable_cpu():
    assert model.overlap(6.7, 0.12) == pytest.approx(0.19, abs=0.005)
    assert model.reclaimable([1000, 1000], [0.1, 0.9]) == 1000


@pytest.mark.parametrize(
    ("duties", "pays", "rebalance"),
    [([0.1, 0.86], True, True), ([0.05, 0.194], True, False), ([0.9, 0.95], False, False)],
)
def test_advice(duties, pays, rebalance):
    text = " ".join(model.advice(duties))
    assert ("pays" in text, "rebalancing" in text) == (pays, rebalance)
