"""Copy a user's periodic builder: as it is, or with other periods and another cut.

The boundary of a sample is set by the unit cell of its template. The periods give its
direction, and the choice of sites in the cell gives its termination. `recut` chooses
both anew, and leaves the infinite lattice as it was.

Value functions need care in such a copy. Kwant calls those of a periodic builder on
its first cell only, so they *define* the bulk by their values there. In a copy with
another cell they are therefore *folded*: called on the images of the sites in the
original cell. Samples `unfold` them again, since `kwant.Builder.fill` gives a function
the actual sites. The exception is a function that repeats with a supercell, as Peierls
phases do with the magnetic cell: there the bulk too has its values on the actual sites.
"""

from __future__ import annotations

import contextlib
import copy
import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Any

import kwant
import numpy as np
import tinyarray as ta
from kwant.builder import Site, Symmetry
from numpy.typing import ArrayLike

from .._checks import as_real, check_limit
from .._kwant_internals import add_unchecked_hoppings
from .._types import KwantValue
from ..geometry import adapted_basis
from ..systems import (
    Sublattice,
    Wrapper,
    as_matrix,
    is_uniform,
    periods_of,
    translated,
)
from ._blocks import compact

#: A hopping and its value, as `kwant.Builder.hopping_value_pairs` gives them.
Hopping = tuple[tuple[Site, Site], KwantValue]
# Takes a value and its arity, which is 1 on a site and 2 on a hopping.
_Conversion = Callable[[KwantValue, int], KwantValue]

_SYMMETRIES = ("conservation_law", "time_reversal", "particle_hole", "chiral")
# As a fraction of a period, a site this near to the cut lies on it. People type
# positions and offsets such as 1/3 with about six digits.
ON_THE_CUT = 1e-6
_MAX_SITES_IN_CELL = 100_000
# Lattice vectors are often typed with five digits. A period is not replaced by one
# that is shorter only in the last of them.
_EQUALLY_SHORT = 1e-4
# Two values of a function are equal, but for rounding, if they agree to this fraction.
_SAME_VALUE = 1e-9


# Plain copies


def own_copy(template: kwant.Builder) -> kwant.Builder:
    """Copy a periodic builder as it is, with its sites in Kwant's order."""
    result = kwant.Builder(template.symmetry, **symmetries_of(template))
    for site in sorted(template.sites()):
        result[site] = frozen(template[site])
    hoppings = template.hopping_value_pairs()
    add_hoppings(result, ((hopping, frozen(value)) for hopping, value in hoppings))
    return result


def frozen(value: KwantValue) -> KwantValue:
    """Copy a matrix: lists are slow in Kwant, and the user may go on to change it."""
    is_mutable = isinstance(value, list | tuple | np.ndarray)
    matrix = as_matrix(value) if is_mutable else None
    return value if matrix is None else compact(matrix)


def symmetries_of(builder: kwant.Builder) -> dict[str, Any]:
    """Return the declared symmetries, as keywords of `kwant.Builder`."""
    return {name: getattr(builder, name) for name in _SYMMETRIES}


def add_hoppings(builder: kwant.Builder, hoppings: Iterable[Hopping]) -> None:
    """Add hoppings that the builder does not have yet, between sites that it has.

    Before Kwant sets a hopping, it looks for it among all hoppings of the site. That
    takes a time quadratic in their number, and real crystals have thousands.
    """
    symmetry = builder.symmetry
    if not symmetry.num_directions:
        terms = ((tail, head, value, head, tail) for (tail, head), value in hoppings)
        add_unchecked_hoppings(builder, terms)
        return

    # The same few sites come up again and again, so each is moved only once.
    @functools.cache
    def images_of(site: Site) -> Callable[[Any], Site]:
        return functools.cache(lambda step: symmetry.act(step, site))

    @functools.cache
    def located(site: Site) -> tuple[Any, Site, Callable[[Any], Site]]:
        cell = symmetry.which(site)
        site = symmetry.act(-cell, site)
        return ta.array(cell), site, images_of(site)

    def from_both_ends() -> Iterator[tuple[Site, Site, KwantValue, Site, Site]]:
        for (tail, head), value in hoppings:
            tail_cell, tail, moved_tail = located(tail)
            head_cell, head, moved_head = located(head)
            step = head_cell - tail_cell
            if any(step):
                yield tail, moved_head(step), value, head, moved_tail(-step)
            else:
                yield tail, head, value, head, tail

    add_unchecked_hoppings(builder, from_both_ends())


def once_each(convert: _Conversion) -> _Conversion:
    """Make terms that share a value share its conversion, for speed in Kwant."""
    done: dict[tuple[int, int], Any] = {}

    def shared(value: KwantValue, arity: int) -> KwantValue:
        if (key := (id(value), arity)) not in done:
            done[key] = convert(value, arity)
        return done[key]

    return shared


def _converted(
    builder: kwant.Builder,
    symmetry: Symmetry,
    convert: _Conversion,
    cells: Iterable[np.ndarray] = (),
) -> kwant.Builder:
    """Copy a builder onto a symmetry, and convert each value.

    For a supercell, ``cells`` lists the builder's other cells that it holds.
    """
    convert = once_each(convert)
    declared = {name: convert(op, 1) for name, op in symmetries_of(builder).items()}
    result = kwant.Builder(symmetry, **declared)
    onsites = [(site, convert(value, 1)) for site, value in builder.site_value_pairs()]
    hoppings = [(ends, convert(v, 2)) for ends, v in builder.hopping_value_pairs()]
    act, steps = builder.symmetry.act, [ta.array(cell, int) for cell in cells]

    for site, value in onsites:
        result[[site, *(act(step, site) for step in steps)]] = value
    add_hoppings(result, hoppings)
    for step in steps:
        add_hoppings(result, ((act(step, *ends), value) for ends, value in hoppings))
    return result


# Other periods, and another termination


def recut(
    template: kwant.Builder,
    codim: int,
    periods: ArrayLike | None,
    offset: ArrayLike | None,
) -> kwant.Builder:
    """Return the same lattice with the unit cell that `Model` describes.

    The new cell starts as a set of whole cells of the template. An ``offset`` then
    moves each of its sites by whole open periods, into the interval that it asks for.
    """
    old = template.symmetry
    if not isinstance(old, kwant.TranslationalSymmetry):
        raise ValueError(
            "periods and offset need a template with a kwant.TranslationalSymmetry, "
            f"not {type(old).__name__}."
        )
    sites = list(template.sites())
    multiples = _as_periods(periods, old.num_directions, len(sites))
    vectors = multiples @ np.array(old.periods, float)
    cells = _cells_in_supercell(multiples)
    starts = None if offset is None else _as_offset(offset, codim)

    # Kwant has a cell of its own for the new periods. Note where ours differs from it
    # along the open directions. Along the others, the choice changes no boundary.
    symmetry = kwant.TranslationalSymmetry(*vectors)
    to_fractions = np.linalg.pinv(multiples @ periods_of(old, sites[0]))
    moves = {}
    for site in (translated(old, cell, site) for cell in cells for site in sites):
        move, image = np.array(symmetry.which(site)), symmetry.to_fd(site)
        if starts is not None:
            fractions = (np.array(image.pos) @ to_fractions)[:codim]
            move[:codim] = -np.floor(fractions - starts + ON_THE_CUT)
        move[codim:] = 0
        if move.any():
            moves[image] = ta.array(move, int)
    if moves:
        symmetry = _ChosenCell(vectors, moves)
    return _with_cell(template, symmetry, cells[1:])


def periods_of_face(template: kwant.Builder, miller: ArrayLike) -> np.ndarray:
    """Return the ``periods`` of `Model` for the face with these Miller indices.

    A lattice vector ``n`` crosses ``miller · n`` lattice planes. The open period
    crosses one, and the others none. They have the handedness of the template's.
    """
    vectors = periods_of(template.symmetry, next(iter(template.sites())))
    indices = np.atleast_1d(as_real("miller", miller))
    if indices.shape != (len(vectors),) or (indices % 1).any() or not indices.any():
        raise ValueError(
            f"miller must hold a whole number for each of the template's "
            f"{len(vectors)} period(s), not all of them zero. It is {miller!r}. Of "
            "four hexagonal indices (h, k, i, l), leave out i."
        )
    basis, [crossing] = adapted_basis(indices.astype(int)[None])
    periods = np.roll(basis.T, -crossing, axis=0)
    periods[0] *= int(np.sign(periods[0] @ indices))

    # The reduction of Lagrange and Gauss: take from each period the nearest multiple
    # of one in the face, until none gets shorter.
    is_reduced = False
    while not is_reduced:
        is_reduced = True
        for i, j in itertools.permutations(range(len(periods)), 2):
            period, other = periods[[i, j]] @ vectors
            times = period @ other / (other @ other)
            if j and abs(times) > 0.5 + _EQUALLY_SHORT:
                periods[i] -= round(times) * periods[j]
                is_reduced = False
    if len(periods) > 1 and np.linalg.det(periods) < 0:
        periods[-1] *= -1
    return periods


def with_periods(template: kwant.Builder, periods: ArrayLike) -> kwant.Builder:
    """Return the same Hamiltonian with other real-space periods of the same lattice."""
    return _with_cell(template, kwant.TranslationalSymmetry(*np.asarray(periods)), [])


def _with_cell(
    template: kwant.Builder, symmetry: Symmetry, cells: list[np.ndarray]
) -> kwant.Builder:
    """Copy a template onto a symmetry, folding functions if the cell is another."""
    if not cells and all(map(symmetry.in_fd, template.sites())):
        return _converted(template, symmetry, lambda value, arity: value)
    supercell = symmetry if cells else None
    fold = functools.partial(folded, symmetry=template.symmetry, supercell=supercell)
    return _converted(template, symmetry, fold, cells)


class _ChosenCell(kwant.TranslationalSymmetry):
    """A translational symmetry in whose first cell some sites have been exchanged.

    ``moves[site]`` is the number of periods from a site of Kwant's own first cell to
    the image that takes its place. Kwant cuts all families at the same tags, and so
    cannot end a crystal between two atoms of one cell.
    """

    def __init__(self, periods: np.ndarray, moves: Mapping[Site, Any]) -> None:
        super().__init__(*periods)
        self.moves = moves

    def which(self, site: Site) -> Any:
        cell = super().which(site)
        return cell - self.moves.get(self.act(-cell, site), 0)

    def reversed(self) -> _ChosenCell:
        result = copy.copy(self)
        result.__dict__.update(vars(super().reversed()))
        result.moves = {site: -move for site, move in self.moves.items()}
        return result


def _as_periods(periods: ArrayLike | None, count: int, sites: int) -> np.ndarray:
    """Return the argument ``periods`` as an invertible matrix of integers."""
    identity = np.eye(count, dtype=int)
    if periods is None:
        return identity
    rows = np.atleast_2d(as_real("periods", periods))
    if rows.shape != (count, count):
        example = [tuple(row) for row in np.roll(identity, 1, axis=0).tolist()]
        raise ValueError(
            f"The template has {count} period(s), so periods must list {count} "
            f"combination(s) of them, the open ones first, such as {example}. It is "
            f"{periods!r}."
        )
    if (rows != np.round(rows)).any():
        raise ValueError(
            "periods must consist of whole numbers, which count the template's own "
            f"periods. They are not vectors in space. It is {periods!r}."
        )
    if np.linalg.matrix_rank(rows) < count:
        raise ValueError(
            f"The periods {periods!r} are not linearly independent, so they span no "
            "cell. An open period must point away from the boundary."
        )
    size, remedy = abs(np.linalg.det(rows)) * sites, "Choose shorter periods."
    check_limit("periods", size, _MAX_SITES_IN_CELL, "sites in a cell", remedy)
    return rows.astype(int)


def _as_offset(offset: ArrayLike, codim: int) -> np.ndarray:
    """Return the argument ``offset`` as one number for each open direction."""
    starts = as_real("offset", offset)
    if starts.shape not in ((), (codim,)):
        raise ValueError(
            f"offset must be one number, or one for each of the {codim} open "
            f"direction(s), not {offset!r}."
        )
    return np.broadcast_to(starts, codim)


def _cells_in_supercell(periods: np.ndarray) -> list[np.ndarray]:
    """Return the integer points in the cell that integer rows span, the origin first.

    Each point leads to the others by unit steps, which wrap around the cell.
    """
    volume = round(np.linalg.det(periods))
    adjugate = np.round(volume * np.linalg.inv(periods)).astype(int)
    cells = [np.zeros(len(periods), int)]
    seen = {cells[0].tobytes()}
    for cell in cells:
        neighbours = cell + np.eye(len(periods), dtype=int)
        for point in neighbours - (neighbours @ adjugate // volume) @ periods:
            if point.tobytes() not in seen:
                seen.add(point.tobytes())
                cells.append(point)
    return cells


# Value functions on other cells and other families


class _Folded(Wrapper):
    """A function that is called on the first cell of ``symmetry`` only.

    That is how Kwant reads a periodic builder. Along the first ``codim`` directions,
    sites keep their cell.
    """

    def __init__(
        self, func: Callable[..., ArrayLike], arity: int, symmetry: Symmetry, codim: int
    ) -> None:
        super().__init__(func, arity)
        self.symmetry, self.codim = symmetry, codim

    def __call__(self, *args: Any) -> Any:
        cell = self.symmetry.which(args[0])
        back = [0 if axis < self.codim else -n for axis, n in enumerate(cell)]
        sites = (translated(self.symmetry, back, site) for site in args[: self.arity])
        return self.func(*sites, *args[self.arity :])


class _FoldedUnlessPeriodic(_Folded):
    """A folded function, which gets the actual sites if it repeats with ``supercell``.

    Whether it does may depend on its parameters, such as a flux. So each call decides.
    """

    def __init__(
        self,
        func: Callable[..., ArrayLike],
        arity: int,
        symmetry: Symmetry,
        supercell: Symmetry,
    ) -> None:
        super().__init__(func, arity, symmetry, 0)
        self.supercell = supercell

    def __call__(self, *args: Any) -> Any:
        sites, params = args[: self.arity], args[self.arity :]
        first = self.symmetry.to_fd(*sites)
        units = np.eye(self.supercell.num_directions, dtype=int)

        def values(sites: Iterable[Site], steps: Iterable[np.ndarray]) -> np.ndarray:
            ends = ([translated(self.supercell, n, s) for s in sites] for n in steps)
            return np.array([as_matrix(self.func(*each, *params)) for each in ends])

        with contextlib.suppress(Exception):  # A table may hold the first cell only.
            both = sites, first if self.arity == 2 else [first]
            here = np.array([values(each, 0 * units[:1]) for each in both])
            slack = _SAME_VALUE * np.abs(here).max()
            if np.abs(here[0] - here[1]).max() > slack:
                beyond = np.array([values(each, units) for each in both])
                if np.abs(beyond - here).max() <= slack:
                    return self.func(*args)
        return super().__call__(*args)


class _OnOrigins(Wrapper):
    """A user's value function, which still gets sites of the user's families."""

    # The `origin` of each family. Since it only repeats that, a checkpoint may skip it
    # as a cache. The oldest pickles have no such table, and rely on each site's family.
    _cached_origins: Mapping[Any, Site] | None = None

    def __init__(
        self,
        func: Callable[..., ArrayLike],
        arity: int,
        symmetry: Symmetry,
        origins: Mapping[Any, Site],
    ) -> None:
        super().__init__(func, arity)
        self.symmetry = symmetry
        # A site's own family will not do for this: Kwant may hand over an equal family
        # of another model, which has another origin.
        self._cached_origins = origins

    def __call__(self, *args: Any) -> Any:
        return self.func(*map(self._origin, args[: self.arity]), *args[self.arity :])

    def _origin(self, site: Site) -> Site:
        origins = self._cached_origins
        origin = site.family.origin if origins is None else origins.get(site.family)
        return site if origin is None else translated(self.symmetry, site.tag, origin)


class Origins:
    """Carries the values of a user's template over to the families of a model.

    Each of the ``families`` stands for one site of the template, its ``origin``.
    ``moved`` says whether some of these lie outside the template's first cell.
    """

    def __init__(
        self, symmetry: Symmetry, families: list[Sublattice], moved: bool
    ) -> None:
        self.symmetry, self.moved = symmetry, moved
        self.sites: dict[Any, Any] = {family: family.origin for family in families}

    def value(self, value: KwantValue, arity: int) -> KwantValue:
        """Return the value that means the same on the model's sites."""
        if not callable(value):
            return value
        if self.moved and not is_uniform(value):
            value = _Folded(value, arity, self.symmetry, 0)
        return _OnOrigins(value, arity, self.symmetry, self.sites)

    def operator(self, operator: KwantValue) -> Any:
        """Carry over a declared symmetry: a matrix, a dict by family or a function."""
        if not isinstance(operator, Mapping):
            return self.value(operator, 1)
        pairs = ((new, origin.family) for new, origin in self.sites.items())
        return {new: operator[old] for new, old in pairs if old in operator}


def folded(
    value: KwantValue, arity: int, symmetry: Symmetry, supercell: Symmetry | None = None
) -> KwantValue:
    """Return a value that repeats in each cell of ``symmetry`` what the first has.

    One that repeats with the periods of ``supercell`` keeps its values instead.
    """
    if not callable(value) or is_uniform(value):
        return value
    if supercell is not None:
        return _FoldedUnlessPeriodic(value, arity, symmetry, supercell)
    return _Folded(value, arity, symmetry, 0)


def unfold(value: KwantValue, arity: int, codim: int | None = None) -> KwantValue:
    """Let a folded function see the actual sites again, as with ``fill``.

    Given ``codim``, it does so only along that many open directions of the model.
    """
    if isinstance(value, _OnOrigins):
        inner = unfold(value.func, arity, codim)
        return value if inner is value.func else value.around(inner)
    if not isinstance(value, _Folded):
        return value
    # A fold further inside is that of `recut`, whose directions are other ones.
    inner = unfold(value.func, arity)
    if codim is None or not callable(inner):
        return inner
    return _Folded(inner, arity, value.symmetry, codim)


def unfolded(template: kwant.Builder, codim: int | None = None) -> kwant.Builder:
    """Return a template with `unfold` applied to its functions, if it has any."""
    terms = [*template.site_value_pairs(), *template.hopping_value_pairs()]
    values = [value for _, value in terms] + [*symmetries_of(template).values()]
    if not any(isinstance(value, _Folded | _OnOrigins) for value in values):
        return template
    convert = functools.partial(unfold, codim=codim)
    return _converted(template, template.symmetry, convert)
