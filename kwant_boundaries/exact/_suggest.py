"""Find the ways in which a periodic lattice has exact boundary states."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import kwant
import numpy as np
from numpy.typing import ArrayLike

from .._checks import NotSolvableError, as_params, check_limit, suggests_keywords
from .._types import Params
from ..lattices import Model, bulk_of, neighbouring_motifs, solve, with_periods
from ..systems import Graph, System, parameters_of, periods_of, read_graph

_MAX_CELL, _MAX_DIM = 10, 6
# Without A: the hoppings tried as lattice vectors, and further sets of parameters.
_MAX_DIRECTIONS, _DRAWS = 9, 5
# The momenta along each of 0, 1, 2 or more periodic directions.
_GRID = 1, 24, 8, 2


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
    template
        A builder with one period for each direction of the lattice.
    params
        Values of its parameters. Those left out count as arbitrary: a choice is
        listed if it works for random values of them.
    check_hermiticity
        As in `Model`, to which it is passed on.

    Returns
    -------
    models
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
        _MAX_DIM,
        "periods",
        "The choices of open directions grow exponentially with their number. Make "
        "yours with kb.Model(template, A=..., codim=...).",
        seconds_each=1e-5,
        power=9,
    )
    rng = np.random.default_rng(0)
    trial = {name: rng.uniform(0.5, 1.5) for name in parameters_of(graph)}
    trial |= as_params(params)
    System(template, trial, check_hermiticity=check_hermiticity).hamiltonian()
    make = partial(Model, check_hermiticity=check_hermiticity)
    trial = {name: trial[name] for name in parameters_of(graph)}

    models = []
    for count in range(1, size):
        for members in itertools.combinations(range(size), count):
            motif = {graph.sites[i] for i in members}
            for basis, codim in _bases(graph, members):
                turned = _with_periods(template, basis, codim)
                model = make(
                    turned,
                    A=lambda site, motif=motif: graph.symmetry.to_fd(site) in motif,
                    codim=codim,
                    params=trial,
                )
                if _works(model, rng.uniform(0.3, 2.8, model.periodic)):
                    model.params = dict(as_params(params))
                    models.append(model)
    models.sort(key=lambda model: (-model.codim, len(model.A)))

    served, given = {model.codim for model in models}, dict(as_params(params))
    free = [name for name in trial if name not in given]
    draws = [trial] + [
        trial | {name: rng.uniform(0.5, 1.5) * 2 ** rng.uniform(-2, 1) for name in free}
        for _ in range(_DRAWS * bool(free))
    ]
    for basis, codim in _plain_bases(graph):
        if codim not in served:
            model = make(_with_periods(template, basis, codim), codim=codim)
            if _decays(model, draws, rng.uniform(0.3, 2.8, model.periodic)):
                model.params = dict(given)
                models.append(model)
    return models


def _bases(graph: Graph, motif: tuple[int, ...]) -> Iterator[tuple[np.ndarray, int]]:
    """Yield lattice vectors, open ones first, with each possible codimension.

    A boundary is set by the vectors that stay periodic. The open ones are then the
    steps of the links, as far as those form a basis.
    """
    dim = graph.symmetry.num_directions
    units = [tuple(unit) for unit in np.eye(dim, dtype=int).tolist()]
    inner, links = _steps(graph, motif)
    directions = list(dict.fromkeys([*units, *inner, *links]))
    for options, codim in _boundaries(
        directions, lambda basis, codim: _axes_suffice(basis, codim, inner, links)
    ):
        yield options[0], codim


def _plain_bases(graph: Graph) -> Iterator[tuple[np.ndarray, int]]:
    """Yield the same for whole cells, with the template's own order first.

    The open vectors are those that leave the fewest hoppings along diagonals.
    """
    dim = graph.symmetry.num_directions
    steps = _tidy([step for step in graph.shifts if np.abs(step).max() == 1])
    units = _tidy(list(np.eye(dim, dtype=int)))
    directions = list(dict.fromkeys([*units, *steps[: _MAX_DIRECTIONS * (dim < 4)]]))

    def diagonals(basis: np.ndarray, codim: int) -> int:
        open_steps = np.rint(graph.shifts @ np.linalg.inv(basis)[:, :codim])
        return int(np.sum(np.count_nonzero(open_steps, axis=1) > 1))

    for options, codim in _boundaries(directions, lambda basis, codim: True):
        basis = min(options, key=partial(diagonals, codim=codim))
        yield np.r_[basis[:codim][::-1], basis[codim:][::-1]], codim


def _boundaries(
    directions: list[tuple[int, ...]], fits: Callable[[np.ndarray, int], bool]
) -> Iterator[tuple[list[np.ndarray], int]]:
    """Yield for each boundary the bases among ``directions``, and the codimension."""
    dim, seen = len(directions[0]), set()
    for periodic in range(dim):
        for kept in itertools.combinations(directions, periodic):
            along = np.array(kept, int).reshape(periodic, dim)
            plane = np.round(np.linalg.pinv(along) @ along, 6) if kept else np.zeros(1)
            options = [
                basis
                for cut in itertools.combinations(directions, dim - periodic)
                if round(abs(np.linalg.det(basis := np.array([*cut, *kept])))) == 1
                and fits(basis, dim - periodic)
            ]
            if options and (key := (plane + 0.0).tobytes()) not in seen:
                seen.add(key)
                yield options, dim - periodic


def _steps(
    graph: Graph, motif: tuple[int, ...]
) -> tuple[list[tuple[int, ...]], list[tuple[int, ...]]]:
    """Return the periods spanned by loops within A, and those between A neighbours."""
    neighbours: dict[int, list[tuple[int, np.ndarray]]] = {
        i: [] for i in range(len(graph.sites))
    }
    for (tail, head), shift in zip(graph.bonds.tolist(), graph.shifts, strict=True):
        if head in motif:
            neighbours[tail].append((head, shift))
        if tail in motif:
            neighbours[head].append((tail, -shift))

    cell: dict[int, np.ndarray] = {}
    inner = []
    for start in motif:
        queue = [] if start in cell else [start]
        cell.setdefault(start, np.zeros(graph.shifts.shape[1], int))
        for i in queue:
            for j, shift in neighbours[i]:
                if j not in cell:
                    cell[j] = cell[i] + shift
                    queue.append(j)
                inner.append(cell[i] + shift - cell[j])
    links = [
        (first - cell[i]) - (second - cell[j])
        for site in neighbours.keys() - set(motif)
        for (i, first), (j, second) in itertools.combinations(neighbours[site], 2)
    ]
    return _tidy(inner), _tidy(links)


def _tidy(steps: list[np.ndarray]) -> list[tuple[int, ...]]:
    """Return the distinct steps up to their sign, the shortest first."""
    signed = {max(tuple(s.tolist()), tuple((-s).tolist())) for s in steps if s.any()}
    return sorted(signed, key=lambda step: (np.abs(step).sum(), step))


def _axes_suffice(
    basis: np.ndarray, codim: int, inner: ArrayLike, links: ArrayLike
) -> bool:
    """Whether motifs stay apart, and each link is one step along one open axis."""
    inverse = np.linalg.inv(basis)[:, :codim]
    lengths = [
        np.abs(np.round(np.reshape(steps, (-1, len(basis))) @ inverse)).sum(axis=1)
        for steps in (inner, links)
    ]
    return not lengths[0].any() and bool((lengths[1] <= 1).all())


def _with_periods(
    template: kwant.Builder, basis: np.ndarray, codim: int
) -> kwant.Builder:
    periods = basis @ periods_of(template.symmetry, next(iter(template.sites())))
    # Upright open vectors keep hoppings within neighbouring periods.
    slant = periods[:codim] @ np.linalg.pinv(periods[codim:])
    periods[:codim] -= np.round(slant * (1 - 1e-9)) @ periods[codim:]
    return with_periods(template, periods)


def _works(model: Model, k: np.ndarray) -> bool:
    spans = [
        np.ptp(c, axis=0)
        for f in model.B
        if (c := neighbouring_motifs(model.template, f))
    ]
    if not spans or not np.any(spans, axis=0).all():
        return False
    try:
        model.solve(k if model.periodic else None)
    except NotSolvableError:
        return False
    return True


def _decays(model: Model, draws: Sequence[Params], k: np.ndarray) -> bool:
    """Whether the product form holds at ``k``, and a lone state decays somewhere."""
    count = _GRID[min(model.periodic, len(_GRID) - 1)]
    axis = 2 * np.pi * np.arange(count) / count
    grid = [k, *map(np.array, itertools.product(axis, repeat=len(k)))]
    for params in draws:
        try:
            bulk = bulk_of(model, params, with_loss=True)
        except ValueError:  # Its values change from cell to cell.
            return False
        for momentum in grid if len(k) else [k]:
            try:
                if states := solve(bulk, momentum, "box"):
                    return any(state.isolated for state in states)
            except NotSolvableError:
                if momentum is k:
                    return False
    return False
