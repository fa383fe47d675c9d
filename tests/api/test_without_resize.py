"""An API server that really lacks in-place resize."""

import json

from tests.builders import indexed
from tests.cluster.components import Components
from tests.cluster.control_plane import ControlPlane, add_api_nodes
from tests.cluster.processes import eventually
from tests.mpis import MPIMUX
from tests.needs import require
from tests.reports import publish
from tests.tenants import Tenant, request


def test_it_is_reported_and_the_next_run_is_sized(tmp_path):
    require("control-plane")
    plane = ControlPlane(tmp_path, flags=["--emulated-version=1.34", "--feature-gates=InPlacePodVerticalScaling=false"])
    try:
        kube = plane.kube
        add_api_nodes(kube, 1, 8)
        Components(plane, webhooks=1, controllers=1)
        user = Tenant(kube)
        eventually(lambda: not user.submit(indexed("a", 2)))
        pods = eventually(lambda: len(found := user.placed()) == 2 and found)
        user.set_status(pods[0], {"phase": "Running"})
        publish(kube, pods, [0.2, 1])
        assert len(eventually(lambda: user.events("ResizeUnsupported"))) == 1
        (finding,) = json.loads(kube.run(MPIMUX, "doctor", "-o", "json", check=False).stdout)["findings"]
        assert finding["check"] == "no-in-place-resize"
        eventually(user.profiles)
        assert not user.submit(indexed("b", 2))
        eventually(lambda: [request(pod) for pod in user.placed("b")] == [200, 1000])
    finally:
        plane.stop()
