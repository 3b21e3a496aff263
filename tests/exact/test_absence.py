"""The proof that there is no exact state, against the search at each momentum."""

import numpy as np
import pytest

import kwant_boundaries as kb
from kwant_boundaries.exact import Finder, has_no_state
from kwant_boundaries.systems import System

# At π the two sites of a motif lose their bond, and each can hold a state.
MOMENTA = [0.7, -2.3, 0, np.pi, np.pi - 1e-9]
MODELS = kb.models.kagome_chern(), kb.models.kagome_kane_mele(V=0, V1=0, t2=0)


def proved(syst, params):
    """Mark the momenta that need no search, and check that it finds nothing there."""
    system = System(syst, params)
    finder, h = Finder(system, None), system.hamiltonian()
    momenta = np.c_[MOMENTA]
    is_empty = has_no_state(finder.groupings[0], h, momenta)
    assert not any(finder.states(h, k) for k in momenta[is_empty])
    return is_empty


def spoilt(model, rng, count, strength, shape=5):
    """Shift some A sites, or with the ``strength`` None delete them."""
    ribbon = model.build(shape)
    sites = [site for site in sorted(ribbon.sites()) if site.family in model.A]
    for i in rng.choice(len(sites), count, replace=False):
        if strength is None:
            del ribbon[sites[i]]
        else:
            ribbon[sites[i]] = strength * rng.normal() * np.eye(sites[i].family.norbs)
    return ribbon


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("count", [1, 3, 10])
def test_disorder_on_A_needs_no_search(model, count):
    ribbon = spoilt(model, np.random.default_rng(count), count, 0.5)
    assert proved(ribbon, model.params)[:2].all()


@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("strength", [0, 1e-15, 1e-7, 1e15, None])
def test_no_state_is_lost(model, strength):
    proved(spoilt(model, np.random.default_rng(0), 2, strength), model.params)


def test_bands_keep_the_states_that_disorder_spares():
    model = MODELS[1]
    ribbon = model.build(5)
    ribbon[model.A[0](2, 0)] = np.diag([0.3, 0])  # The other spin feels nothing.
    for syst, counts in (
        (ribbon, [2, 2]),
        (spoilt(model, np.random.default_rng(0), 1, 1), [0, 0]),
    ):
        bands = kb.bands(syst, ("k", MOMENTA), params=model.params)
        found = np.isfinite(bands.exact).sum(axis=1)
        assert found[:2].tolist() == counts and found[3]
