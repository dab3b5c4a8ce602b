"""A co-simulation FMU of FMI 2 or 3 as the true plant. This module needs the extra `fmu`."""

import io
import math
import shutil
import tempfile
import weakref
from collections.abc import Iterator
from contextlib import ExitStack, chdir, contextmanager, redirect_stdout
from pathlib import Path
from typing import Any

import fmpy
import numpy as np

from byzobs.arrays import Floats
from byzobs.bundle.specs import PlantSpec
from byzobs.errors import InputError, listed
from byzobs.wording import counted

_REAL_TYPES = ("Real", "Float32", "Float64")
_EXPORT = "Export it again, as a co-simulation FMU of FMI 2 or 3"


class Fmu:
    """One instance, unpacked in a temporary folder. That is removed when the object is dropped."""

    def __init__(self, path: str, spec: PlantSpec) -> None:
        assert spec.dt is not None
        self._path, self._dt_s = path, spec.dt
        self._steps_done = 0  # its time has no gaps, even where the plant joins a running network
        held = ExitStack()
        close = weakref.finalize(self, held.close)
        try:
            folder = tempfile.mkdtemp(prefix="byzobs-fmu-")
            held.callback(shutil.rmtree, folder, ignore_errors=True)
            description = self._unpack(folder)
            self._inputs, self._states = self._variables(description, spec)
            # FMPy changes the working folder, and stays there if the binary does not load.
            with self._calling("does not load", f"{_EXPORT}, for this system."), chdir(Path.cwd()):
                self._instance = fmpy.instantiate_fmu(folder, description, "CoSimulation")
            held.callback(self._instance.freeInstance)
            with self._calling("does not start", "Check x0, and the FMU's parameters."):
                self.first_state = self._initialise(description, spec.x0)
        except BaseException:
            close()
            raise

    def advance(self, u: Floats, step: int) -> Floats:
        """x[k+1]. The FMU keeps its own x[k]."""
        with self._calling(f"failed at step {step}", "Try a smaller dt, or a narrower range for the inputs."):
            for variable, values in _shares(self._inputs, u):
                self._set(variable, values)
            outcome = self._instance.doStep(self._steps_done * self._dt_s, self._dt_s)
            if isinstance(outcome, tuple) and outcome[1]:  # FMI 3's terminateSimulation
                raise ValueError("it asked to end the simulation")
            self._steps_done += 1
            return self._state()

    def _unpack(self, folder: str) -> Any:
        with self._calling("cannot be read", f"{_EXPORT}."):
            fmpy.extract(self._path, folder)
            description = fmpy.read_model_description(folder, validate=False)
        if not description.fmiVersion.startswith(("2.", "3.")):
            raise InputError(f"{self._path}: the FMU is of FMI {description.fmiVersion}. {_EXPORT}.")
        if description.coSimulation is None:
            kind = "model exchange" if description.modelExchange else "scheduled execution"
            raise InputError(f"{self._path}: the FMU is only for {kind}, and has no solver. {_EXPORT}.")
        platform = fmpy.platform if description.fmiVersion.startswith("2.") else fmpy.platform_tuple
        library = f"binaries/{platform}/{description.coSimulation.modelIdentifier}{fmpy.sharedLibraryExtension}"
        if not Path(folder, library).is_file():
            raise InputError(f"{self._path}: the FMU has no binary {library}. {_EXPORT}, for {platform}.")
        return description

    def _variables(self, description: Any, spec: PlantSpec) -> tuple[list[Any], list[Any]]:
        """Those that take u, and those that give x."""
        reals = {each.name: each for each in description.modelVariables if each.type in _REAL_TYPES}
        inputs = [each for each in reals.values() if each.causality == "input"]
        if sum(map(_size, inputs)) != (columns := 0 if spec.B is None else spec.B.shape[1]):
            raise InputError(
                f"{self._path}: the FMU has {_described(inputs, 'real input')}, but the plant has {columns}. "
                "Give B one column per input, in that order."
            )
        if all(name in reals and _size(reals[name]) == 1 for name in spec.states):
            return inputs, [reals[name] for name in spec.states]
        outputs = [each for each in reals.values() if each.causality == "output"]
        order = [each.name for each in outputs for _ in range(_size(each))]
        # With one name misspelt, the order of the outputs must not silently swap the others.
        if len(order) != len(spec.states) or any(
            name in order and name != output for name, output in zip(spec.states, order, strict=True)
        ):
            raise InputError(
                f"{self._path}: the FMU has {_described(outputs, 'real output')}, but the states are "
                f"{listed(spec.states)}. Name each state like a variable of the FMU, with states under [plant]."
            )
        return inputs, outputs

    def _initialise(self, description: Any, x0: Floats) -> Floats:
        for variable, values in _shares(self._states, x0):
            if variable.initial in ("exact", "approx") and variable.variability != "constant":
                self._set(variable, values)
        if description.fmiVersion.startswith("2."):
            self._instance.setupExperiment()
        self._instance.enterInitializationMode()
        self._instance.exitInitializationMode()
        return self._state()

    def _set(self, variable: Any, values: Floats) -> None:
        getattr(self._instance, f"set{variable.type}")([variable.valueReference], values.tolist())

    def _state(self) -> Floats:
        values = []
        for variable in self._states:
            count = (_size(variable),) if variable.shape else ()  # only FMI 3 has arrays
            values += getattr(self._instance, f"get{variable.type}")([variable.valueReference], *count)
        if np.isnan(values).any():
            raise ValueError("a state is NaN")
        return np.array(values)

    @contextmanager
    def _calling(self, trouble: str, cure: str) -> Iterator[None]:
        """FMPy prints the FMU's messages. They explain a failure, and must not get into the output of --json."""
        try:
            with redirect_stdout(printed := io.StringIO()):
                yield
        except Exception as error:  # FMPy raises plain ones
            why = " ".join(f"{str(error)[:300]} {printed.getvalue()[-300:]}".split()).rstrip(".")
            raise InputError(f"{self._path}: the FMU {trouble} ({why}). {cure}") from None


def _size(variable: Any) -> int:
    return math.prod(variable.shape or ())


def _shares(variables: list[Any], values: Floats) -> Iterator[tuple[Any, Floats]]:
    return zip(
        variables, np.split(values, np.cumsum([_size(each) for each in variables], dtype=int)), strict=False
    )


def _described(variables: list[Any], noun: str) -> str:
    names = f" ({listed([each.name for each in variables])})" if variables else ""
    return counted(sum(map(_size, variables)), noun) + names
