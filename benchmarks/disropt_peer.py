"""DISROPT's plain Consensus over TCP on the same graph. Optional: it needs OpenMPI, mpi4py and disropt."""

import importlib.util
import json
import shutil
import subprocess
import sys
import time

import numpy as np


def rounds_per_second(heard: list[list[int]], rounds: int) -> float | None:
    """None where DISROPT is not installed."""
    if not shutil.which("mpirun") or not importlib.util.find_spec("disropt"):
        return None
    over_tcp = ["--mca", "pml", "ob1", "--mca", "btl", "tcp,self", "--mca", "btl_tcp_if_include", "lo"]
    on_loopback = ["--mca", "oob_tcp_if_include", "lo"]
    mpirun = ["mpirun", "--allow-run-as-root", "--oversubscribe", *over_tcp, *on_loopback, "-np", str(len(heard))]
    command = [*mpirun, sys.executable, "-m", "benchmarks.disropt_peer", json.dumps(heard), str(rounds)]
    return float(subprocess.run(command, capture_output=True, check=True, timeout=900).stdout.split()[-1])


def rank(heard: list[list[int]], rounds: int) -> None:
    from disropt.agents import Agent
    from disropt.algorithms import Consensus
    from mpi4py import MPI

    me = MPI.COMM_WORLD.Get_rank()
    hearers = [node for node, others in enumerate(heard) if me in others]
    weights = dict.fromkeys([me, *heard[me]], 1 / (1 + len(heard[me])))
    agent = Agent(in_neighbors=heard[me], out_neighbors=hearers, in_weights=weights)
    consensus = Consensus(agent=agent, initial_condition=np.full(8, float(me)), enable_log=False)
    consensus.run(iterations=5)  # opens the connections
    MPI.COMM_WORLD.Barrier()
    started_s = time.monotonic()
    consensus.run(iterations=rounds)
    MPI.COMM_WORLD.Barrier()
    if me == 0:
        print(rounds / (time.monotonic() - started_s))


if __name__ == "__main__":
    rank(json.loads(sys.argv[1]), int(sys.argv[2]))
