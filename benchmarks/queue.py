"""How soon a held job's gates lift once there is room."""

import time
from statistics import median

from benchmarks.measure import api_cluster, show
from tests.builders import indexed
from tests.cluster.client import path_of
from tests.cluster.processes import eventually
from tests.tenants import Tenant, gated


def main(rounds: int) -> None:
    delays = []
    with api_cluster(2, 8) as (plane, _):
        user = Tenant(plane.kube, "queue")
        running = user.create(indexed("job-0")[0])
        for number in range(1, rounds * 2 + 1):
            held = user.create(indexed(f"job-{number}")[0])
            eventually(lambda: len(user.pods()) == 32 and len(user.placed()) == 16)
            ending, lifted = user.placed(), set()
            with plane.kube.watching(f"/api/v1/namespaces/{user.name}/pods") as changes:
                plane.kube.delete(path_of(running))
                began = time.perf_counter()
                while len(lifted) < 16:
                    pod = next(changes)
                    if pod["metadata"]["name"].startswith(f"job-{number}-") and not gated(pod):
                        lifted.add(pod["metadata"]["name"])
                delays.append(time.perf_counter() - began)
            for pod in ending:
                plane.kube.delete(path_of(pod))
            running = held
    show(
        "from deleting a job to the last of 16 gates lifting",
        f"median {median(delays):.2f} s, longest {max(delays):.2f} s",
    )
