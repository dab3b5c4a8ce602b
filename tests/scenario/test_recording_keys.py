"""Any value under [recording] is read or refused by name, and the reference page lists every key."""

import re

from hypothesis import given, settings
from hypothesis import strategies as st

from byzobs import InputError, make_scenario
from byzobs.faults import FAULT_KINDS
from byzobs.scenario.load import ESTIMATOR_KEYS, RUN_KEYS
from byzobs.scenario.tables import fault, network, plant, recording, sensor
from tests.support import ROOT

values = st.recursive(
    st.booleans()
    | st.integers(-3, 10**30)
    | st.floats()
    | st.text("a1%[*;. :/\0", max_size=4)
    | st.sampled_from(["time", "a", 1, 2, "%H", "excel"]),
    lambda inner: st.lists(inner, max_size=2) | st.dictionaries(st.sampled_from(["x1", "a"]), inner, max_size=1),
    max_leaves=3,
)


@settings(max_examples=200, deadline=None)
@given(st.sampled_from([key for key in recording.KEYS if key != "files"]), values)
def test_any_value_at_any_key_is_read_or_refused(tmp_path_factory, key, value):
    path = tmp_path_factory.getbasetemp() / "keys.csv"
    path.write_text("time,a\n0,1\n1,2\n")
    try:
        scenario = make_scenario(1, "complete", {"a": 1}, f=0, recording={"files": path, key: value})
    except InputError as error:
        assert str(error).startswith("scenario: [recording]: ")
    else:
        assert scenario.plant.recording.rows > 0


def test_the_reference_names_every_key_and_every_kind_of_fault():
    named = set(re.findall(r"`(\w+)[` ]", (ROOT / "docs" / "scenario.md").read_text()))
    keys = [key for table in (plant, recording, network, sensor, fault) for key in table.KEYS]
    assert {*keys, *ESTIMATOR_KEYS, *RUN_KEYS, *FAULT_KINDS} <= named
