"""Specs into the parts of a bundle, and back."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import msgspec
import numpy as np

from byzobs.arrays import Floats
from byzobs.bundle.format import Bundle, damaged
from byzobs.bundle.specs import NodeSpec, PlantSensor, PlantSpec, Settings, SharedModel
from byzobs.data_sheet import DataSheet
from byzobs.faults import Fault
from byzobs.fusion.spec import FusionSpec, RelayLayout
from byzobs.inputs.owners import Law, Owner
from byzobs.numerics.modes import ModalBasis
from byzobs.series import Series
from byzobs.user_code import copied_into

_Holder = TypeVar("_Holder", bound=msgspec.Struct)


@dataclass(frozen=True, eq=False)
class Parts:
    fields: dict[str, Any]
    arrays: dict[str, Floats] = field(default_factory=dict)
    series: dict[str, Series] = field(default_factory=dict)
    scripts: dict[str, bytes] = field(default_factory=dict)


class _NodeFields(msgspec.Struct, omit_defaults=True):
    settings: Settings
    in_neighbours: tuple[str, ...]
    out_neighbours: tuple[str, ...]
    faults: tuple[Fault, ...]
    relay: RelayLayout | None = None
    law: Law | None = None


class _PlantFields(msgspec.Struct, omit_defaults=True):
    sensors: tuple[PlantSensor, ...]
    seed: int
    series: list[str]
    owners: tuple[Owner, ...] = ()
    faults: tuple[Fault, ...] = ()
    simulator: str | None = None
    states: tuple[str, ...] = ()
    dt: float | None = None


def _present(**values: Any) -> dict[str, Any]:
    return {name: value for name, value in values.items() if value is not None}


def pack_node(spec: NodeSpec) -> Parts:
    model, basis = spec.model, spec.model.basis
    scripts: dict[str, bytes] = {}
    faults = tuple(_renamed(fault, "attack", partial(copied_into, scripts)) for fault in spec.faults)
    law = spec.law and _renamed(spec.law, "controller", partial(copied_into, scripts))
    fields = _NodeFields(model.settings, spec.in_neighbours, spec.out_neighbours, faults, law=law)
    arrays = _present(
        T=basis.T, T_inv=basis.T_inv, M=basis.M, balance=basis.balance, worst_source=model.worst_source
    )
    arrays |= _present(Q=model.Q, G=model.G, C=spec.C, R=spec.R, gain=spec.gain)
    arrays |= _present(offset=spec.offset, D=spec.D, range=spec.range, source_bias=model.source_bias)
    arrays |= _present(sheet=spec.sheet and spec.sheet.to_array())
    if fusion := model.fusion:
        fields.relay = fusion.layout
        arrays |= fusion.to_arrays()
    series = _present(inputs=spec.recorded_input if model.settings.owners else model.inputs)
    return Parts(msgspec.to_builtins(fields), arrays, series, scripts)


def _renamed(holder: _Holder, key: str, rename: Callable[[str, str], str]) -> _Holder:
    """With another name for the user's file that `key` names, if it names one."""
    name = getattr(holder, key)
    return msgspec.structs.replace(holder, **{key: rename(name, key)}) if name else holder


def _within(bundle: Bundle) -> Callable[[str, str], str]:
    return lambda name, _: str(bundle.folder / name)


def unpack_node(bundle: Bundle) -> NodeSpec:
    arrays = bundle.arrays
    try:
        fields = msgspec.convert(bundle.manifest.spec, _NodeFields)
        basis = ModalBasis(arrays["T"], arrays["T_inv"], arrays["M"], arrays["balance"], fields.settings.modes)
        inputs = bundle.series["inputs"] if "G" in arrays and not fields.settings.owners else None
        fusion = None
        if fields.relay:
            fusion = FusionSpec.from_arrays(fields.relay, arrays)
        model = SharedModel(
            fields.settings,
            basis,
            _worst_source(arrays),
            arrays.get("Q"),
            arrays.get("G"),
            inputs,
            fusion,
            arrays.get("source_bias"),
        )
        if model.fingerprint != bundle.fingerprint:
            raise ValueError("its model does not match its fingerprint")
    except (KeyError, ValueError, msgspec.ValidationError) as error:
        raise damaged(bundle.folder, error) from None
    return NodeSpec(
        name=bundle.name,
        model=model,
        in_neighbours=fields.in_neighbours,
        out_neighbours=fields.out_neighbours,
        C=arrays.get("C"),
        R=arrays.get("R"),
        gain=arrays.get("gain"),
        faults=tuple(_renamed(fault, "attack", _within(bundle)) for fault in fields.faults),
        law=fields.law and _renamed(fields.law, "controller", _within(bundle)),
        recorded_input=bundle.series.get("inputs") if fields.law else None,
        offset=arrays.get("offset"),
        D=arrays.get("D"),
        range=arrays.get("range"),
        sheet=DataSheet.from_array(arrays["sheet"]) if "sheet" in arrays else None,
    )


def _worst_source(arrays: Mapping[str, Floats]) -> Floats | None:
    """A bundle of version 1 has only the standard deviations, and zeros if there is no noise."""
    if "noise_floor" not in arrays:
        return arrays.get("worst_source")
    return np.diag(arrays["noise_floor"] ** 2) if arrays["noise_floor"].any() or "Q" in arrays else None


def pack_plant(spec: PlantSpec) -> Parts:
    series = _present(inputs=spec.inputs, recording=spec.recording)
    scripts: dict[str, bytes] = {}
    fields = _PlantFields(
        spec.sensors, spec.seed, list(series), spec.owners, spec.faults, spec.simulator, spec.states, spec.dt
    )
    return Parts(
        msgspec.to_builtins(_renamed(fields, "simulator", partial(copied_into, scripts))),
        _present(A=spec.A, x0=spec.x0, C=spec.C, R_root=spec.R_root, Q_root=spec.Q_root, B=spec.B)
        | _present(offset=spec.offset, D=spec.D, sheet=spec.sheet and spec.sheet.to_array()),
        series,
        scripts,
    )


def unpack_plant(bundle: Bundle) -> PlantSpec:
    arrays = bundle.arrays
    try:
        fields = msgspec.convert(bundle.manifest.spec, _PlantFields)
        series = {name: bundle.series[name] for name in fields.series}
        return PlantSpec(
            A=arrays["A"],
            x0=arrays["x0"],
            sensors=fields.sensors,
            C=arrays["C"],
            R_root=arrays.get("R_root"),
            seed=fields.seed,
            owners=fields.owners,
            faults=fields.faults,
            simulator=_renamed(fields, "simulator", _within(bundle)).simulator,
            states=fields.states,
            dt=fields.dt,
            Q_root=arrays.get("Q_root"),
            B=arrays.get("B"),
            inputs=series.get("inputs"),
            recording=series.get("recording"),
            offset=arrays.get("offset"),
            D=arrays.get("D"),
            sheet=DataSheet.from_array(arrays["sheet"]) if "sheet" in arrays else None,
        )
    except (KeyError, msgspec.ValidationError) as error:
        raise damaged(bundle.folder, error) from None
