"""Approximate boundary modes of whole unit cells."""

import kwant
import numpy as np
import plain
import pytest

import kwant_boundaries as kb

models = kb.models


@pytest.mark.parametrize("unit", [1, 1.6e-19])
@pytest.mark.parametrize("r", [0, 0.5, -0.8, 1, 1.3, 1e3])
def test_ssh_has_two_modes_or_none(r, unit):
    result = kb.boundary_modes(models.ssh(t2=unit), 30, params={"t1": r * unit})
    count = 2 * (abs(r) < 1)
    assert result.expected == result.found == count
    assert np.sum(result.spectrum.location == "end") == count
    assert sorted(result.families) == ["A", "B"][:count]
    assert (result.fidelity > 1 - 1e-5).all()
    # The well-known splitting of the two end modes.
    splitting = (1 - r**2) * abs(r) ** 30
    assert np.abs(result.energies) / unit == pytest.approx([splitting] * count, 1e-3)


@pytest.mark.parametrize("make", [models.lieb, models.breathing_kagome])
def test_one_corner_survives_in_two_dimensions(make):
    result = kb.boundary_modes(make(t1=0.3), (8, 8))
    assert result.families == ("A",) and result.states[0].boundary == ("first",) * 2
    assert result.fidelity[0] > 0.999 and result.states[0].residual < 2 * 0.3**8
    assert kb.boundary_modes(make(t1=2), (8, 8)).expected == 0


@pytest.mark.parametrize("ky, count", [(0.3, 2), (2.5, 0)])
def test_fermi_arcs_on_both_surfaces(ky, count):
    result = kb.boundary_modes(models.weyl_semimetal(), 25, k=(0.2, ky))
    assert result.expected == result.found == count
    assert result.energies == pytest.approx([-np.sin(0.2), np.sin(0.2)][:count])


def test_ribbon():
    model = models.kagome_chern()
    result = kb.boundary_modes(model, 25, k=2)
    decaying = [s.energy for s in model.solve(2) if s.boundary == ("first",)]
    assert result.energies == pytest.approx(decaying) and len(decaying) == 1


@pytest.mark.parametrize(
    "model, shape, k, levels",
    [
        (models.breathing_kagome(t1=0.25), (7, 7), None, 2),
        (models.breathing_kagome(t1=0.7), (7, 7), None, 1),
        (models.lieb(), (7, 7), None, 2),
        (models.kagome_chern(), 25, np.pi, 1),
    ],
)
def test_other_levels_at_the_same_energy_do_not_count(model, shape, k, levels):
    result = kb.boundary_modes(model, shape, k=k)
    assert result.expected == result.found == 1 and len(result.levels) == levels
    energies, vectors = result.spectrum.energies, result.spectrum.vectors
    inside = np.abs(energies[:, None] - result.energies).min(axis=1) < 1e-12
    weight = np.linalg.norm(result.states[0].vector.conj() @ vectors[:, inside]) ** 2
    assert result.fidelity == pytest.approx([weight])


def test_bad_input():
    model = models.ssh()
    with pytest.raises(TypeError, match="Expected a Model"):
        kb.boundary_modes(model.build(3), 3)
    with pytest.raises(ValueError, match="a diamond or a simplex"):
        kb.boundary_modes(models.breathing_kagome(), 5, outline="hexagon")
    with pytest.raises(ValueError, match="no parameter 't'"):
        kb.boundary_modes(model, 3, params={"t": 1})


def test_a_huge_shape_is_refused_before_it_is_built():
    with pytest.raises(ValueError, match="shape asks for 2,430,000 orbitals"):
        kb.boundary_modes(kb.models.breathing_kagome(), (900, 900))


def bilayer_graphene(bias):
    basis = [(0, 0, 0), (0.5, 12**-0.5, 0), (0.5, 12**-0.5, 1), (1, 3**-0.5, 1)]
    lattice = kwant.lattice.general([(1, 0, 0), (0.5, 0.75**0.5, 0)], basis, norbs=1)
    a1, b1, a2, b2 = lattice.sublattices
    syst = kwant.Builder(kwant.TranslationalSymmetry(*lattice.prim_vecs[::-1]))
    for a, b, onsite in (a1, b1, bias / 2), (a2, b2, -bias / 2):
        syst[[a(0, 0), b(0, 0)]] = onsite
        for step in (0, 0), (1, 0), (0, 1):
            syst[kwant.HoppingKind(step, a, b)] = -1
    syst[b1(0, 0), a2(0, 0)] = -0.2
    return kb.Model(syst, codim=1)


@pytest.mark.parametrize("bias", [0, 0.1])
def test_bilayer_graphene_has_four_modes_of_which_two_have_a_closed_form(bias):
    model = bilayer_graphene(bias)
    modes = kb.boundary_modes(model, 20, k=2.8)
    assert modes.expected == modes.found == modes.ok.sum() == 4 and modes.is_complete
    assert modes.closed_form.sum() == 2
    assert sorted(modes.sides) == [("first",)] * 2 + [("last",)] * 2
    levels = np.linalg.eigvalsh(plain.matrix(model.build(20), 2.8))
    predicted = [state.energy for state in modes.states]
    assert predicted == pytest.approx(levels[np.abs(levels) < 0.2], abs=1e-7)


def test_what_the_ansatz_leaves_out_is_told():
    model = models.kagome_chern()
    modes = kb.boundary_modes(model, 25, k=np.pi)
    on_edges = modes.spectrum.energies[modes.spectrum.location == "edge"]
    assert np.sort([*modes.energies, *modes.other_energies]) == pytest.approx(on_edges)
    assert "2 more without a closed form" in repr(modes) and not modes.is_complete
    assert kb.boundary_modes(models.ssh(), 12).is_complete
    assert "closed forms only" in repr(kb.boundary_modes(models.bbh(), (3, 3)))


def chain(onsite, hoppings):
    """Return a model without A sites, from its blocks to the next cells."""
    lat = kwant.lattice.chain(norbs=len(onsite))
    bulk = kwant.Builder(kwant.TranslationalSymmetry([1]))
    bulk[lat(0)] = onsite
    for distance, block in enumerate(hoppings, 1):
        bulk[lat(0), lat(distance)] = block
    return kb.Model(bulk, codim=1)


@pytest.mark.parametrize("r", [0.3, 0.99, 0.999999])
def test_the_tail_is_all_that_lies_beyond_the_sample(r):
    exact = r**20 / np.sqrt(1 - r**40)
    for model in chain([[0, r], [r, 0]], [[[0, 0], [1, 0]]]), models.ssh(t1=r):
        assert kb.boundary_modes(model, 20).tail == pytest.approx([exact] * 2, 1e-6)


def test_the_tail_of_a_corner_state():
    modes = kb.boundary_modes(models.bbh(gamma=0.97), (4, 6))
    within = (1 - 0.97**8) * (1 - 0.97**12)
    assert modes.tail == pytest.approx([np.sqrt(1 / within - 1)] * 4)
    # A triangle holds the n + 1 cells with the weight r^2n, for each n below its size.
    modes = kb.boundary_modes(models.breathing_kagome(t1=0.9), 5, outline="simplex")
    within = sum((n + 1) * 0.81**n for n in range(5)) * (1 - 0.81) ** 2
    assert modes.tail == pytest.approx([np.sqrt(1 / within - 1)] * 3)


def test_the_tails_of_random_chains_are_those_in_a_long_sample():
    rng, tails = np.random.default_rng(0), []
    for _ in range(6):
        onsite, hopping = rng.normal(size=(2, 3, 3)) + 1j * rng.normal(size=(2, 3, 3))
        model = chain(onsite + onsite.conj().T, [hopping])
        modes = kb.boundary_modes(model, 2)
        for state, tail in zip(model.boundary_states(), modes.tail, strict=True):
            weights = (abs(state.amplitudes(5000)) ** 2).sum(axis=1)
            weights = weights if state.boundary == ("first",) else weights[::-1]
            assert tail**2 == pytest.approx(weights[2:].sum() / weights[:2].sum(), 1e-5)
            tails.append(tail)
    assert max(tails) > 1
