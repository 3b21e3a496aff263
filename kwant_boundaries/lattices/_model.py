"""A lattice of A motifs and B sublattices, from which samples are cut."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any, Self

import kwant
import numpy as np

from .._checks import (
    as_count,
    as_k,
    as_params,
    check_choice,
    listing,
    suggests_keywords,
)
from ..systems import Sublattice, System, parameters_of, read_graph, site_name
from ._blocks import Block, plain_number
from ._bulk import bulk_of
from ._cell import Moves, with_sublattices
from ._declarations import box_lattice, mirror_lattice
from ._device import add_leads, segment
from ._levels import lieb_levels
from ._origins import unfolded
from ._sample import MAX_SITES, OUTLINES, Shape, as_shape, check_size, cut
from ._solution import Solution, solve
from ._templates import assemble

Params = Mapping[str, Any] | None
Positions = Mapping[str, Sequence[float]] | None


class Model:
    """A periodic lattice, with a choice of A sites and of directions to cut.

    Parameters
    ----------
    template
        A builder with one period for each direction of the lattice. It is copied,
        with its declared symmetries. The bulk is the one that Kwant reads from it.
        In samples, value functions get the actual sites, as with ``fill``.
    A
        The families of the A motif, or a predicate on the sites of the unit cell.
    codim
        The number of open directions. These are the template's first periods.
    params
        Default values of the template's parameters.
    outline
        ``"box"``, or ``"diamond"`` for samples with their tips on the axes.

    Attributes
    ----------
    template
        The bulk builder, with a family of its own for each site of the cell.
    families
        These families by name: ``"A"`` (or ``"A1"``, ``"A2"``, ...), then ``"B"``,
        ``"B'"``, ... between the motifs along each open direction. Other sites of
        a user's template are ``"C"``. Tags count periods, the open ones first.
        Tag zero is the template's cell, unless that cuts a motif in two: each
        family's ``origin`` is the template's site with that tag.
    A, B
        The families of the motif, and all others.
    """

    # The sites of the user's cell that the model has in another one.
    _moves: Moves = ()

    @suggests_keywords
    def __init__(
        self,
        template: kwant.Builder,
        *,
        A: Any,
        codim: int,
        params: Params = None,
        outline: str = "box",
    ) -> None:
        if not isinstance(template, kwant.Builder):
            raise TypeError(
                f"The template must be a kwant.Builder, not {type(template).__name__}."
            )
        self.codim = as_count("codim", codim)
        if self.codim > (periods := template.symmetry.num_directions):
            raise ValueError(
                f"codim is {codim}, but the template has only {periods} period(s) to "
                "cut. Give it a TranslationalSymmetry in every direction, or pass a "
                "finished sample to kb.exact_states."
            )
        check_choice("outline", outline, OUTLINES)
        self.outline = outline
        self.params = dict(as_params(params))
        for name, value in self.params.items():
            number = plain_number(value)
            if isinstance(number, float | complex) and not np.isfinite(number):
                raise ValueError(f"The parameter {name} is {value}; it must be finite.")
        self.template, moves = with_sublattices(template, A, self.codim, self.params)
        if moves:
            self._moves = moves
        sites = self.template.sites()
        self.families: dict[str, Sublattice] = {s.family.name: s.family for s in sites}
        self.A = tuple(f for f in self.families.values() if f.is_A)
        self.B = tuple(f for f in self.families.values() if not f.is_A)
        taken = parameters_of(read_graph(self.template))
        if self.params.keys() >= set(taken):  # Report bad values now.
            system = System(self.template, {n: self.params[n] for n in taken})
            system.hamiltonian(self.params)

    @classmethod
    @suggests_keywords
    def from_blocks(
        cls,
        h_A: Block,
        h_plus: Block | Sequence[Block],
        h_minus: Block | Sequence[Block],
        *,
        h_B: Block | Sequence[Block] = None,
        bonds: Mapping[tuple[str, str, Any], Block] | None = None,
        params: Params = None,
        A_orbitals: Sequence[int] | None = None,
        vectors: Any = None,
        positions: Positions = None,
        outline: str = "box",
    ) -> Self:
        """Make a model from the blocks of its Hamiltonian.

        A block is a number, a matrix, or a function of named parameters that
        returns one. A dict ``{d: block}`` adds hoppings over ``d`` periods along
        the periodic directions, and stands for ``Σ block exp(i k·d)``. Hermitian
        conjugates are implied: ``h_A={0: V, 1: t}`` is ``V + 2 t cos k``.

        Parameters
        ----------
        h_A
            The Hamiltonian of one A motif.
        h_plus, h_minus
            Lists with, for each open direction ``s``, the blocks
            ``<A, R|H|B_s, R>`` and ``<A, R|H|B_s, R - e_s>``.
        h_B
            A list with the Hamiltonian of each ``B_s``. Zero by default.
        bonds
            Hoppings among B sites. The key ``("B", "B'", (1, -1))`` gives
            ``<B, R|H|B', R + e_0 - e_1>``.
        params
            Default values of the parameters.
        A_orbitals
            The number of orbitals on each site of the motif. One site by default.
        vectors
            The lattice vectors, the open ones first. Unit vectors by default.
        positions
            Positions in the cell by family name, in units of ``vectors``.
        outline
            ``"box"`` or ``"diamond"``.
        """
        places, couplings = box_lattice(h_A, h_plus, h_minus, h_B, bonds)
        template = assemble(places, couplings, params, A_orbitals, vectors, positions)
        codim = len(places["A"])
        return cls(template, A=_is_A, codim=codim, params=params, outline=outline)

    @classmethod
    @suggests_keywords
    def from_layers(
        cls,
        h_A: Block,
        h_plus: Block,
        h_minus: Block,
        *,
        g_plus: Block,
        g_minus: Block,
        s_A: Block,
        s_B: Block,
        h_B: Block = None,
        h_I: Block = None,
        h_II: Block = None,
        params: Params = None,
        A_orbitals: Sequence[int] | None = None,
        vectors: Any = None,
        positions: Positions = None,
    ) -> Self:
        """Make a mirror-symmetric stack, whose samples are diamonds.

        Layers of A and B alternate with layers of B'I and B'II along the second
        direction. Blocks and the remaining arguments are as in `from_blocks`.

        Parameters
        ----------
        h_A, h_B, h_plus, h_minus
            The blocks of the first layer.
        h_I, h_II, g_plus, g_minus
            The same for the second layer, with B'I for A and B'II for B.
        s_A, s_B
            The hoppings from A to B'I and from B to B'II, equal above and below.
        """
        places, couplings = mirror_lattice(
            (h_A, h_B, h_plus, h_minus), (h_I, h_II, g_plus, g_minus), s_A, s_B
        )
        template = assemble(places, couplings, params, A_orbitals, vectors, positions)
        return cls(template, A=_is_A, codim=2, params=params, outline="diamond")

    @property
    def periodic(self) -> int:
        """The number of directions that stay periodic in a sample."""
        return int(self.template.symmetry.num_directions) - self.codim

    @suggests_keywords
    def build(
        self, shape: Shape, *, termination: str = "A", max_sites: int | None = MAX_SITES
    ) -> kwant.Builder:
        """Cut a sample, which stays periodic along the other directions.

        Parameters
        ----------
        shape
            The number of A motifs along each open direction.
        termination
            ``"A"`` ends on A motifs, which makes the states exact. ``"cell"`` keeps
            whole unit cells.
        max_sites
            Refuse larger samples. None lifts the limit.
        """
        shape = as_shape(shape, self.codim, self.outline)
        check_size(self.template, shape, self.outline, 1, max_sites)
        return self._cut(shape, termination)

    @suggests_keywords
    def device(
        self,
        shape: Shape,
        length: int,
        *,
        termination: str = "A",
        leads: bool = True,
        max_sites: int | None = MAX_SITES,
    ) -> kwant.Builder:
        """Cut ``length`` periods of a wire, and attach its two halves as leads.

        Lead 0 is at the low end and lead 1 at the high end. ``leads=False`` leaves
        the ends bare, for contacts. The other arguments are as in `build`.
        """
        if self.periodic != 1:
            raise ValueError(
                "A device needs a model with one periodic direction, but this one "
                f"has {self.periodic}. Use build(shape), and attach leads with Kwant."
            )
        shape = as_shape(shape, self.codim, self.outline)
        length = as_count("length", length)
        check_size(self.template, shape, self.outline, length, max_sites)
        wire = self._cut(shape, termination, periodic=False)
        device = segment(wire, length, None)
        if leads:
            add_leads(device, self._cut(shape, termination) if self._moves else wire)
        return device

    @suggests_keywords
    def solve(self, k: Any = None, params: Params = None) -> list[Solution]:
        """Return the exact states in closed form, sorted by energy.

        ``k`` is the momentum along the periodic directions, and ``params``
        overrides ``self.params``. Raises `NotSolvableError` if there is no state.
        """
        momentum = as_k(k, self.periodic)
        return solve(bulk_of(self, params), momentum, self.outline)

    @suggests_keywords
    def bloch(self, k: Any, params: Params = None) -> np.ndarray:
        """Return the bulk Bloch matrix ``Σ_d <R|H|R + d> exp(i k·d)``.

        ``k`` has one entry per lattice vector, the open ones first. The orbitals
        are those of ``self.families`` in turn.
        """
        momentum = as_k(k, self.codim + self.periodic)
        return bulk_of(self, params, of_samples=False).hamiltonian.dense(momentum)

    @suggests_keywords
    def levels(
        self, shape: Shape, *, k: Any = None, params: Params = None
    ) -> np.ndarray:
        """Return the whole sorted spectrum of ``build(shape)`` in closed form.

        This exists for Lieb lattices in any dimension, the SSH chain included.
        """
        if self.outline != "box":
            raise ValueError("The closed form needs a box. Use kb.spectrum instead.")
        shape, momentum = as_shape(shape, self.codim, "box"), as_k(k, self.periodic)
        return lieb_levels(bulk_of(self, params), shape, momentum)

    def __repr__(self) -> str:
        params = listing(f"{name}={value!r}" for name, value in self.params.items())
        names = (
            name if family.origin is None else f"{name} = {site_name(family.origin)}"
            for name, family in self.families.items()
        )
        vectors = [tuple(v) for v in np.round(self.A[0].prim_vecs, 3).tolist()]
        return (
            f"<Model: families {listing(names)}; "
            f"open along {listing(vectors[: self.codim])}; "
            f"periodic along {listing(vectors[self.codim :])}; parameters {params}>"
        )

    def _cut(
        self, shape: tuple[int, ...], termination: str, *, periodic: bool = True
    ) -> kwant.Builder:
        """Cut a sample, or if not ``periodic``, a wire to take a finite piece of."""
        # Along the periodic directions, Kwant's cell of a sample is the model's.
        shifted = periodic and any(any(move[self.codim :]) for _, move in self._moves)
        template = unfolded(self.template, self.codim if shifted else None)
        return cut(template, shape, self.outline, termination)


def moved_sites(model: Model) -> Moves:
    """Return the sites of the user's template that the model has in another cell."""
    return model._moves


def _is_A(site: kwant.builder.Site) -> bool:
    return bool(site.family.is_A)
