"""Advertises the extended resource on every node."""

from mpimux.controller.loop import for_each
from mpimux.core import names
from mpimux.core.podspec import dig, pod_request
from mpimux.core.slots import advertised_slots
from mpimux.kube import paths
from mpimux.kube.cluster import Cluster
from mpimux.kube.writes import set_slots


async def advertise(cluster: Cluster) -> None:
    state, api = cluster.state, cluster.api
    state.catch_up()
    wanted = advertised_slots(state)

    async def update(name: str) -> None:
        slots, node = wanted[name], state.nodes.get(name)
        if node and any(present is None or slots < present for present in node.advertised):
            # Less than is in use would kill a rank, so the cache is not trusted with this.
            running = f"spec.nodeName={name},status.phase!=Succeeded,status.phase!=Failed"
            pods = await api.items(paths.pod(), {"fieldSelector": running})
            slots = max(slots, sum(pod_request(dig(pod, "spec"), names.SLOTS) for pod in pods))
        await set_slots(api, name, slots)

    await for_each([name for name, slots in wanted.items() if state.nodes[name].advertised != (slots, slots)], update)
