"""The settings that every service starts from, in a Compose file and in a stack."""

from byzobs.scenario.devices import DOCKER_HOST_NAME
from byzobs.scenario.model import Scenario
from deploy.containers.services import DEFAULT_IMAGE, IMAGE_VARIABLE, own_environment
from deploy.containers.writers.yaml_text import Block, Shared

INSIDE = ["python3", "-m", "deploy.containers.inside"]
# A dead sensor's name must not go to an outside server, which could answer with some other host.
_NO_OUTSIDE_NAMES = ["127.0.0.1"]
# Looking up such a name hangs until it times out, and only the next lookup can find the sensor again.
ENVIRONMENT = {"RES_OPTIONS": "timeout:1 attempts:1"}
# For a node that talks to a broker or a Modbus server. An empty `dns` gives it the host's name servers.
WITH_A_WAY_OUT: Block = {
    "networks": ["sensors", "outside"],
    "dns": [],
    "extra_hosts": [f"{DOCKER_HOST_NAME}:host-gateway"],
}


def with_room_for_an_fmu(plant: Block, scenario: Scenario) -> Block:
    if not (own := own_environment(scenario, "plant")):
        return plant
    return plant | {"environment": ENVIRONMENT | own, "volumes": [*plant["volumes"], "/state"]}


def confined(**more: object) -> Shared:
    return Shared(
        image=f"${{{IMAGE_VARIABLE}:-{DEFAULT_IMAGE}}}",
        init=True,
        read_only=True,
        cap_drop=["ALL"],
        dns=_NO_OUTSIDE_NAMES,
        dns_search=["."],
        environment=ENVIRONMENT,
        logging={"driver": "json-file", "options": {"max-size": "1m", "max-file": "3"}},
        **more,
    )
