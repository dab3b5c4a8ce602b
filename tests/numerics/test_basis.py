import numpy as np
import pytest
import scipy.io
import scipy.linalg
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from byzobs.numerics.decompose import modal_basis
from byzobs.numerics.observability import observability
from tests.plants import hidden_jordan_plant, jordan_block, random_basis
from tests.support import shared

EIGENVALUES = [1.0, -1.01, 1.2, 0.5, 0.0, 0.6 + 0.82j, 1.02j, -0.3 + 0.4j]
seeds = st.integers(0, 2**32)


def assert_block_diagonalises(A, basis):
    off_block = basis.mode_of_component[:, None] != basis.mode_of_component
    assert not basis.M[off_block].any()
    scaled = basis.balance / basis.balance[:, None]
    np.testing.assert_allclose(basis.T @ basis.M @ basis.T_inv * scaled, A * scaled, atol=1e-9)


@given(seeds, st.integers(1, 12), st.floats(0.1, 1))
def test_any_matrix_is_block_diagonalised(seed, size, density):
    rng = np.random.default_rng(seed)
    A = rng.normal(size=(size, size)) * (rng.random((size, size)) < density)
    assert_block_diagonalises(A, modal_basis(A))


@given(seeds)
def test_bad_scaling_is_undone(seed):
    rng = np.random.default_rng(seed)
    units = 10.0 ** rng.uniform(-8, 8, 6)
    A = rng.normal(size=(6, 6)) * units[:, None] / units
    basis = modal_basis(A)
    assert_block_diagonalises(A, basis)
    assert basis.condition() < 1e4


@settings(max_examples=60)
@given(seeds, st.lists(st.sampled_from(EIGENVALUES), min_size=1, max_size=4, unique=True))
def test_each_hidden_jordan_structure_is_one_mode_with_its_own_source(seed, eigenvalues):
    A, outputs = hidden_jordan_plant(np.random.default_rng(seed), eigenvalues)
    assume(A.any())  # no basis hides that the states of a zero matrix are decoupled, and so separate modes
    basis = modal_basis(A)
    assert_block_diagonalises(A, basis)
    assert len(basis.modes) == len(eigenvalues)
    for eigenvalue, C in zip(eigenvalues, outputs, strict=True):
        [mode] = [basis.modes[index] for index in np.flatnonzero(observability(basis, C).source)]
        assert complex(mode.real, mode.imag) == pytest.approx(eigenvalue, abs=1e-4)
        assert mode.unstable == (abs(eigenvalue) >= 1)
        if len(C) > 1:  # one output cannot see two Jordan blocks of one eigenvalue
            assert not observability(basis, C[:1]).source.any()


@pytest.mark.parametrize("repeats", [17, 20, 45])
def test_a_much_repeated_eigenvalue_does_not_swallow_its_neighbour(repeats):
    T = random_basis(np.random.default_rng(0), 2 * repeats)
    basis = modal_basis(T @ np.diag([1.0, 0.9] * repeats) @ np.linalg.inv(T))
    assert [mode.size for mode in basis.modes] == [repeats, repeats]


def test_decoupled_axes_are_separate_modes_unless_a_sensor_mixes_them():
    basis = modal_basis(scipy.linalg.block_diag(jordan_block(1, 2), jordan_block(1, 2)))
    assert observability(basis, np.array([[1.0, 0, 0, 0]])).source.tolist() == [True, False]
    assert observability(basis, np.array([[1.0, 0, 1, 0]])).source.tolist() == [False, False]
    assert observability(basis, np.array([[1.0, 0, 1, 0], [0, 0, 1, 0]])).source.tolist() == [True, True]
    assert observability(basis, np.array([[0, 1.0, 0, 0]])).source.tolist() == [False, False]


@pytest.mark.parametrize(("dt", "gain"), [(1e-6, 1.0), (1.0, 1e-12), (1.0, 1e12)])
def test_sample_time_and_units_do_not_hide_a_mode(dt, gain):
    basis = modal_basis(np.eye(3) + dt * np.eye(3, k=1))
    assert observability(basis, np.array([[gain, 0, 0]])).source.all()


def test_the_building_is_observable_although_its_observability_matrix_says_not():
    data = scipy.io.loadmat(shared("data/plants/building.mat"))
    A, C = scipy.linalg.expm(data["A"].toarray() * 0.05), data["C"].astype(float)
    assert (
        np.linalg.matrix_rank(np.vstack([C @ np.linalg.matrix_power(data["A"].toarray(), k) for k in range(48)]))
        < 48
    )
    assert observability(modal_basis(A), C).source.all()
