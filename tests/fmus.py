"""Builds a small FMU with gcc: two tanks in a row, with a pump into the first and a square-root outflow."""

import shutil
import subprocess
import zipfile
from functools import cache
from pathlib import Path
from tempfile import NamedTemporaryFile

import pytest

fmpy = pytest.importorskip("fmpy")

# The value references are 0 and 1 for the levels, 2 for the pump, and 3 for both levels as an array.
_SOURCE = r"""
#include <math.h>
#include <stdbool.h>
#include <stdlib.h>
typedef struct { double v[3], time; void (*log)(void *, int, const char *, const char *); } Tanks;

static void *create(void *log) {
    Tanks *t = calloc(1, sizeof *t);
    t->v[0] = t->v[1] = 0.25;
    t->log = log;
    return t;
}
static int get(Tanks *t, const unsigned *r, size_t n, double *out) {
    for (size_t i = 0; i < n; i++) out[i] = t->v[*r == 3 ? i : *r];
    return 0;
}
static int set(Tanks *t, const unsigned *r, size_t n, const double *in) {
    for (size_t i = 0; i < n; i++) t->v[*r == 3 ? i : *r] = in[i];
    return 0;
}
static int step(Tanks *t, double time, double dt) {
    if (fabs(time - t->time) > 1e-9) return 3;
    if (t->v[2] > 50) {
        if (t->log) t->log(0, 3, "error", "the pump burst");
        return 3;
    }
    double upper = 2 * (sqrt(fmax(1 + t->v[0], 0)) - 1), lower = 2 * (sqrt(fmax(1 + t->v[1], 0)) - 1);
    t->v[0] += dt * (t->v[2] - upper);
    t->v[1] += dt * (upper - lower);
    t->time += dt;
    return 0;
}

void *fmi2Instantiate(void) { return create(0); }
void fmi2FreeInstance(Tanks *t) { free(t); }
int fmi2GetReal(Tanks *t, unsigned *r, size_t n, double *out) { return get(t, r, n, out); }
int fmi2SetReal(Tanks *t, unsigned *r, size_t n, double *in) { return set(t, r, n, in); }
int fmi2DoStep(Tanks *t, double time, double dt) { return step(t, time, dt); }

void *fmi3InstantiateCoSimulation(char *name, char *token, char *resources, bool visible, bool logging,
        bool events, bool early, unsigned *required, size_t count, void *environment, void *log) {
    return create(log);
}
void fmi3FreeInstance(Tanks *t) { free(t); }
int fmi3GetFloat64(Tanks *t, unsigned *r, size_t m, double *out, size_t n) { return get(t, r, n, out); }
int fmi3SetFloat64(Tanks *t, unsigned *r, size_t m, double *in, size_t n) { return set(t, r, n, in); }
int fmi3DoStep(Tanks *t, double time, double dt, bool final, bool *event, bool *end) {
    *end = t->v[2] < -50;
    return step(t, time, dt);
}
"""

# name, value reference, causality, initial
VARIABLES = (("upper", 0, "output", "exact"), ("lower", 1, "output", "exact"), ("pump", 2, "input", "exact"))

SCENARIO = """
f = 1

[plant]
dt = 0.1
A = [[0.9, 0], [0.1, 0.9]]
B = [[0.1], [0]]
Q = 1e-4
x0 = [0.5, -0.25]
states = ["upper", "lower"]
safe = { upper = [-1, 1] }
simulator = "tanks.fmu"

[network]
edges = "complete"
nodes = ["controller"]

[[sensor]]
nodes = [1, 2, 3, 4]
measures = ["upper", "lower"]
R = 1e-4

[[input]]
node = "controller"
lqr = { Q = 1, R = 1 }
range = [-2, 2]

[run]
steps = 60
tolerance = 0.1
"""


@cache
def _binary():
    if not shutil.which("gcc"):
        pytest.skip("gcc is needed to build an FMU")
    from fmpy.fmi2 import FMU2Slave
    from fmpy.fmi3 import FMU3Slave

    # FMPy wants every function of the standard. Those that the tanks do not need report success.
    names = {name for kind in (FMU2Slave, FMU3Slave) for name in dir(kind) if name.startswith(("fmi2", "fmi3"))}
    stubs = "".join(f"int {name}(void) {{ return 0; }}\n" for name in names if f"{name}(" not in _SOURCE)
    with NamedTemporaryFile() as library:
        command = ["gcc", "-shared", "-fPIC", "-x", "c", "-", "-o", library.name, "-lm"]
        subprocess.run(command, input=_SOURCE + stubs, text=True, check=True)
        return Path(library.name).read_bytes()


def _variable(version, name, reference, causality, initial):
    keys = f'name="{name}" valueReference="{reference}" causality="{causality}" initial="{initial}"'
    if version == 2:
        return f"<ScalarVariable {keys}><Real/></ScalarVariable>"
    dimension = '<Dimension start="2"/>' if reference == 3 else ""
    return f"<Float64 {keys}>{dimension}</Float64>"


def write_fmu(folder, version=2, variables=VARIABLES, kind="CoSimulation", platform=None, binary=None):
    """Write tanks.fmu and a scenario for it. Returns the scenario's path."""
    description = (
        f'<fmiModelDescription fmiVersion="{version}.0" modelName="tanks" guid="1" instantiationToken="1">'
        f'<{kind} modelIdentifier="tanks"/>'
        f"<ModelVariables>{''.join(_variable(version, *each) for each in variables)}</ModelVariables>"
        "<ModelStructure/></fmiModelDescription>"
    )
    platform = platform or (fmpy.platform if version == 2 else fmpy.platform_tuple)
    with zipfile.ZipFile(folder / "tanks.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", description)
        archive.writestr(f"binaries/{platform}/tanks{fmpy.sharedLibraryExtension}", binary or _binary())
    (folder / "tanks.toml").write_text(SCENARIO)
    return folder / "tanks.toml"
