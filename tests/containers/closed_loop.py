"""A small closed loop that needs two files. The owner, "pump", is nobody's in-neighbour."""

SCENARIO = """\
f = 1
[plant]
A = [[1.0]]
B = [[1.0]]
x0 = [5]
simulator = "truth.py:advance"
[network]
edges = [[1, "pump"], [2, "pump"], [3, "pump"]]
[[sensor]]
nodes = [1, 2, 3]
C = [[1.0]]
[[input]]
node = "pump"
controller = "act.py:act"
[run]
steps = 40
"""


def write_closed_loop(folder):
    (folder / "truth.py").write_text("def advance(x, u, step):\n    return x + u\n")
    (folder / "act.py").write_text("def act(step, estimate, bound, status):\n    return (2 - estimate) / 2\n")
    (folder / "loop.toml").write_text(SCENARIO)
    return folder / "loop.toml"
