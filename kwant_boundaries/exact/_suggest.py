"""Find the ways in which a periodic lattice has exact boundary states.

Each subset of the cell's sites is tried as the A motif. The bonds alone then tell where
the lattice could be cut, by two sets of lattice steps:

- The *inner* steps lead from a motif to itself, through hoppings within A. They must
  stay periodic, or the motifs would touch.
- The *links* lead from one A neighbour of a B site to another. Each must be periodic,
  or cross exactly one open direction, by one cell.

Only a choice that passes this test on integers becomes a `Model`, and is solved. After
that, models without A sites are tried, whose motif is a combination of orbitals.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from functools import partial
from typing import NamedTuple

import kwant
import numpy as np
from scipy import linalg

from .._checks import NotSolvableError, as_params, check_limit, suggests_keywords
from .._numerics import unique_rows
from .._types import Params
from ..lattices import Model, bulk_of, neighbouring_motifs, solve, with_periods
from ..systems import Graph, System, parameters_of, periods_of, read_graph

# The most sites in a cell, and the most periods. The time is exponential in both.
_MAX_CELL, _MAX_PERIODS = 10, 6
# Without A: the hoppings tried as lattice vectors, and further sets of parameters.
_MAX_DIRECTIONS, _DRAWS = 9, 5
# The momenta along each of 0, 1, 2 or more periodic directions.
_MOMENTA_PER_AXIS = 1, 24, 8, 2

#: A lattice vector, in units of the template's periods.
Step = tuple[int, ...]


@suggests_keywords
def suggest(
    template: kwant.Builder,
    *,
    params: Params | None = None,
    check_hermiticity: bool = True,
) -> list[Model]:
    """List the choices of open directions, and of A, that make a lattice solvable.

    Parameters
    ----------
    template : kwant.Builder
        A builder with one period for each direction of the lattice.
    params : dict, optional
        Values of its parameters. Those left out count as arbitrary: a choice is
        listed if it works for random values of them.
    check_hermiticity : bool
        As in `Model`, to which it is passed on.

    Returns
    -------
    models : list of Model
        One for each choice, the highest codimension and the smallest motif first.
        Models without A sites come last. The list is empty if none works.

    Notes
    -----
    The lattice vectors tried are the periods, and sums and differences of them
    where those make each B site lie between motifs along one axis. A choice needs
    a link along every open direction, and an exact state at a generic momentum.

    For each codimension that no choice of A serves, models without A are tried, with
    boundaries along the periods and along the shortest hoppings. These need a product
    form at a generic momentum, and a state that decays somewhere on a grid of momenta.
    The grid has 24 points for one periodic direction, 8 × 8 for two, and only 0 and π
    along each of more. Parameters that are left out get six random sets of values.

    Examples
    --------
    Each of the three sublattices of the kagome lattice can carry a corner state:

    >>> kagome = kwant.lattice.kagome(norbs=1)
    >>> bulk = kwant.Builder(kwant.TranslationalSymmetry(*kagome.prim_vecs))
    >>> bulk[(family(0, 0) for family in kagome.sublattices)] = 0
    >>> bulk[kagome.neighbors()] = -1
    >>> sum(model.codim == 2 for model in kb.suggest(bulk))
    3
    """
    if not isinstance(template, kwant.Builder) or not template.symmetry.num_directions:
        raise ValueError(
            "suggest needs a kwant.Builder with a TranslationalSymmetry. For a finite "
            "sample, call kb.diagnose(syst, A=...)."
        )
    graph = read_graph(template)
    size = len(graph.sites)
    if size > _MAX_CELL:
        raise ValueError(
            f"The unit cell has {size} sites, and suggest tries all subsets of at most "
            f"{_MAX_CELL}. Use the primitive cell, or make the model with "
            "kb.Model(template, codim=...), with or without A."
        )
    check_limit(
        "template",
        template.symmetry.num_directions,
        _MAX_PERIODS,
        "periods",
        "The choices of open directions grow exponentially with their number. Make "
        "yours with kb.Model(template, A=..., codim=...).",
        seconds_each=1e-5,
        power=9,
    )
    rng, given = np.random.default_rng(0), dict(as_params(params))
    trial = {name: rng.uniform(0.5, 1.5) for name in parameters_of(graph)} | given
    # Report a fault of the template or of params now, and not for each choice.
    System(template, trial, check_hermiticity=check_hermiticity).hamiltonian()
    trial = {name: trial[name] for name in parameters_of(graph)}
    make = partial(Model, check_hermiticity=check_hermiticity)

    models = []
    for members, basis, codim in _choices_of_A(graph):
        motif = {graph.sites[i] for i in members}
        model = make(
            _with_periods(template, basis, codim),
            A=lambda site, motif=motif: graph.symmetry.to_fd(site) in motif,
            codim=codim,
            params=trial,
        )
        if _has_exact_state(model, rng.uniform(0.3, 2.8, model.periodic)):
            models.append(model)
    models.sort(key=lambda model: (-model.codim, len(model.A)))

    # Without A, a state decays only for some parameters, so try a wider range.
    served = {model.codim for model in models}
    free = [name for name in trial if name not in given]
    draws = [trial]
    while free and len(draws) <= _DRAWS:
        drawn = {name: rng.uniform(0.5, 1.5) * 2 ** rng.uniform(-2, 1) for name in free}
        draws.append(trial | drawn)
    for basis, codim in _plain_bases(graph):
        if codim not in served:
            model = make(_with_periods(template, basis, codim), codim=codim)
            if _decays(model, draws, rng.uniform(0.3, 2.8, model.periodic)):
                models.append(model)
    for model in models:
        model.params = dict(given)
    return models


# Where the lattice could be cut


def _choices_of_A(graph: Graph) -> Iterator[tuple[tuple[int, ...], np.ndarray, int]]:
    """Yield the sites of a motif, lattice vectors (open ones first), and the codim.

    A boundary is set by the vectors that stay periodic. The open ones are then the
    steps of the links, as far as those form a basis.
    """
    size, dim = len(graph.sites), graph.symmetry.num_directions
    units = [tuple(unit) for unit in np.eye(dim, dtype=int).tolist()]
    # Motifs that touch each other in every direction, as all larger ones then do.
    connected: list[set[int]] = []
    for count in range(1, size):
        for motif in itertools.combinations(range(size), count):
            if any(each.issubset(motif) for each in connected):
                continue
            cells, inner = _inner_steps(graph, motif)
            if inner and np.linalg.matrix_rank(inner) == dim:
                connected.append(set(motif))
                continue
            links = _link_steps(graph, motif, cells)
            directions = list(dict.fromkeys([*units, *inner, *links]))
            steps = _Steps(np.reshape(inner, (-1, dim)), np.reshape(links, (-1, dim)))
            periodic = steps.may_stay_periodic(directions)
            if periodic is None:
                continue
            for bases, codim in _boundaries(directions, periodic, steps):
                yield motif, next(bases), codim


class _Steps(NamedTuple):
    """The inner steps and the links of a motif, as rows."""

    inner: np.ndarray
    links: np.ndarray

    def may_stay_periodic(self, directions: list[Step]) -> list[Step] | None:
        """Return the directions that lie in some possible face, or None if none does.

        The cell's index along an open direction is a linear function. It is 0 on the
        inner steps, and -1, 0 or 1 on the links, of which one at least must cross the
        face. Its values on a basis among these steps fix it, so there are few to try.
        With long hoppings, most motifs fail here.
        """
        if not len(self.links):
            return None
        steps = np.r_[self.inner, self.links]
        rank = np.linalg.matrix_rank(steps)
        basis = steps[linalg.qr(steps.T, mode="r", pivoting=True)[1][:rank]]
        dual = np.linalg.pinv(basis)
        values = [v for v in itertools.product((-1, 0, 1), repeat=rank) if any(v)]
        normals = dual @ np.transpose(values)
        fits = (np.abs(self.inner @ normals) < 1e-6).all(axis=0)
        fits &= (np.abs(self.links @ normals) < 1 + 1e-6).all(axis=0)
        if not fits.any():
            return None
        in_face = (np.abs(directions @ normals[:, fits]) < 1e-6).any(axis=1)
        # The steps say nothing about a direction that they do not span.
        is_outside = np.abs(directions @ dual @ basis - directions).max(axis=1) > 1e-6
        return list(itertools.compress(directions, in_face | is_outside))

    def allow_periods(self, across: np.ndarray, codim: int) -> bool:
        """Whether some open axes could fit, given the projector ``across`` the periods.

        Up to their sign, the links may have only one image for each open direction.
        """
        if np.abs(self.inner @ across).max(initial=0) > 1e-6:
            return False
        images = np.rint(1e5 * self.links @ across).astype(int)
        return len(_distinct_steps(images)) <= codim

    def allow_axes(self, basis: np.ndarray, codim: int) -> bool:
        """Whether motifs stay apart, and each link is one step along one open axis."""
        to_open = np.linalg.inv(basis)[:, :codim]
        inner, links = (np.abs(np.round(steps @ to_open)).sum(axis=1) for steps in self)
        return not inner.any() and bool((links <= 1).all())


def _plain_bases(graph: Graph) -> Iterator[tuple[np.ndarray, int]]:
    """Yield lattice vectors and the codimension for models without A sites.

    The open vectors are those that leave the fewest hoppings along diagonals.
    """
    dim = graph.symmetry.num_directions
    directions = _distinct_steps(np.eye(dim, dtype=int))
    if dim < 4:
        steps = _distinct_steps(graph.shifts[np.abs(graph.shifts).max(axis=1) == 1])
        directions = list(dict.fromkeys([*directions, *steps[:_MAX_DIRECTIONS]]))

    def diagonals(basis: np.ndarray, codim: int) -> int:
        open_steps = np.rint(graph.shifts @ np.linalg.inv(basis)[:, :codim])
        return int(np.sum(np.count_nonzero(open_steps, axis=1) > 1))

    no_steps = np.zeros((0, dim), int)
    for bases, codim in _boundaries(directions, directions, _Steps(no_steps, no_steps)):
        basis = min(bases, key=partial(diagonals, codim=codim))
        # The directions are sorted with the last period first. Undo that.
        yield np.r_[basis[:codim][::-1], basis[codim:][::-1]], codim


def _boundaries(
    directions: list[Step], periodic: list[Step], steps: _Steps
) -> Iterator[tuple[Iterator[np.ndarray], int]]:
    """Yield for each boundary the bases that fit the ``steps``, and the codimension.

    The open vectors are among ``directions``, and the others among ``periodic``.
    """
    dim, seen = len(directions[0]), set()
    for codim in range(dim, 0, -1):
        for kept in itertools.combinations(periodic, dim - codim):
            along = np.array(kept, int).reshape(dim - codim, dim)
            # Vectors that span the same line or plane give the same boundary.
            across = (
                np.eye(dim) - np.linalg.pinv(along) @ along if kept else np.eye(dim)
            )
            key = (np.round(across, 6) + 0.0).tobytes()
            if key in seen or not _is_primitive(along):
                continue
            if not steps.allow_periods(across, codim):
                seen.add(key)
                continue
            bases = _completed(directions, along, steps)
            if (first := next(bases, None)) is not None:
                seen.add(key)
                yield itertools.chain([first], bases), codim


def _is_primitive(vectors: np.ndarray) -> bool:
    """Whether rows can be part of a basis: their minors have no common factor."""
    columns = itertools.combinations(range(vectors.shape[1]), len(vectors))
    return math.gcd(*(round(np.linalg.det(vectors[:, c])) for c in columns)) == 1


def _completed(
    directions: list[Step], along: np.ndarray, steps: _Steps
) -> Iterator[np.ndarray]:
    """Yield the bases that end with the rows ``along``, and fit the ``steps``."""
    codim = along.shape[1] - len(along)
    for cut in itertools.combinations(directions, codim):
        basis = np.array([*cut, *along])
        if round(abs(np.linalg.det(basis))) == 1 and steps.allow_axes(basis, codim):
            yield basis


def _hoppings_onto(graph: Graph, motif: tuple[int, ...]) -> tuple[np.ndarray, ...]:
    """Return the tail, the head and the head's cell for the bonds that end on A."""
    tails, heads = np.r_[graph.bonds, graph.bonds[:, ::-1]].T
    onto_A = np.isin(heads, motif)
    return tails[onto_A], heads[onto_A], np.r_[graph.shifts, -graph.shifts][onto_A]


def _inner_steps(graph: Graph, motif: tuple[int, ...]) -> tuple[np.ndarray, list[Step]]:
    """Return the cell in which each A site joins the motif, and the inner steps.

    The sites are put together along a spanning tree of the bonds within A. Each other
    bond closes a loop, which leads to the same motif or to one of its images.
    """
    tails, heads, shifts = _hoppings_onto(graph, motif)
    in_A = np.isin(tails, motif)
    tails, heads, shifts = tails[in_A], heads[in_A], shifts[in_A]
    cells = np.zeros((len(graph.sites), shifts.shape[1]), int)
    is_joined = np.zeros(len(graph.sites), bool)
    for root in motif:
        is_joined[root] = True
        while len(onward := np.flatnonzero(is_joined[tails] & ~is_joined[heads])):
            bond = onward[0]
            cells[heads[bond]] = cells[tails[bond]] + shifts[bond]
            is_joined[heads[bond]] = True
    return cells, _distinct_steps(cells[tails] + shifts - cells[heads])


def _link_steps(graph: Graph, motif: tuple[int, ...], cells: np.ndarray) -> list[Step]:
    """Return the steps between any two motifs that touch the same B site."""
    tails, heads, shifts = _hoppings_onto(graph, motif)
    dim = shifts.shape[1]
    links = [np.zeros((0, dim), int)]
    for site in np.setdiff1d(tails, motif):
        touched = unique_rows((shifts - cells[heads])[tails == site])[0]
        links.append((touched[:, None] - touched).reshape(-1, dim))
    return _distinct_steps(np.concatenate(links))


def _distinct_steps(steps: np.ndarray) -> list[Step]:
    """Return the distinct nonzero rows up to their sign, the shortest first."""
    both_signs = unique_rows(np.r_[steps, -steps])[0].tolist()
    positive = [tuple(step) for step in both_signs if step > [0] * len(step)]
    return sorted(positive, key=lambda step: (sum(map(abs, step)), step))


# Trying a choice


def _with_periods(
    template: kwant.Builder, basis: np.ndarray, codim: int
) -> kwant.Builder:
    """Return the template with the rows of ``basis`` as its periods."""
    periods = basis @ periods_of(template.symmetry, next(iter(template.sites())))
    # Upright open vectors keep hoppings within neighbouring periods.
    slant = periods[:codim] @ np.linalg.pinv(periods[codim:])
    periods[:codim] -= np.round(slant * (1 - 1e-9)) @ periods[codim:]
    return with_periods(template, periods)


def _has_exact_state(model: Model, k: np.ndarray) -> bool:
    """Whether B sites link motifs along every open direction, and a state solves it."""
    neighbours = (neighbouring_motifs(model.template, family) for family in model.B)
    spans = [np.ptp(cells, axis=0) for cells in neighbours if cells]
    if not spans or not np.any(spans, axis=0).all():
        return False
    try:
        model.solve(k if model.periodic else None)
    except NotSolvableError:
        return False
    return True


def _decays(model: Model, draws: Sequence[Params], k: np.ndarray) -> bool:
    """Whether the product form holds at ``k``, and a lone state decays somewhere."""
    count = _MOMENTA_PER_AXIS[min(model.periodic, len(_MOMENTA_PER_AXIS) - 1)]
    axis = 2 * np.pi * np.arange(count) / count
    grid = [k, *map(np.array, itertools.product(axis, repeat=len(k)))]
    for params in draws:
        try:
            bulk = bulk_of(model, params, with_loss=True)
        except ValueError:  # Its values change from cell to cell.
            return False
        for momentum in grid if len(k) else [k]:
            try:
                if states := solve(bulk, momentum, "box", isolated_only=True):
                    return any(state.isolated for state in states)
            except NotSolvableError:
                if momentum is k:
                    return False
    return False
