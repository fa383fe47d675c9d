"""A pod by itself, which is a whole job or one of a group."""

import re

from mpimux.core.names import Json
from mpimux.core.podspec import dig
from mpimux.core.shape import Kind, PodSet, Shape


def _seat(pod: Json) -> tuple[str, int | None]:
    # A generated name ends in random characters, which may be digits.
    metadata = dig(pod, "metadata")
    digits = None if metadata.get("generateName") else re.search(r"(?<![0-9])[0-9]{1,6}$", metadata.get("name", ""))
    return "", int(digits[0]) if digits else None


POD = Kind("Pod", "Pod", "", ("v1",), "pods", lambda pod, _: Shape((PodSet("", 1, pod),)), _seat, joins_groups=True)
