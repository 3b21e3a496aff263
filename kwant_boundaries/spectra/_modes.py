"""The approximate boundary modes of a sample of whole unit cells."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from .._checks import as_k, as_params, check_limit, suggests_keywords
from .._numerics import clusters, typical
from .._types import Momentum, Params
from ..exact import ExactState
from ..lattices import Model, Shape, as_shape, bulk_of, check_model
from ..systems import System
from ._location import DEGENERATE
from ._solver import MAX_ORBITALS, Solver, as_limit
from ._spectrum import Spectrum
from ._trials import SHARE, Trials


@suggests_keywords
def boundary_modes(
    model: Model,
    shape: Shape,
    *,
    k: Momentum | None = None,
    params: Params | None = None,
    max_orbitals: int | None = MAX_ORBITALS,
) -> BoundaryModes:
    """Predict the boundary modes of whole unit cells, and compare with the spectrum.

    Parameters
    ----------
    model, shape
        The sample is ``model.build(shape, termination="cell")``.
    k
        The momentum along the periodic directions.
    params
        Overrides ``model.params``.
    max_orbitals
        As in `spectrum`.

    Notes
    -----
    Whole cells leave *dangling* sites, which touch one motif only and spoil the
    interference. A state that is exact without them remains a good approximation
    if it decays towards all of them. Each sublattice is tried as the motif, since
    the far side of the sample ends on B. The SSH chain so has one mode on A and one
    on B for ``|r| < 1``, and none otherwise.

    Only modes of the model's full codimension count. The sample may have others,
    which do not come from interference; ``spectrum.location`` shows them.
    """
    check_model(model)
    momentum = as_k(k, model.periodic)
    bulk_of(model, params)  # Report bad parameters as `Model.solve` does.
    cells = math.prod(as_shape(shape, model.codim, model.outline))
    if model.outline != "box":
        cells //= math.factorial(model.codim)
    check_limit(
        "shape",
        cells * sum(family.norbs for family in model.families.values()),
        as_limit(max_orbitals),
        "orbitals",
        "All of them are diagonalized: use a smaller shape, or raise max_orbitals.",
        bytes_each=32,
        power=2,
    )
    sample = model.build(shape, termination="cell")
    system = System(sample, {**model.params, **as_params(params)})
    solver, h = Solver(system, None, None, True, max_orbitals), system.hamiltonian()

    trials = Trials(system)(h, momentum)
    states = [state for state, _ in trials]

    spectrum = Spectrum(*solver(h, momentum, vectors=True), system.layout)
    fidelity, levels = _compare(states, spectrum, typical(h.at(momentum)))
    families = tuple(name for _, name in trials)
    return BoundaryModes(states, families, fidelity, levels, spectrum)


@dataclass(frozen=True, eq=False)
class BoundaryModes:
    """Predicted boundary modes, and the numerical levels that go with them.

    Attributes
    ----------
    states
        The approximate modes, sorted by energy. Their ``residual`` is that in the
        whole sample, and falls exponentially with its size.
    families
        The name of the sublattice that each one lives on.
    fidelity
        The weight of each in ``levels``. It tends to 1 for a well-separated mode,
        and is small for one that has dissolved in a band.
    levels
        The indices in ``spectrum`` of the levels that have over a quarter of their
        weight in the modes. A mode that mixes with another state is in two levels.
    spectrum
        The whole numerical spectrum, with vectors and locations.
    """

    states: list[ExactState]
    families: tuple[str, ...]
    fidelity: np.ndarray
    levels: np.ndarray
    spectrum: Spectrum

    @property
    def expected(self) -> int:
        """The number of predicted modes."""
        return len(self.states)

    @property
    def found(self) -> int:
        """The number of modes that have most of their weight in ``levels``."""
        return int(np.sum(self.fidelity > 0.5))

    @property
    def energies(self) -> np.ndarray:
        """The numerical energies of ``levels``."""
        return self.spectrum.energies[self.levels]

    def __repr__(self) -> str:
        text = f"<BoundaryModes: {self.expected} expected"
        if self.states:
            text += (
                f" (on {', '.join(self.families)}), {self.found} found in "
                f"{len(self.levels)} level(s), lowest fidelity "
                f"{self.fidelity.min():.10f}"
            )
        return text + ">"


def _compare(
    states: list[ExactState], spectrum: Spectrum, unit: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return each state's weight in the levels that carry the states, and those."""
    fidelity, found = np.zeros(len(states)), []
    if states:
        overlaps = np.conj([state.vector for state in states]) @ spectrum.vectors
        for level in clusters(spectrum.energies, DEGENERATE * unit):
            # The basis of a degenerate level is arbitrary: take the one that fits best.
            modes, sizes, _ = np.linalg.svd(overlaps[:, level], full_matrices=False)
            count = np.sum(sizes**2 > SHARE)
            fidelity += np.abs(modes[:, :count]) ** 2 @ sizes[:count] ** 2
            closest = np.argsort(-np.linalg.norm(overlaps[:, level], axis=0))
            found += level[closest[:count]].tolist()
    return fidelity, np.array(sorted(found), int)
