"""The true plant of tanks.toml. A tank drains as the square root of its level (Torricelli's law)."""

import math

STEP_S, SUBSTEPS = 0.2, 10
AREA_CM2 = 100.0
OUTLET = 40 * math.sqrt(10)  # mL/s per √cm, so 800 mL/s leave a tank that stands at 40 cm
RIM_CM = 80.0  # what rises above it spills
TAP_ML_S, TAP_STEPS = (
    150.0,
    75,
)  # a tap on the lower tank is shut for 15 s and then open for 15 s. No node knows it


def advance(x: list[float], u: list[float], step: int) -> list[float]:
    """The levels in cm, one step later. u[0] is the pump's flow in mL/s."""
    upper, lower = x
    tap = TAP_ML_S if step // TAP_STEPS % 2 else 0.0
    cm_per_flow = STEP_S / SUBSTEPS / AREA_CM2
    for _ in range(SUBSTEPS):
        between, out = OUTLET * math.sqrt(max(upper, 0.0)), OUTLET * math.sqrt(max(lower, 0.0))
        upper = min(max(upper + cm_per_flow * (u[0] - between), 0.0), RIM_CM)
        lower = min(max(lower + cm_per_flow * (between - out - tap), 0.0), RIM_CM)
    return [upper, lower]
