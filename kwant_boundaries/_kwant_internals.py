"""All that the package knows about Kwant beyond its documented interface.

No other module reads a private name of Kwant's, or looks inside its closures. Each
function here rests on one assumption about how Kwant is written, and
``tests/project/test_kwant_internals.py`` has a test for each. To support a new Kwant,
run that file, mend the functions whose tests fail, and raise `TESTED_VERSION` and the
bound in ``setup.cfg``.
"""

from __future__ import annotations

import inspect
import itertools
import traceback
from collections.abc import Callable, Iterable, Sequence
from types import FunctionType
from typing import Any, TypeVar

import kwant
import numpy as np
import tinyarray as ta
from kwant.builder import FiniteSystem, InfiniteSystem, Site, SiteFamily, Symmetry
from kwant.lattice import Monatomic
from numpy.typing import ArrayLike

from ._warnings import ValidityWarning, warn

_Family = TypeVar("_Family", bound=SiteFamily)
#: A value in a finalized system, and the names of its parameters. In place of the
#: names there is None for a constant, and an exception if Kwant could not read them.
StoredValue = tuple[Any, tuple[str, ...] | Exception | None]

#: The series of Kwant for which the assumptions have been tested.
TESTED_VERSION = "1.5"


def warn_if_untested(version: str) -> None:
    """Warn about a Kwant that was installed in spite of the bound in ``setup.cfg``."""
    if not f"{version}.".startswith(f"{TESTED_VERSION}."):
        warn(
            f"kwant_boundaries relies on details of Kwant {TESTED_VERSION}, but this "
            f"is Kwant {version}, so results may be wrong. Install Kwant "
            f"{TESTED_VERSION}, or run tests/project/test_kwant_internals.py to see "
            "whether those details still hold.",
            ValidityWarning,
        )


warn_if_untested(kwant.__version__)


# Kwant's wrappers around value functions


#: `kwant.Builder.substituted` copies the ``__dict__`` of a value over that of its own
#: wrapper, which has these attributes. A value must keep them out of its ``__dict__``.
SUBSTITUTION_ATTRIBUTES = "func", "params"


def inside_substitution(value: object) -> tuple[Callable[..., Any], list[str]] | None:
    """Return the function that `kwant.Builder.substituted` has wrapped, or None.

    It comes with the new names of all its arguments, those of the sites included.
    """
    if isinstance(value, kwant.builder._Substituted):
        return value.func, list(value.params)
    return None


def inside_conjugate(value: object) -> Callable[..., Any] | None:
    """Return the function behind a hopping that was read in reverse, or None."""
    return value.function if isinstance(value, kwant.builder.HermConjOfFunc) else None


def inside_wraparound(value: object, arity: int) -> list[tuple[Any, int]]:
    """Return the values that `kwant.wraparound` has combined into one function.

    ``arity`` is the number of sites that ``value`` takes. Each value comes with its
    own, since a hopping to the next cell may have become an on-site term. The list is
    empty for any other value.
    """
    if not isinstance(value, FunctionType) or value.__module__ != "kwant.wraparound":
        return []
    closure = inspect.getclosurevars(value).nonlocals
    if "val" in closure:  # One value. A hopping also holds its translation, "elem".
        return [(closure["val"], 2 if "elem" in closure else 1)]
    return [(term, arity) for term, _ in closure.get("val_selection_pairs", ())]


# Builders


def builder_terms(
    builder: kwant.Builder,
) -> tuple[list[Site], list[Any], np.ndarray, list[Site], list[Any]]:
    """Return the sites and their values, then the tails, heads and values of hoppings.

    The order is that of ``site_value_pairs`` and ``hopping_value_pairs``, which take
    several times longer. A tail is given by its index among the sites.
    """
    # The entry of a site is the list [site, value, head, value, head, value, ...].
    entries = list(builder.H.values())
    flat: list[Any] = stored_objects(builder)
    heads, values = flat[::2], flat[1::2]
    counts = np.fromiter(map(len, entries), int, len(entries)) // 2
    is_hopping = np.fromiter(map(id, values), np.int64) != id(kwant.builder.Other)
    is_hopping[np.cumsum(counts) - counts] = False
    chosen = is_hopping.tolist()
    return (
        [entry[0] for entry in entries],
        [entry[1] for entry in entries],
        np.repeat(np.arange(len(entries)), counts)[is_hopping],
        list(itertools.compress(heads, chosen)),
        list(itertools.compress(values, chosen)),
    )


def stored_objects(builder: kwant.Builder) -> list[object]:
    """Return the sites and values that a builder holds. Any edit replaces some."""
    return list(itertools.chain.from_iterable(builder.H.values()))


def copy_sites_and_hoppings(source: kwant.Builder, target: kwant.Builder) -> None:
    """Replace the contents of ``target`` by a copy of those of ``source``.

    The two may be one builder, which then shares nothing with its earlier copies.
    Values are not copied. Both symmetries must have the same fundamental domain.
    """
    target.H = {site: list(entry) for site, entry in source.H.items()}


def replace_hoppings(
    builder: kwant.Builder, new_value: Callable[[Site, Site, Any], Any]
) -> None:
    """Give each hopping the value ``new_value(tail, head, value)``, without checks.

    The hoppings are those of ``hopping_value_pairs``. The builder gets contents of its
    own, as in `copy_sites_and_hoppings`, and stays as it was if the function raises.
    """
    entries, reverse = {}, kwant.builder.Other
    for tail, old in builder.H.items():
        entries[tail] = entry = list(old)
        for i in range(3, len(entry), 2):
            if entry[i] is not reverse:
                entry[i] = new_value(tail, entry[i - 1], entry[i])
    builder.H = entries


def unchecked_sites(family: SiteFamily, tags: np.ndarray) -> list[Site]:
    """Return the sites of a lattice for rows of integers, without a check of each."""
    return [Site(family, ta.array(tag), True) for tag in tags.tolist()]


def add_unchecked_sites(
    builder: kwant.Builder, terms: Iterable[tuple[Site, Any]]
) -> None:
    """Add pairs of a site and its value. Each must be new, and in the first cell."""
    builder.H.update((site, [site, value]) for site, value in terms)


def add_unchecked_hoppings(
    builder: kwant.Builder, terms: Iterable[tuple[Site, Site, Any, Site, Site]]
) -> None:
    """Add hoppings as ``(tail, head, value, first_head, moved_tail)``.

    Each must be new in both directions, and ``tail`` in the first cell. The last two
    sites are ``symmetry.to_fd(head, tail)``: in a finite builder, ``head, tail``.
    """
    entries, reverse = builder.H, kwant.builder.Other
    for tail, head, value, first_head, moved_tail in terms:
        entries[tail] += head, value
        entries[first_head] += moved_tail, reverse


def is_in_first_cell(builder: kwant.Builder, site: Site) -> bool:
    """Whether the builder stores this very site, and not an image of it."""
    return site in builder.H


# Finalized builders


def stored_values(
    syst: FiniteSystem | InfiniteSystem,
) -> tuple[Sequence[StoredValue], Sequence[StoredValue]]:
    """Return the on-site values by site, and the hoppings by edge of the graph.

    Terms that have the same value share one pair. The graph has each hopping in both
    directions, one of which `is_reverse_hopping`.
    """
    return syst.onsites, syst.hoppings


def graph_edges(graph: kwant.graph.CGraph) -> np.ndarray:
    """Return the pairs of ``list(graph)`` as rows, without a loop in Python."""
    # A graph pickles itself in the compressed sparse row format.
    starts, heads = graph.__reduce__()[2][1][:2]
    tails = np.repeat(np.arange(graph.num_nodes), np.diff(starts))
    return np.c_[tails, np.asarray(heads, int)[: len(tails)]]


def is_reverse_hopping(value: object) -> bool:
    """Whether a stored value only stands for the conjugate of the opposite hopping."""
    return value is kwant.builder.Other


def declares_law(lead: object) -> bool:
    """Whether a lead was finalized from a builder with a conservation law."""
    is_finalized = isinstance(lead, FiniteSystem | InfiniteSystem)
    return is_finalized and lead._cons_law is not None  # type: ignore[attr-defined]


def law_parameters(lead: InfiniteSystem) -> tuple[str, ...]:
    """Return the parameters of a lead's law, which Kwant does not count as its own."""
    return tuple(lead._cons_law[0]._onsite_param_names) if declares_law(lead) else ()


def declared_particle_hole(syst: FiniteSystem | InfiniteSystem) -> Any:
    """Return the ``particle_hole`` that the builder was given, or None."""
    _, operator, _ = syst._symmetries
    if operator is None:
        return None
    # Kwant's operator wraps a function or a dict, so that it takes a site's index.
    return getattr(operator.onsite, "onsite", operator.onsite)


def declared_operators(syst: FiniteSystem | InfiniteSystem) -> list[object]:
    """Return the objects that hold the conservation law and the discrete symmetries.

    They are good for telling whether two systems declare the same, and no more.
    """
    return [syst._cons_law, syst._symmetries]


def is_raised_by_lead_modes(error: BaseException) -> bool:
    """Whether an error comes from Kwant's search for the modes of a lead."""
    frames = traceback.walk_tb(error.__traceback__)
    return any(frame.f_globals is vars(kwant.physics.leads) for frame, _ in frames)


def is_flat_band_error(error: BaseException) -> bool:
    """Whether Kwant failed on a flat band, which only the words of its error tell."""
    return "Flat band" in str(error)


# Translational symmetries
#
# For each family it has met, a TranslationalSymmetry stores its unit cell as integers
# (periods, dual, volume): the periods in units of the family's lattice vectors, as
# columns, and the rows that give the cell of a site as ``dual @ tag // volume``.


def is_reversed(symmetry: Symmetry) -> bool:
    """Whether Kwant counts the cells of a symmetry against its stored periods."""
    return isinstance(symmetry, kwant.TranslationalSymmetry) and symmetry.is_reversed


def has_cell_for(symmetry: Symmetry, family: SiteFamily) -> bool:
    """Whether a symmetry has met a family. One of the user's own knows them all."""
    return family in getattr(symmetry, "site_family_data", [family])


def unit_cells(
    symmetry: kwant.TranslationalSymmetry,
) -> dict[SiteFamily, tuple[np.ndarray, np.ndarray, int]]:
    """Return ``(periods, dual, volume)`` for each family that a symmetry has met."""
    return {
        family: (np.array(periods), np.array(dual), volume)
        for family, (periods, dual, volume) in symmetry.site_family_data.items()
    }


def set_unit_cell(
    symmetry: kwant.TranslationalSymmetry,
    family: SiteFamily,
    periods: ArrayLike,
    dual: ArrayLike,
    volume: int,
) -> None:
    """Choose the unit cell of a family, which Kwant would cut at a slant of its own."""
    symmetry.site_family_data[family] = ta.array(periods), ta.array(dual), volume


class _CellsWithNotes(dict[SiteFamily, object]):
    """Kwant's table of unit cells, as a kind of dict that can take attributes."""


def set_note(symmetry: Symmetry, name: str, note: object) -> None:
    """Leave a note on a symmetry, which its copies and its reverse will carry too.

    Kwant hands the symmetry on to finalized systems and to pickles. But a reversed
    one inherits only the table of unit cells, so the note is put on that.
    """
    if hasattr(symmetry, "site_family_data"):
        shared = symmetry.site_family_data
        symmetry.site_family_data = _CellsWithNotes(shared)
        vars(symmetry.site_family_data).update(getattr(shared, "__dict__", {}))
    setattr(getattr(symmetry, "site_family_data", symmetry), name, note)


def get_note(symmetry: Symmetry, name: str) -> Any:
    """Return what `set_note` has left on a symmetry, or None."""
    return getattr(getattr(symmetry, "site_family_data", symmetry), name, None)


# Site families


def family_with_text(kind: type[_Family], canonical_repr: str) -> _Family:
    """Return a family that can be hashed and compared, but has no other state yet.

    Kwant stores the hash of a family's text, which is another in each process.
    """
    family = object.__new__(kind)
    vars(family).update(canonical_repr=canonical_repr, hash=hash(canonical_repr))
    return family


class LazyLattice(Monatomic):
    """A `kwant.lattice.Monatomic` with a text of its own, which is quick to create.

    Kwant's constructor finds the Voronoi cell, at a cost that is exponential in the
    dimension. Few calls need that, so here it is put off until one does. Kwant sorts
    and compares families by their ``text``.
    """

    def __init__(
        self, vectors: np.ndarray, offset: np.ndarray, text: str, name: str, norbs: int
    ) -> None:
        self._prim_vecs, self.offset = ta.array(vectors), ta.array(offset)
        self.lattice_dim, self.dim = vectors.shape
        self.sublattices = [self]
        SiteFamily.__init__(self, text, name, norbs)

    def __getattr__(self, name: str) -> Any:
        if name in ("inv_pv", "reduced_vecs", "transf", "voronoi"):
            plain = Monatomic(self.prim_vecs, self.offset, norbs=self.norbs)
            self.__dict__ = vars(plain) | vars(self)
        return object.__getattribute__(self, name)
