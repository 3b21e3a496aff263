"""The boundary modes of a sample of whole unit cells, against its eigenstates.

In such a sample, the states of the half-infinite lattice are no longer exact. Those of
opposite sides tunnel into each other, and form even and odd levels. So a mode is not
compared with one level, but with all levels that have a good overlap with the modes:

- Its *fidelity* is its weight in those levels.
- Its *energy error* is the norm of ``H - E`` on that part of it.

Cutting off the state's tail explains an error of about the hopping times the tail. A
larger one means that the prediction is wrong.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from .._checks import (
    NotSolvableError,
    as_k,
    as_params,
    check_choice,
    check_limit,
    listing,
    suggests_keywords,
)
from .._numerics import (
    Neighbourhood,
    TooManyLevels,
    clusters,
    median_strongest_hopping,
)
from .._tolerances import DEGENERATE, SAME_LEVEL
from .._types import Momentum, Params
from ..exact import ExactState
from ..lattices import (
    BoundaryState,
    Model,
    Shape,
    as_shape,
    boundaries_of,
    bulk_of,
    check_model,
)
from ..results import (
    MAX_ROWS,
    Columns,
    Labelled,
    Labels,
    Result,
    format_energies,
    recorded,
    table,
)
from ..systems import Hamiltonian, System
from ._ansatz import MIN_OVERLAP
from ._closed_form import Predictor
from ._location import Locator, Sides
from ._spectrum import (
    MAX_ORBITALS,
    Levels,
    Solver,
    Spectrum,
    as_limit,
    matrix_at,
    max_vectors,
)

# Half-infinite states are compared with the whole spectrum up to this many orbitals.
_WHOLE_SPECTRUM = 1500
# The sparse solver takes this many times the orbitals that the dense one may.
_SPARSE_OVER_DENSE = 40
# A verdict needs a sample that cuts off less than this of a mode's norm.
_LONGEST_TAIL = 0.1
# A mode with less than this weight in its levels is mixed with other states.
_LEAST_FIDELITY = 0.99


@suggests_keywords
def boundary_modes(
    model: Model,
    shape: Shape,
    *,
    k: Momentum | None = None,
    params: Params | None = None,
    outline: str | None = None,
    max_orbitals: int | None = MAX_ORBITALS,
) -> BoundaryModes:
    """Predict the boundary modes of whole unit cells, and find them in the spectrum.

    Parameters
    ----------
    model, shape, outline
        The sample is ``model.build(shape, termination="cell", outline=outline)``. The
        outline is ``"box"``, ``"diamond"`` or ``"simplex"``, by default the model's.
    k : float or sequence of floats, optional
        The momentum along the periodic directions.
    params : dict, optional
        Overrides ``model.params``.
    max_orbitals : int or None
        Larger samples are not diagonalized fully, and those of over 40 times as many
        orbitals are refused. None lifts both limits.

    Returns
    -------
    modes : BoundaryModes
        The predicted modes, their numerical levels, and a verdict on each.

    Raises
    ------
    NotSolvableError
        With several open directions, if a model without A sites, or any simplex, has
        no product form. `Model.boundary_states` needs none.

    Notes
    -----
    Without A sites, the modes are states of the half-infinite lattice, cut off where
    the sample ends. With one open direction, they are all of `Model.boundary_states`,
    with or without a closed form. With several, they are the closed forms of
    `Model.solve`. A simplex has those of each of its corners, with A sites too. Above
    1,500 orbitals, the modes are compared with the levels near them only.

    With A sites, whole cells leave *dangling* sites, which touch one motif only. A
    state that is exact without them remains a good approximation if it decays towards
    all of them. Each sublattice is tried as the motif, since the far side of the sample
    ends on B. The SSH chain so has one mode on A and one on B for ``|r| < 1``. With
    one open direction, ``other_energies`` lists the states that this leaves out.

    So the kagome, pyrochlore and Lieb lattices have one mode on the first corner, if
    every ``|r| < 1``. It may mix with states on the dangling edges, and then lies in
    two levels. Diamond-shaped stacks have none, since each tip has a dangling site.

    Whenever states may be missing, ``is_complete`` is False, and printing says so.

    Examples
    --------
    >>> modes = kb.boundary_modes(kb.models.ssh(t1=0.5), 10)
    >>> modes.expected, modes.found, modes.families
    (2, 2, ('A', 'B'))
    >>> modes.energies.round(6).tolist()
    [-0.000732, 0.000732]
    """
    check_model(model)
    momentum, bulk = as_k(k, model.periodic), bulk_of(model, params)
    outline = model.outline if outline is None else outline
    if callable(outline) or (isinstance(outline, str) and outline == "hexagon"):
        raise ValueError(
            "Modes are predicted for a box, a diamond or a simplex. For others, "
            "use model.boundary_states, or kb.spectrum(sample, locate=True)."
        )
    check_choice("outline", outline, ("box", "diamond", "simplex"))
    sizes, limit = as_shape(shape, model.codim, outline), as_limit(max_orbitals)
    cells = math.prod(sizes)
    if outline != "box":  # The other two fill 1 / d! of a box in d dimensions.
        cells //= math.factorial(model.codim)
    check_limit(
        "shape",
        cells * bulk.hamiltonian.size,
        _SPARSE_OVER_DENSE * limit,
        "orbitals",
        "Use a smaller shape, or raise max_orbitals.",
        bytes_each=1e4,
    )
    sample = model.build(sizes, termination="cell", outline=outline)
    system = System(sample, {**model.params, **as_params(params)})
    h, predictor = system.hamiltonian(), Predictor(model, bulk, system, sizes, outline)

    others = _without_closed_form(model, params, momentum)
    try:
        predictions = predictor(bulk, h, momentum)
    except NotSolvableError:
        if others is None:
            raise
        predictions = []
    predictions = predictor.completed(predictions, others or [], h, momentum)
    other_energies = []
    if predictor.ansatz:
        other_energies = [p.state.energy for p in predictions if not p.has_closed_form]
        predictions = [p for p in predictions if p.has_closed_form]
    states, used = [each.state for each in predictions], recorded(system.params)

    if system.size <= (limit if predictor.ansatz else min(limit, _WHOLE_SPECTRUM)):
        found = Solver(system, None, None, True, max_orbitals)(
            h, momentum, vectors=True
        )
    else:
        found = _levels_near(states, system, h, momentum, limit)
    fixed = momentum if model.periodic else None
    spectrum = Spectrum(**found._asdict(), layout=system.layout, k=fixed, params=used)
    unit = median_strongest_hopping(matrix_at(h, momentum))
    overlapping = _overlapping_levels(states, spectrum, unit)

    # The cut loses no more of H ψ than the hoppings bring in from the tail.
    blocks = bulk.blocks(momentum)
    hopping = sum(np.linalg.norm(b, 2) for step, b in blocks.items() if any(step))
    tails = np.array([each.tail for each in predictions])
    rounding = SAME_LEVEL * (unit + np.abs([state.energy for state in states]))
    return BoundaryModes(
        states=states,
        families=tuple(each.family for each in predictions),
        fidelity=np.linalg.norm(overlapping.projections, axis=1) ** 2,
        levels=overlapping.levels,
        spectrum=spectrum,
        sides=tuple(each.side for each in predictions),
        energy_error=overlapping.energy_error,
        tolerance=(hopping or unit) * tails + rounding,
        tail=tails,
        projections=overlapping.projections,
        half_infinite=not predictor.ansatz,
        closed_form=np.array([each.has_closed_form for each in predictions], bool),
        is_complete=others is not None and not other_energies,
        other_energies=np.array(other_energies),
        params=used,
    )


def _empty() -> np.ndarray:
    return np.zeros(0)


@dataclass(frozen=True, eq=False, repr=False)
class BoundaryModes(Result, Labelled):
    """Predicted boundary modes, and the numerical levels that go with them.

    `boundary_modes` returns it. Printing it shows a table of the modes.

    Attributes
    ----------
    states : list of ExactState
        The approximate modes, sorted by energy. Their ``residual`` is that in the
        whole sample, and falls exponentially with its size. Without a closed form,
        their ``r`` is None.
    families : tuple of str
        The name of the sublattice that each one lives on, or several joined by "+".
    fidelity : numpy.ndarray
        The weight of each in ``levels``. It tends to 1 for a well-separated mode,
        and is small for one that has dissolved in a band.
    levels : numpy.ndarray
        The indices in ``spectrum`` of the levels that have over a quarter of their
        weight in the modes. A mode that mixes with another state is in two levels.
    spectrum : Spectrum
        The numerical spectrum, with vectors and locations. In a large sample it has
        only the levels near the modes.
    sides : tuple of tuples of str
        The end, edge, hinge or corner of each mode, such as ``("first", "last")``.
    energy_error : numpy.ndarray
        The distance of each mode from the energies of ``levels``: the root of the sum
        of squares, weighted with its share in each.
    tolerance : numpy.ndarray
        The residual and the energy error that cutting off the ``tail`` can cause.
    tail : numpy.ndarray
        The norm of each half-infinite state beyond the sample, per norm within. It is
        of the order ``|root|**size``.
    projections : numpy.ndarray
        Each mode projected onto ``levels``: its numerical counterpart, as a row.
    half_infinite : bool
        Whether the closed forms are states of the half-infinite lattice on any
        orbitals, rather than on the sublattices of a sample with A sites.
    closed_form : numpy.ndarray
        Whether each mode has a closed form.
    is_complete : bool
        Whether the modes include all states in the gaps. If not, they are only those
        in closed form, and `Model.boundary_states` finds the others.
    other_energies : numpy.ndarray
        With A sites and one open direction, the energies of the states in the gaps that
        have no closed form, and so are not among the modes.
    params : dict
        The parameters of the model.

    Examples
    --------
    >>> print(kb.boundary_modes(kb.models.qwz(), 12, k=0.3))
    <BoundaryModes: 2 expected..., 2 found in 2 level(s), ...; ok: 2>
       energy    side   closed form  fidelity      verdict
    0  -0.29552  last   yes          1.0000000000  ok
    1  0.29552   first  yes          1.0000000000  ok
    """

    states: list[ExactState]
    families: tuple[str, ...]
    fidelity: np.ndarray
    levels: np.ndarray
    spectrum: Spectrum
    sides: tuple[tuple[str, ...], ...] = ()
    energy_error: np.ndarray = field(default_factory=_empty)
    tolerance: np.ndarray = field(default_factory=_empty)
    tail: np.ndarray = field(default_factory=_empty)
    projections: np.ndarray = field(default_factory=_empty)
    half_infinite: bool = False
    closed_form: np.ndarray = field(default_factory=_empty)
    is_complete: bool = False
    other_energies: np.ndarray = field(default_factory=_empty)

    @property
    def expected(self) -> int:
        """The number of predicted modes."""
        return len(self.states)

    @property
    def found(self) -> int:
        """The number of modes that are mostly in ``levels``, and at their energy."""
        close = self.energy_error <= self.tolerance if len(self.tolerance) else True
        return int(np.sum((self.fidelity > 0.5) & close))

    @property
    def verdicts(self) -> tuple[str, ...]:
        """For each mode ``"ok"``, or why the sample does not confirm it.

        It is ``"wrong"`` if its residual or energy error exceeds the tolerance. Else
        it is ``"sample too small"`` with a tail over 0.1, and ``"mixed with other
        states"`` with a fidelity below 0.99.
        """
        if len(self.tolerance) != len(self.states):
            raise ValueError(
                "This result is from a release that recorded no tolerances, so it has "
                "no verdicts. Compute it again with kb.boundary_modes."
            )
        residuals = [state.residual for state in self.states]
        faults = {
            "wrong": np.maximum(residuals, self.energy_error) > self.tolerance,
            "sample too small": self.tail > _LONGEST_TAIL,
            "mixed with other states": self.fidelity < _LEAST_FIDELITY,
        }
        return tuple(np.select(list(faults.values()), list(faults), "ok").tolist())

    @property
    def ok(self) -> np.ndarray:
        """For each mode, whether the sample confirms it."""
        return np.array([verdict == "ok" for verdict in self.verdicts], bool)

    @property
    def energies(self) -> np.ndarray:
        """The numerical energies of ``levels``."""
        return self.spectrum.energies[self.levels]

    def _labels(self) -> Labels:
        names = "fidelity", "energy_error", "tolerance", "tail", "closed_form", "ok"
        data = {name: (("state",), getattr(self, name)) for name in names}
        predicted = [state.energy for state in self.states]
        return Labels({"predicted": (("state",), predicted), **data})

    def __setstate__(self, state: dict[str, Any]) -> None:
        # The releases that did not record this found modes in closed form only.
        closed_form = np.ones(len(state["states"]), bool)
        super().__setstate__({"closed_form": closed_form} | state)

    def __repr__(self) -> str:
        text = f"<BoundaryModes: {self.expected} expected"
        if self.states:
            if all(self.families):
                text += f" (on {', '.join(self.families)})"
            text += (
                f", {self.found} found in {len(self.levels)} level(s), lowest "
                f"fidelity {self.fidelity.min():.10f}"
            )
        for verdict in dict.fromkeys(self.verdicts if len(self.tolerance) else ()):
            text += f"; {verdict}: {self.verdicts.count(verdict)}"
        if len(self.other_energies):
            text += f"; {len(self.other_energies)} more without a closed form"
        elif not self.is_complete:
            text += "; closed forms only"
        return text + ">"

    def __str__(self) -> str:
        lines = [repr(self)]
        if len(self.tolerance):
            energies = np.array([state.energy for state in self.states])
            columns: Columns = {
                "energy": format_energies(energies, self.spectrum.energies),
                "side": [listing(side) for side in self.sides],
                "closed form": np.where(self.closed_form, "yes", "no"),
                "fidelity": [f"{fidelity:.10f}" for fidelity in self.fidelity],
                "verdict": self.verdicts,
            }
            lines.append(table(columns, range(MAX_ROWS)))
            if self.expected > MAX_ROWS:
                lines.append(f"and {self.expected - MAX_ROWS} more")
        if len(self.other_energies):
            others = format_energies(self.other_energies, self.spectrum.energies)
            lines.append(f"Without a closed form, there are also: {listing(others)}.")
        elif not self.is_complete:
            lines.append(
                "model.boundary_states also finds those without a closed form."
            )
        return "\n".join(lines)


def _without_closed_form(
    model: Model, params: Params | None, k: np.ndarray
) -> list[BoundaryState] | None:
    """Return the other states in the gaps, or None unless it is sure to be all.

    With several open directions the search would take seconds, so it is left out.
    """
    if model.codim > 1:
        return None
    try:
        boundaries = boundaries_of(model, params, "cell", "box")
    except ValueError:  # The search refuses hard walls, which a closed form allows.
        return None
    found = boundaries.search(k, (-math.inf, math.inf))
    if found.doubts:
        return None
    return [state for state in found.states if state.solution is None]


class _Overlapping(NamedTuple):
    """Levels, each mode's part in them, and the norm of ``H - energy`` on that part."""

    levels: np.ndarray
    projections: np.ndarray
    energy_error: np.ndarray


def _overlapping_levels(
    states: list[ExactState], spectrum: Spectrum, unit: float
) -> _Overlapping:
    """Find the levels that have over `MIN_OVERLAP` of their weight in the modes."""
    vectors = np.asarray(spectrum.vectors)
    modes = np.reshape([state.vector for state in states], (-1, len(vectors)))
    overlaps, chosen = modes.conj() @ vectors, []
    for level in clusters(spectrum.energies, DEGENERATE * unit) if states else ():
        # The basis of a degenerate level is arbitrary. The singular vectors of the
        # overlaps are the basis that fits the modes best.
        left, sizes, right = np.linalg.svd(overlaps[:, level], full_matrices=False)
        count = np.sum(sizes**2 > MIN_OVERLAP)
        closest = np.argsort(-np.linalg.norm(overlaps[:, level], axis=0))
        chosen += level[closest[:count]].tolist()
        overlaps[:, level] = left[:, :count] * sizes[:count] @ right[:count]
    distances = np.subtract.outer([s.energy for s in states], spectrum.energies) / unit
    return _Overlapping(
        np.array(sorted(chosen), int),
        overlaps.conj() @ vectors.T,
        unit * np.linalg.norm(overlaps * distances, axis=1),
    )


def _levels_near(
    states: list[ExactState],
    system: System,
    h: Hamiltonian,
    k: np.ndarray,
    limit: float,
) -> Levels:
    """Find whole levels around the modes, until no other could overlap with them."""
    matrix = matrix_at(h, k)
    unit, most = median_strongest_hopping(matrix), max_vectors(system.size, limit)
    energies, vectors = np.zeros(0), np.zeros((system.size, 0), complex)

    def is_covered(state: ExactState) -> bool:
        # What all modes have left outside is then less than one level needs.
        weight = np.linalg.norm(state.vector.conj() @ vectors) ** 2
        return bool(weight > max(_LEAST_FIDELITY, 1 - MIN_OVERLAP / len(states)))

    for state in itertools.filterfalse(is_covered, states):
        search = Neighbourhood(matrix, state.energy, most)
        for count in 1, 2, 4, 8, 16, 32:
            try:
                values, space = search.whole_levels(min(count, system.size))
            except TooManyLevels:
                raise ValueError(
                    f"The levels near the energy {state.energy:.6g} have more than "
                    f"{most:,.0f} states. Use a smaller shape, or raise max_orbitals."
                ) from None
            is_new = np.linalg.norm(vectors.conj().T @ space, axis=0) ** 2 < 0.5
            energies = np.r_[energies, values[is_new]]
            vectors = np.c_[vectors, space[:, is_new]]
            if is_covered(state):
                break
    order = np.argsort(energies)
    energies, vectors = energies[order], vectors[:, order]
    if not states:
        return Levels(energies, vectors, np.zeros(0, str), None)
    locator = Locator(system)
    location = locator.locate(h, k, energies, vectors, unit)
    side = Sides(system, locator.names)(energies, vectors, location, unit)
    return Levels(energies, vectors, location, side)
