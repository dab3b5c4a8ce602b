"""A true plant that differs from the nodes' model: the user's function, or an FMU."""

from collections.abc import Callable

import numpy as np

from byzobs.arrays import Floats
from byzobs.bundle.specs import PlantSpec
from byzobs.errors import InputError
from byzobs.user_code import load_function

Advance = Callable[[Floats, Floats, int], Floats]


def open_simulator(spec: PlantSpec) -> tuple[Floats, Advance]:
    """The first state, and the function from x[k], u[k] and k to x[k+1]."""
    name = spec.simulator
    assert name is not None
    function = load_function(name, "simulator")

    def advance(x: Floats, u: Floats, step: int) -> Floats:
        try:
            following = np.array(function(x.copy(), u.copy(), step), dtype=float).ravel()
        except (Exception, SystemExit) as error:
            raise InputError(f"{name}: at step {step} the simulator failed ({error!r}). Correct it.") from None
        if len(following) != len(x) or np.isnan(following).any():
            raise InputError(
                f"{name}: at step {step} the simulator returned {str(following.tolist())[:80]}. "
                f"It must return the next state: {len(x)} numbers."
            )
        return following

    return spec.x0, advance
