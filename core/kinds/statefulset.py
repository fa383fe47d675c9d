"""Workers kept by a StatefulSet. Their launcher is a separate pod or Job."""

from mpimux.core.names import Json
from mpimux.core.podspec import dig
from mpimux.core.shape import Kind, Lookup, PodSet, Shape, number, replicas


def _shape(stateful_set: Json, _: Lookup) -> Shape:
    spec = dig(stateful_set, "spec")
    return Shape((PodSet("", replicas(spec.get("replicas")), dig(spec, "template")),))


def _seat(pod: Json) -> tuple[str, int | None]:
    return "", number(dig(pod, "metadata").get("name", "").rpartition("-")[2])


STATEFUL_SET = Kind("StatefulSet", "StatefulSet", "apps", ("v1",), "statefulsets", _shape, _seat, joins_groups=True)
