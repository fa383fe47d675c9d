"""Odd and hostile pods, and what `mpimux doctor` says of them."""

from mpimux.core import names
from tests import builders
from tests.cluster.processes import eventually
from tests.e2e.workloads import paced, plain, restarts
from tests.needs import NEEDS_STEADY_CORES
from tests.tenants import request

OWN_LIBRARY = "/usr/lib/x86_64-linux-gnu/libz.so.1"


def test_a_pods_own_preload_list_is_kept(user):
    cfd = user()
    cfd.create({"apiVersion": "v1", "kind": "ConfigMap", "metadata": {"name": "own"}, "data": {"list": OWN_LIBRARY}})
    mount = {"name": "own", "mountPath": "/etc/ld.so.preload", "subPath": "list"}
    volumes = {"volumes": [{"name": "own", "configMap": {"name": "own"}}]}
    env = [{"name": "LD_PRELOAD", "value": "libm.so.6"}]
    cfd.create(paced("a", [1], how="sleep", spec=volumes, volumeMounts=[mount], env=env))
    cfd.wait_for("a", "Running")
    loaded = cfd.shell("a", "cat /proc/self/maps")
    assert all(name in loaded for name in ("libz.so", "libm.so", "libmpimux.so"))
    assert cfd.shell("a", "touch /.mpimux/libmpimux.so 2>&1 || true").strip().endswith("Read-only file system")
    eventually(lambda: (cfd.sample("a") or {}).get("ranks"))
    cfd.finish("a")


@NEEDS_STEADY_CORES
def test_hostile_files_and_missing_records_leave_a_pod_with_occupancy_alone(kube, user):
    cfd = user()
    litter = (
        "cd /.mpimux/records; mkfifo rank-0.0; ln -s /etc/passwd rank-0.1; truncate -s 1T rank-0.2; "
        "head -c 8192 /dev/urandom > rank-0.3; mkdir rank-0.4; seq 20000 | xargs touch; while :; do :; done"
    )
    cfd.create(plain("hostile", litter, annotations={names.RANKS: "1", names.PROFILE: "hostile"}))
    cfd.create(paced("honest", [1], how="sleep", annotations={names.PROFILE: "honest"}))
    eventually(lambda: len(cfd.profiles()) == 2, 60)
    honest, hostile = (profile["spec"] for profile in cfd.profiles())
    assert (honest["source"], hostile["source"]) == ("pmpi", "occupancy")
    assert "duty" not in hostile["ranks"][0] and hostile["ranks"][0]["occupancy"] > 0.5
    assert "no rank has written a record" in eventually(lambda: cfd.findings().get("no-rank-reports"), 60, every=2)
    assert request(cfd.pod("hostile")) == 1000
    assert not any(map(restarts, kube.pods("mpimux-system", labelSelector="app.kubernetes.io/component=profiler")))


@NEEDS_STEADY_CORES
def test_doctor_finds_a_forced_limit_throttling_and_pinned_ranks(user):
    cfd = user()
    assert cfd.findings() == {}
    cfd.create(builders.limit_range(max={"cpu": "250m"}))
    eventually(lambda: "forced-cpu-limit" in cfd.findings())
    for name in "ab":
        cfd.create(paced(name, [1], node="node1", flags=["--bind-to", "core"]))
    assert "forces a CPU limit" in "".join(cfd.kube.warnings)
    eventually(lambda: cfd.findings().keys() == {"forced-cpu-limit", "throttling", "pinned-ranks"}, 90, every=2)
    assert eventually(cfd.profiles)[0]["spec"]["ranks"][0]["throttled"] > 0


def test_default_binding_is_off(user):
    cfd = user()
    script = "mpirun --allow-run-as-root --timeout 60 -np 1 nproc; nproc"
    cfd.create(plain("a", script))
    cfd.wait_for("a", "Succeeded")
    in_rank, in_pod = cfd.log("a").split()[-2:]
    assert in_rank == in_pod != "1"
