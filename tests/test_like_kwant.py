"""However a builder is written and handled, the package reads what Kwant reads.

Each example makes one device twice. The *plain* one holds arrays and sees only our
edits. The other holds the same numbers in any form that Kwant allows, and goes through
Kwant's own operations between the edits.
"""

import copy
import functools
from collections.abc import Hashable
from fractions import Fraction

import cloudpickle
import kwant
import numpy as np
import pytest
import tinyarray as ta
from hypothesis import Phase, given, settings
from hypothesis import strategies as st

import kwant_boundaries as kb

LENGTH = 4
PARAMS = {"one": 1, "W": 0.7, "W_hop": 0.4, "seed": 3, "V_gate": 0.3, "B": 0.03}


class LookAlike:
    """A callable with attributes that the package's own values might have."""

    def __init__(self, matrix):
        self.uniform, self.func, self.arity, self.names = True, None, 7, ("x",)
        self.in_lead, self.in_bulk, self.matrix = print, print, matrix


class Onsite(LookAlike):
    def __call__(self, site):
        return self.matrix


class Hopping(LookAlike):
    def __call__(self, to, start):
        return self.matrix


def number(matrix, _):
    if matrix.size > 1:
        return ta.array(matrix)
    value = matrix.item()
    return value if value.imag else Fraction(value.real)


def with_parameter(matrix, onsite):
    if onsite:
        return lambda site, one: one * matrix
    return lambda to, start, one: one * matrix


def partial(matrix, onsite):
    if onsite:
        return functools.partial(lambda value, site: value, matrix)
    return functools.partial(lambda value, to, start: value, matrix)


FORMS = {
    "array": lambda matrix, _: matrix,
    "list": lambda matrix, _: matrix.tolist(),
    "tinyarray": lambda matrix, _: ta.array(matrix),
    "number": number,
    "parameter": with_parameter,
    "partial": partial,
    "object": lambda matrix, onsite: (Onsite if onsite else Hopping)(matrix),
}
LATTICES = {
    "square": lambda norbs: kwant.lattice.square(norbs=norbs),
    "honeycomb": lambda norbs: kwant.lattice.honeycomb(norbs=norbs),
    "oblique": lambda norbs: kwant.lattice.general([(1, 0), (0.3, 2)], norbs=norbs),
}


def make_wire(recipe, forms):
    """Return a ribbon with seeded values. Each site gets a family made anew."""
    lattice, orbitals, norbs, width, reach, period, seed = recipe
    rng, forms = np.random.default_rng(seed), iter(forms * 100)
    real = rng.random() < 0.5

    def value(onsite, size=1.0):
        matrix = rng.normal(size=(orbitals, orbitals, 2)) @ [
            size,
            size * 1j * (not real),
        ]
        matrix = (matrix + matrix.conj().T) / 4 if onsite else matrix
        return FORMS[next(forms)](matrix, onsite)

    def sites(x):
        families = LATTICES[lattice](orbitals if norbs else None).sublattices
        return [family(x, y) for y in range(width) for family in families]

    wire = kwant.Builder(kwant.TranslationalSymmetry((period(1), period(0))))
    for family in dict.fromkeys(site.family for site in sites(0)):
        wire.symmetry.add_site_family(family, other_vectors=[(0, 1)])
    for site in sites(0):
        wire[site] = value(True)
    for pair in zip(sites(0), sites(0)[1:], strict=False):
        wire[pair] = value(False)
    for step in range(1, reach + 1):
        for pair in zip(sites(0), sites(step), strict=True):
            wire[pair] = value(False, 1 / step**2)
    return wire


def renamed(builder, params):
    """Rename some parameters, and rename them back."""
    names = {name: f"new_{name}" for name in params[:3]}
    back = {new: name for name, new in names.items()}
    terms = [*builder.site_value_pairs(), *builder.hopping_value_pairs()]
    if not all(isinstance(value, Hashable) for _, value in terms):
        return builder  # Kwant cannot substitute beside lists and NumPy arrays.
    return builder.substituted(**names).substituted(**back)


def updated(builder, _):
    result = kwant.Builder(builder.symmetry)
    result.update(builder)
    return result


def filled(builder, _):
    if not builder.symmetry.num_directions:
        return builder
    result = kwant.Builder(builder.symmetry)
    result.fill(builder, lambda site: True, next(iter(builder.sites())))
    return result


KWANTS = {
    "substituted": renamed,
    "update": updated,
    "fill": filled,
    "reversed": lambda b, _: (
        b.reversed().reversed() if b.symmetry.num_directions else b
    ),
    "copy": lambda builder, _: copy.copy(builder),
    "deepcopy": lambda builder, _: copy.deepcopy(builder),
    "pickle": lambda builder, _: cloudpickle.loads(cloudpickle.dumps(builder)),
}
OURS = {
    "disorder": kb.add_disorder,
    "hopping disorder": kb.devices.add_hopping_disorder,
    "gate": lambda b: kb.devices.add_gate(b, on=lambda site: site.tag[1] == 0),
    "field": kb.devices.add_magnetic_field,
}


def handle(builder, steps, order, kwants=True):
    for step in steps:
        if step == "attach":
            builder = kb.attach_leads(builder, LENGTH)
        elif step in OURS:
            OURS[step](builder)
        elif kwants and not (step == "substituted" and builder.leads):
            builder = KWANTS[step](builder, order)
    return builder


def matrices(device):
    syst = device.finalized()
    yield syst.hamiltonian_submatrix(params=PARAMS)
    for lead in syst.leads:
        yield lead.cell_hamiltonian(params=PARAMS)
        yield lead.inter_cell_hopping(params=PARAMS)


def assert_same_matrices(first, second):
    for a, b in zip(first, second, strict=True):
        np.testing.assert_allclose(a, b, rtol=0, atol=1e-13)


recipes = st.tuples(
    st.sampled_from(list(LATTICES)),
    st.integers(1, 2),
    st.booleans(),
    st.integers(1, 3),
    st.integers(1, 2),
    st.sampled_from([int, float]),
    st.integers(0, 10**6),
)
forms = st.lists(st.sampled_from(list(FORMS)), min_size=1, max_size=4)
steps = st.lists(st.sampled_from([*KWANTS, *OURS]), max_size=5)
orders = st.permutations(list(PARAMS))
seeded = settings(
    max_examples=30,
    derandomize=True,
    deadline=None,
    database=None,
    phases=[Phase.generate],
)

pytestmark = pytest.mark.filterwarnings(
    "ignore:Not specfying norbs", "ignore:Parameters .* are not used"
)


@seeded
@given(recipes, forms, steps, steps, orders, st.booleans())
def test_devices(recipe, forms, before, after, order, finalize):
    steps = [*before, "attach", *after]
    device = handle(make_wire(recipe, forms), steps, order)
    plain = handle(make_wire(recipe, ["array"]), steps, order, kwants=False)
    assert_same_matrices(matrices(device), matrices(plain))
    only_field = [step for step in steps if step in ("attach", "field")]
    clean = handle(make_wire(recipe, ["array"]), only_field, order)
    assert_same_matrices(list(matrices(device))[1:], list(matrices(clean))[1:])

    syst = plain.finalized()
    device = device.finalized() if finalize else device
    np.testing.assert_allclose(
        kb.spectrum(device, params=PARAMS).energies,
        np.linalg.eigvalsh(syst.hamiltonian_submatrix(params=PARAMS)),
        atol=1e-11,
    )

    # An energy within a band, so that something flows.
    energy = kwant.physics.Bands(syst.leads[0], params=PARAMS)(1.1)[0]
    expected = kwant.smatrix(syst, energy, params=PARAMS)
    conductance = pytest.approx(expected.transmission(1, 0), abs=1e-8)
    assert kb.conductance(device, energy, params=PARAMS) == conductance

    channels = kb.channels(device, energy, params=PARAMS)
    assert len(channels) == expected.num_propagating(0) > 0
    assert sum(channel.transmission for channel in channels) == conductance
    wire = handle(make_wire(recipe, ["array"]), ["field"] * ("field" in steps), order)
    for channel in channels:
        below, at, above = (
            kb.spectrum(wire, k=channel.k + dk, params=PARAMS).energies
            for dk in (-1e-6, 0, 1e-6)
        )
        band = np.abs(at - energy).argmin()
        assert at[band] == pytest.approx(energy, abs=1e-8)
        assert (above - below)[band] / 2e-6 == pytest.approx(channel.velocity, abs=1e-6)

    waves = kwant.wave_function(syst, energy, params=PARAMS)(0)
    density = (np.abs(waves) ** 2).sum(axis=0).reshape(-1, recipe[1]).sum(axis=1)
    state = kb.transport.scattering_state(device, energy, params=PARAMS)
    np.testing.assert_allclose(state.density, density, rtol=1e-6, atol=1e-12)


@seeded
@given(recipes, forms, steps, orders, st.floats(-3, 3))
def test_wires_and_their_wrapped_forms(recipe, forms, steps, order, k):
    wire = handle(make_wire(recipe, forms), steps, order)
    plain = handle(make_wire(recipe, ["array"]), steps, order, kwants=False)
    params = PARAMS | {"k_x": k}
    wrapped = kwant.wraparound.wraparound(plain).finalized()
    expected = np.linalg.eigvalsh(wrapped.hamiltonian_submatrix(params=params))
    found = kb.spectrum(wire, k=k, params=PARAMS).energies
    np.testing.assert_allclose(found, expected, atol=1e-11)

    if "list" not in forms:  # Kwant's wraparound cannot multiply a list by a phase.
        wrapped = kwant.wraparound.wraparound(wire)
        found = kb.spectrum(wrapped, params=params).energies
        np.testing.assert_allclose(found, expected, atol=1e-11)
