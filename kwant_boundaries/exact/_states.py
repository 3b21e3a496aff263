"""The exact states of a given system: `exact_states` and its result.

An exact state vanishes on all B sites. It is an eigenvector ``φ`` of the A motif,
repeated with a ratio ``r`` for each open direction::

    ψ(m) = r_1^m_1 r_2^m_2 ... φ

The hoppings from the two motifs beside each B site then cancel. ``|r| < 1`` puts the
state on the first boundary and ``|r| > 1`` on the last. The search itself is in
`_search`, and works on any sample, with defects and of any outline.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from .._checks import NotSolvableError, as_k, suggests_keywords
from .._types import Energy, KwantSystem, Momentum, Params, Sites
from .._warnings import IncompleteWarning, warn
from ..lattices import boundary_of, decay_length, format_r
from ..results import Result, Table, recorded
from ..systems import Hamiltonian, Layout, System
from ._diagnosis import explain
from ._motifs import groupings
from ._search import search


@suggests_keywords
def exact_states(
    syst: KwantSystem,
    *,
    k: Momentum | None = None,
    params: Params | None = None,
    A: Sites | None = None,
    check_hermiticity: bool = True,
) -> list[ExactState]:
    """Find the states that destructive interference confines to the A sites.

    Parameters
    ----------
    syst : kwant.Builder or finalized system
        A builder or a finalized system, finite or periodic. Leads are ignored.
    k : float or sequence of float, optional
        The momentum along each of the system's periods.
    params : dict, optional
        The values of the system's parameters.
    A : families, names, sites or callable, optional
        The families of the A motifs, or a predicate on sites. It is needed only
        for families that no `Model` made.
    check_hermiticity : bool
        False allows on-site blocks that are not Hermitian, as in Kwant. The energies
        are then complex, and the states are right eigenvectors.

    Returns
    -------
    states : list of ExactState
        Sorted by energy: one for each eigenvector of the motif, and each separate
        group of motifs, that meets the interference conditions. Further states
        of a degenerate level that vanish on B come with ``r=None``. The list prints
        as a table.

    Raises
    ------
    NotSolvableError
        If there is no such state. Its ``diagnosis`` is that of `diagnose`.

    Warns
    -----
    RuntimeWarning
        If the sample is too large to be sure that no state is missing.

    Notes
    -----
    The sample is never diagonalized. Each B site between two motifs fixes the
    ratio of their amplitudes, and the state is the product of these ratios, so
    time and memory are linear in the number of sites. Only B sites that touch
    three or more motifs, and levels in which a count shows room for more states,
    call for a dense null space.

    An ``A`` that covers a whole extended sample is an error. Where A and B share a
    family, ``r`` and ``center`` count motifs rather than tags. At a momentum where
    bands of the motif touch, the states are the limits of those bands. The level may
    then be a flat band too, whose size is `Overlay.degeneracy`.

    Examples
    --------
    >>> kagome = kb.models.breathing_kagome(t1=0.5)
    >>> [state] = kb.exact_states(kagome.build((6, 6)), params=kagome.params)
    >>> state.energy, state.boundary
    (0.0, ('first', 'first'))
    """
    system = System(syst, params, check_hermiticity=check_hermiticity)
    momentum = as_k(k, system.periodic)
    return Table(
        Finder(system, A).states(system.hamiltonian(), momentum, required=True)
    )


@dataclass(frozen=True, eq=False)
class ExactState(Result):
    """An eigenstate with no weight on B.

    Attributes
    ----------
    energy : float or complex
        Its energy, which is complex with ``check_hermiticity=False``.
    r : tuple of complex, or None
        The ratio between neighbouring motifs, per open direction, or None if the
        amplitudes are not geometric. An entry is NaN if nothing in the sample
        determines it, as along a direction with one cell.
    vector : numpy.ndarray
        The normalized wave function, in the order of Kwant's orbitals.
    residual : float
        The norm of ``(H - energy) @ vector``.
    center : tuple of float
        The mean cell index, per open direction.
    layout : Layout
        The sites that ``vector`` refers to.
    params : dict
        The parameters that the state was computed with.

    Examples
    --------
    >>> ssh = kb.models.ssh(t1=0.5)
    >>> [state] = kb.exact_states(ssh.build(20), params=ssh.params)
    >>> round(state.r[0].real, 6), round(state.localization_length[0], 3)
    (-0.5, 1.443)
    """

    energy: Energy
    r: tuple[complex, ...] | None
    vector: np.ndarray
    residual: float
    center: tuple[float, ...]
    layout: Layout = field(repr=False)

    @property
    def boundary(self) -> tuple[str, ...] | None:
        """``"first"``, ``"last"`` or ``"extended"`` per entry of ``r``.

        An entry is ``"any"`` where ``r`` is NaN.
        """
        return None if self.r is None else tuple(map(boundary_of, self.r))

    @property
    def localization_length(self) -> tuple[float, ...] | None:
        """``1 / |ln |r||`` per entry of ``r``, in cells."""
        return None if self.r is None else tuple(map(decay_length, self.r))

    def table_row(self) -> dict[str, str]:
        """Return the texts that a printed list shows for this state, by heading."""
        lengths = (f"{length:.4g}" for length in self.localization_length or ())
        return {
            "energy": f"{self.energy + 0:.6g}",
            "r": format_r(self.r),
            "boundary": ", ".join(self.boundary or ()),
            "localization_length": ", ".join(lengths),
            "center": ", ".join(f"{x:.4g}" for x in np.round(self.center, 3) + 0.0),
            "residual": f"{self.residual:.1e}",
        }

    def __repr__(self) -> str:
        text = f"energy={self.energy:.6g}, r={format_r(self.r)}"
        if self.localization_length is not None:
            lengths = tuple(float(f"{x:.4g}") for x in self.localization_length)
            text += f", boundary={self.boundary}, localization_length={lengths}"
        center = tuple(round(x, 3) for x in self.center)
        return f"ExactState({text}, center={center}, residual={self.residual:.1e})"


class Finder:
    """Finds the exact states of one system, at any parameters and momenta.

    The motifs are grouped once. The states record the system's own ``params``.
    """

    def __init__(self, system: System, A: Sites | None) -> None:
        self.layout, self.params = system.layout, recorded(system.params)
        self.energy_type = float if system.check_hermiticity else complex
        self.groupings = groupings(system, A)

    def states(
        self, hamiltonian: Hamiltonian, k: np.ndarray, *, required: bool = False
    ) -> list[ExactState]:
        """Return the states; ``required`` makes it an error that there is none."""
        searches = search(self.groupings, hamiltonian, k)
        if required and not searches[0].states:
            diagnosis = explain(searches)
            raise NotSolvableError(str(diagnosis) + self._hint(), diagnosis)
        if doubtful := searches[0].skipped + searches[0].undecided:
            others = " and others" if len(set(doubtful)) > 1 else ""
            warn(
                f"Exact states may be missing at the energy {doubtful[0]:.6g}{others}. "
                "Such states would not follow from the ratios between motifs, and the "
                "sample is too large to find them otherwise. Use a smaller one, or "
                "kb.spectrum(syst, near=energy, vectors=True).",
                IncompleteWarning,
            )
        states = searches[0].states
        states = [
            each._replace(energy=self.energy_type(each.energy)) for each in states
        ]
        return [ExactState(*each, self.layout, params=self.params) for each in states]

    def _hint(self) -> str:
        """Point out a system that is periodic along too many or too few directions."""
        motifs = self.groupings[0]
        system = motifs.system
        family = system.sites[int(motifs.of_site.argmax())].family
        wanted = family.lattice_dim - getattr(family, "codim", family.lattice_dim)
        if system.periodic == family.lattice_dim:
            return (
                "\nThe system is periodic in every direction, so it has no boundary. "
                "Cut a sample from it, as model.build(shape) does."
            )
        if system.periodic < wanted:
            return (
                "\nThe system is finite along a direction that its model keeps "
                "periodic. Pass model.build(shape) and k, or call kb.channels on a "
                "device."
            )
        return ""
