"""Find the ways in which a periodic lattice has exact boundary states."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import kwant
import numpy as np
from numpy.typing import ArrayLike

from .._checks import NotSolvableError, as_params, check_limit, suggests_keywords
from .._types import Params
from ..lattices import Model, neighbouring_motifs, with_periods
from ..systems import Graph, System, parameters_of, periods_of, read_graph

_MAX_CELL, _MAX_DIM = 10, 6


@suggests_keywords
def suggest(template: kwant.Builder, *, params: Params | None = None) -> list[Model]:
    """List the choices of A and of open directions that make a lattice solvable.

    Parameters
    ----------
    template
        A builder with one period for each direction of the lattice.
    params
        Values of its parameters. Those left out count as arbitrary: a choice is
        listed if it works for random values of them.

    Returns
    -------
    models
        One for each choice, the highest codimension and the smallest motif first.
        The list is empty if none works.

    Notes
    -----
    The lattice vectors tried are the periods, and sums and differences of them
    where those make each B site lie between motifs along one axis. A choice needs
    a link along every open direction, and an exact state at a generic momentum.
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
            f"{_MAX_CELL}. Use the primitive cell, or try kb.Model(template, A=...)."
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
    System(template, trial).hamiltonian()
    trial = {name: trial[name] for name in parameters_of(graph)}

    models = []
    for count in range(1, size):
        for members in itertools.combinations(range(size), count):
            motif = {graph.sites[i] for i in members}
            for basis, codim in _bases(graph, members):
                turned = _with_periods(template, basis, codim)
                model = Model(
                    turned,
                    A=lambda site, motif=motif: graph.symmetry.to_fd(site) in motif,
                    codim=codim,
                    params=trial,
                )
                if _works(model, rng.uniform(0.3, 2.8, model.periodic)):
                    model.params = dict(as_params(params))
                    models.append(model)
    return sorted(models, key=lambda model: (-model.codim, len(model.A)))


def _bases(graph: Graph, motif: tuple[int, ...]) -> Iterator[tuple[np.ndarray, int]]:
    """Yield lattice vectors, open ones first, with each possible codimension.

    A boundary is set by the vectors that stay periodic. The open ones are then the
    steps of the links, as far as those form a basis.
    """
    dim = graph.symmetry.num_directions
    units = [tuple(unit) for unit in np.eye(dim, dtype=int).tolist()]
    inner, links = _steps(graph, motif)
    directions = list(dict.fromkeys([*units, *inner, *links]))
    seen = set()
    for periodic in range(dim):
        for kept in itertools.combinations(directions, periodic):
            along = np.array(kept, int).reshape(periodic, dim)
            plane = np.round(np.linalg.pinv(along) @ along, 6) if kept else np.zeros(1)
            options = [
                basis
                for cut in itertools.combinations(directions, dim - periodic)
                if round(abs(np.linalg.det(basis := np.array([*cut, *kept])))) == 1
                and _axes_suffice(basis, dim - periodic, inner, links)
            ]
            if options and (key := (plane + 0.0).tobytes()) not in seen:
                seen.add(key)
                yield options[0], dim - periodic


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

    def tidy(steps: list[np.ndarray]) -> list[tuple[int, ...]]:
        signed = {
            max(tuple(s.tolist()), tuple((-s).tolist())) for s in steps if s.any()
        }
        return sorted(signed, key=lambda step: (np.abs(step).sum(), step))

    return tidy(inner), tidy(links)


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
