"""The [[input]] tables."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
import scipy.linalg

from byzobs.arrays import Floats
from byzobs.errors import InputError, listed, located
from byzobs.inputs.owners import Law, LiveInput, Numbers, Owner
from byzobs.limits import MAX_STATE
from byzobs.numerics.feedback import holding_input, lqr_gain
from byzobs.scenario.model import Plant
from byzobs.scenario.network import Network
from byzobs.scenario.tables.driver import read_drivers
from byzobs.scenario.tables.table import TomlTable, shown

_FORMS = ("lqr", "K", "controller", "driver", "columns")
KEYS = ("node", "drives", *_FORMS, "setpoint", "rest", "range", "fallback")
_PER_COLUMN = "per column that it drives"


def named_owners(entries: Sequence[object]) -> Iterator[str]:
    """For a network that lists no nodes. `read_inputs` refuses what is wrong."""
    for entry in entries:
        with suppress(InputError):
            yield from TomlTable(entry, KEYS, Path()).nodes("node")


def read_inputs(
    entries: Sequence[object], base: Path, plant: Plant, network: Network, recorded: bool
) -> tuple[LiveInput, ...]:
    tables, inputs = [], []
    for number, entry in enumerate(entries, 1):
        with located(f"input {number}"):
            tables.append(table := TomlTable(entry, KEYS, base))
            table.state_orders = (plant.labels, plant.states)
            inputs.append(_input(table, plant, network, recorded))
            _require_one_owner_each(inputs)
    if not inputs:
        return ()
    assert plant.B is not None
    if unowned := set(range(plant.B.shape[1])).difference(*(each.owner.columns for each in inputs)):
        raise InputError(
            f"[[input]]: no node owns column {listed(str(column + 1) for column in sorted(unowned))} of B. "
            "Add it to the drives of an [[input]] table, or remove it from B."
        )
    gains = _lqr_gains(tables, inputs, plant.A, plant.B)
    for number, (table, each) in enumerate(zip(tables, inputs, strict=True)):
        with located(f"input {number + 1}"):
            law = msgspec.structs.replace(each.law, K=gains.get(number, each.law.K))
            if law.setpoint and "rest" not in table:
                law = msgspec.structs.replace(law, rest=_rest(each, inputs, plant.A, plant.B))
            inputs[number] = replace(each, law=law)
    return tuple(inputs)


def input_keys(each: LiveInput, kept: Callable[[dict[str, Any]], dict[str, Any]]) -> dict[str, Any]:
    """The table that loads as this input, with the gain that `lqr` gave."""
    owner, law = each.owner, each.law
    return {
        "node": owner.node,
        "drives": [column + 1 for column in owner.columns],
        "K": law.K,
        "setpoint": law.setpoint,
        "rest": law.rest if law.computed else None,
        "controller": law.controller,
        "driver": [kept({key: x for key, x in one.items() if key != "holds"}) for one in each.drivers] or None,
        "columns": list(each.recorded_columns) or None,
        "range": owner.range and list(zip(*owner.range, strict=True)),
        "fallback": owner.fallback,
    }


def _input(table: TomlTable, plant: Plant, network: Network, recorded: bool) -> LiveInput:
    assert plant.B is not None
    table.require("node", 'node = "controller"')
    nodes, size = table.nodes("node", network.index), len(plant.A)
    if len(nodes) != 1:
        raise InputError(f"node is {shown(table.get('node'))}, but an input has one owner. Name one node.")
    columns = _drives(table, plant.B.shape[1])
    count, forms = len(columns), [key for key in _FORMS if key in table]
    if len(forms) != 1:
        raise InputError(f"give exactly one of {listed(_FORMS)}, as in: lqr = {{ Q = 1, R = 1 }}")
    feedback = forms[0] in ("lqr", "K")
    for key, applies in (("setpoint", feedback), ("rest", feedback or "controller" in table)):
        if key in table and not applies:
            raise InputError(f"{key} has no meaning with {forms[0]}. Remove it.")
    ends = table.ranges("range", count, _PER_COLUMN)
    if ends is not None and not np.isfinite(ends).all():
        raise InputError(f"range is {shown(table.get('range'))}. Give finite ends, as every actuator has.")
    fallback, rest = (_per_column(table, key, count, ends) for key in ("fallback", "rest"))
    setpoint = table.vector("setpoint", size, "per state") if "setpoint" in table else np.zeros(size)
    with located("driver"):
        drivers = tuple(each | {"holds": True} for each in read_drivers(table.items("driver"), count, table.base))
    if "driver" in table and not drivers:
        raise InputError('driver is empty. Name a device, as in: driver = { kind = "mqtt", … }')
    law = Law(
        rest=rest or (0.0,) * count,
        K=_rows(_gain(table, count, size)) if "K" in table else None,
        setpoint=tuple(setpoint.tolist()) if feedback else None,
        controller=table.function("controller", "my_controller.py:act") if "controller" in table else None,
    )
    limits = None if ends is None else (tuple(ends[:, 0].tolist()), tuple(ends[:, 1].tolist()))
    owner = Owner(nodes[0], columns, limits, fallback, sampled=bool(drivers))
    return LiveInput(owner, law, drivers, _recorded_columns(table, count, recorded))


def _drives(table: TomlTable, width: int) -> tuple[int, ...]:
    given = table.items("drives") if "drives" in table else list(range(1, width + 1))
    whole = all(isinstance(each, int | np.integer) and not isinstance(each, bool) for each in given)
    if not (given and whole and len(set(given)) == len(given) and 0 < min(given) <= max(given) <= width):
        raise InputError(f"drives is {shown(given)}. List columns of B, from 1 to {width}, each once.")
    return tuple(int(each) - 1 for each in given)


def _require_one_owner_each(inputs: Sequence[LiveInput]) -> None:
    latest = inputs[-1].owner
    for number, other in enumerate((each.owner for each in inputs[:-1]), 1):
        if shared := set(other.columns) & set(latest.columns):
            raise InputError(
                f"column {min(shared) + 1} of B has two owners: {latest.node}, and {other.node} "
                f"in input {number}. Give each table its own columns, as in: drives = [1]"
            )
        if other.node == latest.node:
            raise InputError(
                f"node {latest.node} also owns input {number}. Give it one table that drives all its columns, "
                "or add another node."
            )


def _per_column(table: TomlTable, key: str, count: int, ends: Floats | None) -> Numbers | None:
    if key not in table:
        return None
    values = table.matrix(key).ravel()
    values = np.repeat(values, count) if len(values) == 1 else table.vector(key, count, _PER_COLUMN)
    if np.abs(values).max() >= MAX_STATE:
        raise InputError(f"{key} is larger than {MAX_STATE:g}. Rescale the input.")
    if ends is not None and ((values < ends[:, 0]) | (values > ends[:, 1])).any():
        raise InputError(f"{key} is {shown(values.tolist())}, which is outside range. Change one of them.")
    return tuple(values.tolist())


def _gain(table: TomlTable, count: int, size: int) -> Floats:
    K = table.matrix("K")
    if K.shape != (count, size):
        raise InputError(
            f"K is {K.shape[0]}×{K.shape[1]}, but must be {count}×{size}. "
            "Give it a row for each column of B that it drives, and a column for each state."
        )
    return K


def _recorded_columns(table: TomlTable, count: int, recorded: bool) -> tuple[str | int, ...]:
    if "columns" not in table:
        return ()
    if not recorded:
        raise InputError("columns needs a recording. Add a [recording] table, or remove columns.")
    columns = table.items("columns")
    if len(columns) != count or not all(type(column) in (str, int) for column in columns):
        raise InputError(f"columns is {shown(columns)}. Name {count} of the recording, one {_PER_COLUMN}.")
    return tuple(columns)


def _lqr_gains(
    tables: Sequence[TomlTable], inputs: Sequence[LiveInput], A: Floats, B: Floats
) -> dict[int, tuple[Numbers, ...]]:
    """By the table's index. One design serves all the `lqr` tables, since separate ones could fight each other."""
    weights: dict[int, tuple[Floats, Floats]] = {}
    for number, (table, each) in enumerate(zip(tables, inputs, strict=True)):
        if "lqr" in table:
            with located(f"input {number + 1}: lqr"):
                weights[number] = _weights(table, len(A), len(each.owner.columns))
        elif each.law.K:
            A = A - B[:, each.owner.columns] @ np.array(each.law.K)
    if not weights:
        return {}
    columns = [column for number in weights for column in inputs[number].owner.columns]
    Qs, Rs = zip(*weights.values(), strict=True)
    Q, R = np.mean(Qs, axis=0), scipy.linalg.block_diag(*Rs)
    if (K := lqr_gain(A, B[:, columns], Q, R)) is None:
        place = f"input {min(weights) + 1}: lqr"
        if lqr_gain(A, B[:, columns], np.eye(len(A)), R) is not None:
            raise InputError(f"{place}: Q gives no weight to a mode that does not die away. Make it positive.")
        raise InputError(
            f"{place}: the pair (A, B) cannot be stabilised: an unstable mode is not moved by column "
            f"{listed(str(column + 1) for column in columns)} of B. Check A and B, or add an actuator."
        )
    return {n: _rows(K[[columns.index(each) for each in inputs[n].owner.columns]]) for n in weights}


def _weights(table: TomlTable, size: int, count: int) -> tuple[Floats, Floats]:
    given = table.get("lqr")
    weights = TomlTable({"Q": 1, "R": 1, **given} if isinstance(given, Mapping) else given, "QR", table.base)
    weights.state_orders = table.state_orders
    Q, R = weights.covariance("Q", size, "per state"), weights.covariance("R", count, _PER_COLUMN)
    if Q is None or R is None or np.linalg.eigvalsh(R)[0] <= 0:
        raise InputError("R must be positive, or an input would cost nothing. Give weights such as Q = 1, R = 1.")
    return Q, R


def _rest(own: LiveInput, inputs: Sequence[LiveInput], A: Floats, B: Floats) -> Numbers:
    """The feedback inputs hold the setpoint together, with the others at zero."""
    columns = [column for each in inputs if each.law.setpoint for column in each.owner.columns]
    setpoint = shown(list(own.law.setpoint or ()))
    if (held := holding_input(A, B[:, columns], np.array(own.law.setpoint))) is None:
        raise InputError(
            f"setpoint is {setpoint}, and no steady input holds the plant there. Choose a state at which it can "
            "rest, such as one with every speed at 0, or give rest."
        )
    rest = held[[columns.index(column) for column in own.owner.columns]]
    ends = own.owner.range
    if ends and any(own.law.setpoint or ()) and not np.allclose(np.clip(rest, *ends), rest):
        raise InputError(
            f"setpoint is {setpoint}, and holding it takes an input of {shown(rest.round(6).tolist())}, which is "
            "outside range. Change one of them."
        )
    return tuple((rest if ends is None else np.clip(rest, *ends)).tolist())


def _rows(matrix: Floats) -> tuple[Numbers, ...]:
    return tuple(map(tuple, matrix.tolist()))
