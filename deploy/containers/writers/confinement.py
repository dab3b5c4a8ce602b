"""The settings that every service starts from, in a Compose file and in a stack."""

from deploy.containers.services import DEFAULT_IMAGE, IMAGE_VARIABLE
from deploy.containers.writers.yaml_text import Shared

INSIDE = ["python3", "-m", "deploy.containers.inside"]


def confined(**more: object) -> Shared:
    return Shared(
        image=f"${{{IMAGE_VARIABLE}:-{DEFAULT_IMAGE}}}",
        init=True,
        read_only=True,
        cap_drop=["ALL"],
        # A dead sensor's name must not go to an outside server, which could answer with some other host.
        dns=["127.0.0.1"],
        dns_search=["."],
        # Such a lookup hangs until it times out, and only the next one can find the sensor again.
        environment={"RES_OPTIONS": "timeout:1 attempts:1"},
        logging={"driver": "json-file", "options": {"max-size": "1m", "max-file": "3"}},
        **more,
    )
