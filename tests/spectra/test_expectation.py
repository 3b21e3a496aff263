"""``bands(..., operator=)``, against plain Kwant and the slopes of levels."""

import kwant
import numpy as np
import plain
import pytest
from numpy.testing import assert_allclose

import kwant_boundaries as kb

SX, SZ = np.array([[0, 1], [1, 0]]), np.diag([1, -1])


def hermitian(rng, size):
    matrix = plain.random_matrix(rng, size, size)
    return matrix + matrix.conj().T


def two_copies(rng, copies=2):
    """Return copies of a Chern insulator with no symmetry, in a random basis."""
    blocks = {
        step: np.kron(np.eye(copies), block + 0.1 * plain.random_matrix(rng, 2, 2))
        for step, block in plain.qwz().items()
    }
    basis = plain.random_unitary(rng, 2 * copies)
    spin = basis @ np.kron(np.diag([1, -1][:copies]), np.eye(2)) @ basis.conj().T
    return kb.Model(plain.template(blocks, basis), codim=1), spin


@pytest.mark.parametrize("copies", [1, 2])
@pytest.mark.parametrize("more", [{}, {"locate": True}, {"near": 0, "count": 3}])
def test_the_values_are_the_slopes_of_the_levels(copies, more):
    rng = np.random.default_rng(copies)
    ribbon, operator = two_copies(rng, copies)[0].build(40), hermitian(rng, 2 * copies)
    found = kb.bands(ribbon, ("k", [0.4]), operator=operator, vectors=True, **more)
    h, whole = plain.matrix(ribbon, 0.4), np.kron(np.eye(40), operator)
    energies = np.linalg.eigvalsh(h)
    slopes = (np.linalg.eigvalsh(h + 1e-8 * whole) - energies) / 1e-8
    close = np.abs(found.energies.T - energies) < 1e-10
    close &= np.abs(found.expectation.T - slopes) < 1e-4
    assert close.any(axis=1).all()
    [vectors] = found.vectors
    assert_allclose(h @ vectors, vectors * found.energies, atol=1e-10)
    values = np.diag(vectors.conj().T @ whole @ vectors)
    assert_allclose(values, found.expectation[0], atol=1e-10)


def test_each_edge_keeps_both_spins_where_all_four_states_meet():
    blocks = {step: np.kron(np.eye(2), x) for step, x in plain.qwz().items()}
    model = kb.Model(plain.template(blocks), codim=1)
    spin, over = np.kron(SX, np.eye(2)), ("k", [0.0])
    found = kb.bands(model.build(30), over, operator=spin, near=0, count=4, locate=True)
    edges = kb.bands(model, over, operator=spin)
    for result, sides in (found, found.side), (edges, edges.boundary):
        for side in "first", "last":
            assert_allclose(result.expectation[sides[..., 0] == side], [-1, 1])


@pytest.mark.parametrize("copies", [1, 2])
def test_a_model_agrees_with_a_wide_ribbon(copies):
    rng = np.random.default_rng(3)
    model, over = two_copies(rng, copies)[0], ("k", [0.5, 3.0])
    operator = hermitian(rng, 2 * copies)
    edges = kb.bands(model, over, operator=operator, window=(-0.7, 0.7))
    ribbon = kb.bands(model.build(40), over, operator=operator)
    inside = np.abs(ribbon.energies[0]) < 0.7
    assert inside.sum() == 2 * copies and np.isnan(edges.expectation[1]).all()
    assert_allclose(edges.expectation[0], ribbon.expectation[0, inside], atol=1e-9)


def test_a_function_sees_each_boundary_in_the_cell_zero():
    model, over = kb.models.kagome_chern(), ("k", [1.3])
    edges = kb.bands(model, over, operator=lambda site: site.tag[0])
    ribbon = kb.bands(
        model.build(60), over, params=model.params, operator=lambda site: site.tag[0]
    )
    nearest = np.abs(ribbon.energies.T - edges.energies).argmin(axis=0)
    origin = 59 * (edges.boundary[0, :, 0] == "last")
    assert origin.any() and not origin.all()
    assert_allclose(edges.expectation[0] + origin, ribbon.expectation[0, nearest])


def test_the_weight_on_a_corner_and_a_slow_tail():
    over = "t1", [0.5, 0.99]
    ends = kb.bands(kb.models.ssh(), over, operator=lambda s, t1: t1 * (s.tag[0] == 0))
    assert_allclose(ends.expectation[:, 0], [t * (1 - t**2) for t in over[1]])
    corners = kb.bands(
        kb.models.bbh(), ("gamma", [0.3]), operator=lambda site: not any(site.tag),
        window=(-0.1, 0.1),
    )  # fmt: skip
    assert_allclose(corners.expectation, [[(1 - 0.3**2) ** 2] * 4])


def test_a_tail_that_is_cut_off_is_reported(monkeypatch):
    monkeypatch.setattr("kwant_boundaries.spectra._expectation._MAX_ON_GRID", 100)
    with pytest.warns(kb.IncompleteWarning, match="part of its tail"):
        kb.bands(kb.models.ssh(), ("t1", [0.99]), operator=lambda site: site.tag[0])


def test_a_region_and_a_swept_parameter_in_a_builder():
    lat, chain = kwant.lattice.chain(norbs=1), kwant.Builder()
    chain[map(lat, range(6))] = lambda site, field: field * site.tag[0]
    chain[lat.neighbors()] = -1
    found = kb.bands(
        chain, ("field", [0.5, 2]), operator=lambda site, field: site.pos[0] < field
    )
    for field, values in zip([0.5, 2], found.expectation, strict=True):
        vectors = np.linalg.eigh(plain.matrix(chain, params={"field": field}))[1]
        assert_allclose(values, (np.arange(6) < field) @ np.abs(vectors) ** 2)


@pytest.mark.parametrize("shape", [None, 6])
def test_checkpoints_files_and_labels(shape, tmp_path):
    model = kb.models.qwz()
    syst = model if shape is None else model.build(shape)

    def run(operator, **more):
        over = "k", [0.3, 3.0]
        return kb.bands(syst, over, params=model.params, operator=operator, **more)

    found, file = run(SZ + SX), tmp_path / "bands.ckpt"
    for _ in range(2):
        assert_allclose(run(SZ + SX, checkpoint=file).expectation, found.expectation)
    for other in None, SZ:
        with pytest.raises(ValueError, match="operator"):
            run(other, checkpoint=file)
    kb.save(found, tmp_path / "bands.npz")
    assert_allclose(kb.load(tmp_path / "bands.npz").expectation, found.expectation)
    labelled = found.to_xarray()
    assert labelled.expectation.dims == labelled.energies.dims
    assert run(None).expectation is None and "expectation" not in run(None).to_xarray()
    with pytest.raises(ValueError, match="must be Hermitian"):
        run(SZ @ SX)
    with pytest.raises(ValueError, match="operator must be a matrix"):
        run(np.eye(5))
    with pytest.raises(TypeError, match="not its Density"):
        run(kwant.operator.Density(model.build(6).finalized(), SZ))


def test_loss_has_no_single_expectation_value():
    chain = kwant.Builder()
    chain[kwant.lattice.chain(norbs=1)(0)] = lambda site, loss: -1j * loss
    with pytest.raises(ValueError, match="left and right vectors"):
        kb.bands(chain, ("loss", [1]), operator=1, check_hermiticity=False)
