# Written by `byzobs compose`. Change the scenario and write it again, and do not edit it.
#
#   docker compose up         start; the live page is on 127.0.0.1:8050, and the log in runs/tanks
#   docker compose logs live  print the page's address with the token that its buttons need
#   docker compose down -v    remove everything but the log, the keys too
#
# To compare with plain averaging: docker compose down, and then BYZOBS_FILTER=mean docker compose up
x-confined: &confined
  image: "${BYZOBS_IMAGE:-byzobs:local}"
  init: true
  read_only: true
  cap_drop: [ALL]
  dns: ["127.0.0.1"]
  dns_search: ["."]
  environment:
    RES_OPTIONS: "timeout:1 attempts:1"
  logging:
    driver: json-file
    options:
      max-size: "1m"
      max-file: "3"
  pull_policy: never
  security_opt: ["no-new-privileges:true"]
  tmpfs: [/tmp]
  healthcheck:
    interval: "30s"
services:
  provision:
    <<: *confined
    build:
      context: "."
      args:
        BYZOBS_BASE: "${BYZOBS_BASE:-python:3.11-slim}"
        BYZOBS_EXTRAS: "${BYZOBS_EXTRAS:-}"
        PIP_INDEX_URL: "${PIP_INDEX_URL:-}"
        PIP_EXTRA_INDEX_URL: "${PIP_EXTRA_INDEX_URL:-}"
    entrypoint: [python3, "-m", deploy.containers.inside]
    command: [provision, /scenario/tanks.toml, /runs/tanks]
    environment:
      BYZOBS_FILTER: "${BYZOBS_FILTER:-}"
    user: "0:0"
    cap_add: [CHOWN, DAC_OVERRIDE]
    network_mode: none
    healthcheck:
      disable: true
    volumes:
      - type: bind
        source: ./examples/tanks.toml
        target: /scenario/tanks.toml
        read_only: true
      - type: bind
        source: ./examples/tanks.py
        target: /scenario/tanks.py
        read_only: true
      - "./:/project:ro"
      - "./runs:/runs"
      - "control:/control"
      - "sensor-1-bundle:/bundles/sensor-1"
      - "sensor-2-bundle:/bundles/sensor-2"
      - "sensor-3-bundle:/bundles/sensor-3"
      - "sensor-4-bundle:/bundles/sensor-4"
      - "sensor-5-bundle:/bundles/sensor-5"
      - "sensor-6-bundle:/bundles/sensor-6"
      - "sensor-7-bundle:/bundles/sensor-7"
      - "sensor-controller-bundle:/bundles/sensor-controller"
      - "plant-bundle:/bundles/plant"
      - "coordinator-bundle:/bundles/coordinator"
  live:
    <<: *confined
    user: "0:0"
    cap_add: [KILL, SETGID, SETUID]
    entrypoint: [python3, "-m", deploy.containers.inside, as-owner, /runs]
    command: [live, /runs, --host, "0.0.0.0", --port, "8050", --control, /control]
    depends_on:
      provision:
        condition: service_completed_successfully
    restart: unless-stopped
    networks: [page]
    ports: ["127.0.0.1:${BYZOBS_PORT:-8050}:8050"]
    healthcheck:
      test:
        - CMD
        - python3
        - "-c"
        - "from urllib.request import *; build_opener(ProxyHandler({})).open('http://127.0.0.1:8050/health')"
      interval: "30s"
    volumes: ["./runs/tanks:/runs", "control:/control:ro"]
  sensor-1:
    <<: *confined
    entrypoint: [flock, --shared, --no-fork, /bundle, byzobs]
    command: [node, /bundle, --state, /state]
    labels:
      byzobs.process: "1"
    depends_on:
      provision:
        condition: service_completed_successfully
    restart: unless-stopped
    networks: [sensors]
    volumes: ["sensor-1-bundle:/bundle:ro", "sensor-1-state:/state"]
  sensor-2:
    <<: *confined
    entrypoint: [flock, --shared, --no-fork, /bundle, byzobs]
    command: [node, /bundle, --state, /state]
    labels:
      byzobs.process: "2"
    depends_on:
      provision:
        condition: service_completed_successfully
    restart: unless-stopped
    networks: [sensors]
    volumes: ["sensor-2-bundle:/bundle:ro", "sensor-2-state:/state"]
  sensor-3:
    <<: *confined
    entrypoint: [flock, --shared, --no-fork, /bundle, byzobs]
    command: [node, /bundle, --state, /state]
    labels:
      byzobs.process: "3"
    depends_on:
      provision:
        condition: service_completed_successfully
    restart: unless-stopped
    networks: [sensors]
    volumes: ["sensor-3-bundle:/bundle:ro", "sensor-3-state:/state"]
  sensor-4:
    <<: *confined
    entrypoint: [flock, --shared, --no-fork, /bundle, byzobs]
    command: [node, /bundle, --state, /state]
    labels:
      byzobs.process: "4"
    depends_on:
      provision:
        condition: service_completed_successfully
    restart: unless-stopped
    networks: [sensors]
    volumes: ["sensor-4-bundle:/bundle:ro", "sensor-4-state:/state"]
  sensor-5:
    <<: *confined
    entrypoint: [flock, --shared, --no-fork, /bundle, byzobs]
    command: [node, /bundle, --state, /state]
    labels:
      byzobs.process: "5"
    depends_on:
      provision:
        condition: service_completed_successfully
    restart: unless-stopped
    networks: [sensors]
    volumes: ["sensor-5-bundle:/bundle:ro", "sensor-5-state:/state"]
  sensor-6:
    <<: *confined
    entrypoint: [flock, --shared, --no-fork, /bundle, byzobs]
    command: [node, /bundle, --state, /state]
    labels:
      byzobs.process: "6"
    depends_on:
      provision:
        condition: service_completed_successfully
    restart: unless-stopped
    networks: [sensors]
    volumes: ["sensor-6-bundle:/bundle:ro", "sensor-6-state:/state"]
  sensor-7:
    <<: *confined
    entrypoint: [flock, --shared, --no-fork, /bundle, byzobs]
    command: [node, /bundle, --state, /state]
    labels:
      byzobs.process: "7"
    depends_on:
      provision:
        condition: service_completed_successfully
    restart: unless-stopped
    networks: [sensors]
    volumes: ["sensor-7-bundle:/bundle:ro", "sensor-7-state:/state"]
  sensor-controller:
    <<: *confined
    entrypoint: [flock, --shared, --no-fork, /bundle, byzobs]
    command: [node, /bundle, --state, /state]
    labels:
      byzobs.process: controller
    depends_on:
      provision:
        condition: service_completed_successfully
    restart: unless-stopped
    networks: [sensors]
    volumes: ["sensor-controller-bundle:/bundle:ro", "sensor-controller-state:/state"]
  plant:
    <<: *confined
    entrypoint: [flock, --shared, --no-fork, /bundle, byzobs]
    command: [plant, /bundle]
    labels:
      byzobs.process: plant
    depends_on:
      provision:
        condition: service_completed_successfully
    restart: unless-stopped
    networks: [sensors]
    volumes: ["plant-bundle:/bundle:ro"]
  coordinator:
    <<: *confined
    user: "0:0"
    cap_add: [DAC_OVERRIDE, KILL, SETGID, SETUID]
    entrypoint: [flock, --shared, --no-fork, /bundle, python3, "-m", deploy.containers.inside, as-owner, /runs]
    environment:
      RES_OPTIONS: "timeout:1 attempts:1"
      STATE_DIRECTORY: /control
    command: [coordinate, /bundle, --out, /runs]
    labels:
      byzobs.process: coordinator
    depends_on:
      provision:
        condition: service_completed_successfully
      sensor-1:
        condition: service_started
      sensor-2:
        condition: service_started
      sensor-3:
        condition: service_started
      sensor-4:
        condition: service_started
      sensor-5:
        condition: service_started
      sensor-6:
        condition: service_started
      sensor-7:
        condition: service_started
      sensor-controller:
        condition: service_started
      plant:
        condition: service_started
    restart: unless-stopped
    networks: [sensors]
    volumes: ["coordinator-bundle:/bundle:ro", "./runs/tanks:/runs", "control:/control"]
networks:
  sensors:
    internal: true
  page: {}
volumes:
  control: {}
  sensor-1-bundle: {}
  sensor-2-bundle: {}
  sensor-3-bundle: {}
  sensor-4-bundle: {}
  sensor-5-bundle: {}
  sensor-6-bundle: {}
  sensor-7-bundle: {}
  sensor-controller-bundle: {}
  plant-bundle: {}
  coordinator-bundle: {}
  sensor-1-state: {}
  sensor-2-state: {}
  sensor-3-state: {}
  sensor-4-state: {}
  sensor-5-state: {}
  sensor-6-state: {}
  sensor-7-state: {}
  sensor-controller-state: {}
