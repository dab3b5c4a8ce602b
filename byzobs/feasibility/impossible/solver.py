"""Solves a 0-1 program within a time limit that holds.

HiGHS can overrun its own limit by many minutes on a large program, and ignores Ctrl-C meanwhile. So it
gets only a moment in this process, and anything harder goes to a child process that can be killed.
"""

import pickle
import subprocess
import sys
from time import monotonic
from typing import Any

import numpy as np

from byzobs.arrays import Bools

_QUICK_S = 1.0
_QUICK_VARIABLES = 1000
_INFEASIBLE = 2  # a status of scipy.optimize.milp
_CHILD = f"import {__name__} as solver; solver.serve()"

Answer = tuple[Bools | None, bool]  # a solution, and whether the search ran to its end


def solve(program: dict[str, Any], limit_s: float) -> Answer:
    """`program` holds the arguments of scipy.optimize.milp."""
    deadline_s = monotonic() + limit_s
    if len(program["c"]) <= _QUICK_VARIABLES:
        solution, certain = _solve_here(program, min(limit_s, _QUICK_S))
        if certain:
            return solution, True
    if (left_s := deadline_s - monotonic()) <= 0:
        return None, False
    command = [sys.executable, "-P", "-c", _CHILD]
    try:
        request = pickle.dumps((program, left_s))
        child = subprocess.run(command, input=request, capture_output=True, timeout=left_s, check=True)
    except (subprocess.SubprocessError, OSError):
        return None, False
    # The answer is marked, since HiGHS can print lines of its own.
    answer: Answer = pickle.loads(bytes.fromhex(child.stdout.rpartition(b"answer ")[2].split()[0].decode()))
    return answer


def serve() -> None:
    answer = _solve_here(*pickle.load(sys.stdin.buffer))
    print("\nanswer", pickle.dumps(answer).hex(), flush=True)


def _solve_here(program: dict[str, Any], limit_s: float) -> Answer:
    from scipy.optimize import milp

    result = milp(**program | {"options": program["options"] | {"time_limit": limit_s}})
    if result.x is None:
        return None, result.status == _INFEASIBLE
    return np.asarray(result.x) > 0.5, True
