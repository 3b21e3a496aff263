"""A periodic lattice with a choice of directions to cut: the class `Model`.

A model is a thin front. It holds a private copy of the user's periodic builder, and
hands it to the modules that cut samples (`_sample`, `_device`), or that solve its bulk
(`_boundary`, `_closed_form`, `_levels`).
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any, Self

import kwant
import numpy as np
from kwant.builder import SiteFamily
from numpy.typing import ArrayLike

from .._checks import (
    as_count,
    as_k,
    as_params,
    as_positive,
    as_real,
    check_choice,
    listing,
    suggests_keywords,
)
from .._progress import fraction_bar
from .._types import Momentum, Params, Sites
from .._warnings import IncompleteWarning, warn
from ..geometry import Frame, set_frame
from ..results import Table
from ..systems import orbital_order, periods_of, site_name
from ._blocks import Block, plain_number
from ._boundary import (
    CORNER_ORBITALS,
    CORNER_TOLERANCE,
    Boundaries,
    as_window,
)
from ._boundary_state import BoundaryStates
from ._bulk import Bulk, BulkReader
from ._cell import Moves, with_sublattices
from ._closed_form import solve
from ._device import add_leads, segment
from ._from_blocks import assemble, box_lattice, mirror_lattice
from ._levels import levels
from ._periodicity import check_periodic
from ._printing import boundary_name, format_vectors, outermost_sites, paragraphs
from ._sample import (
    MAX_SITES,
    OUTLINES,
    Outline,
    Shape,
    as_shape,
    check_size,
    cut,
    motif_mask,
    needed_cells,
    resolved_outline,
)
from ._solution import Solution
from ._templates import own_copy, periods_of_face, recut, unfolded

Positions = Mapping[str, Sequence[float]] | None


class Model:
    """A periodic lattice, with a choice of directions to cut, and perhaps of A sites.

    ``print(model)`` says what its boundary is, which parameters it takes, and in which
    order its orbitals are. ``kb.plot(model)`` draws a small sample.

    Parameters
    ----------
    template : kwant.Builder
        A builder with one period for each direction of the lattice. It is copied,
        with its declared symmetries. The bulk is the one that Kwant reads from it.
        In samples, value functions get the actual sites, as with ``fill``.
    A : site families or function, optional
        The families of the A motif, or a predicate on the sites of the unit cell.
        Without ``A``, the model keeps the template's families, cell and orbitals, and
        `solve` looks for combinations of orbitals that act as A.
    codim : int
        The number of open directions. These are the first periods.
    periods : sequence of sequences of int, optional
        The model's periods, as whole-number combinations of the template's, the open
        ones first. The others lie in the boundary, and so give its direction. If they
        span several of the template's cells, the model's cell holds those whole.
        A value function may repeat only with these periods, as Peierls phases do.
    miller : sequence of int, optional
        In place of ``periods``, with ``codim=1``: the Miller indices of the face or
        edge, relative to the template's periods. The model gets the shortest periods
        in that face. Its normal points from the first boundary to the last.
    offset : float or sequence of float, optional
        Chooses the termination. With ``offset=x``, a cell holds the sites whose
        coordinate along each open period, as a fraction of it, lies in ``[x, x + 1)``.
        A sequence has one ``x`` for each open direction.
    params : dict, optional
        Default values of the template's parameters.
    outline : str
        The usual outline of samples: ``"box"``, ``"diamond"``, ``"simplex"`` or
        ``"hexagon"``. See `build`.
    check_hermiticity : bool
        False allows on-site blocks that are not Hermitian, as in Kwant.

    Attributes
    ----------
    template : kwant.Builder
        The bulk builder, with the model's periods and cell. Given ``A``, each site of
        its cell has a family of its own.
    families : dict
        Its families by name. Given ``A``, they are ``"A"`` (or ``"A1"``, ``"A2"``,
        ...), then ``"B"``, ``"B'"``, ... between the motifs along each open direction,
        and ``"C"`` for other sites. Their tags count periods, the open ones first.
        Tag zero is the template's cell, unless that cuts a motif in two: each
        family's ``origin`` is the template's site with that tag.
    A, B : tuple
        The families of the motif, and all others. Both are empty without ``A``.

    Examples
    --------
    Graphene has a zero mode on each zigzag edge, and none on an armchair edge.

    >>> lat = kwant.lattice.honeycomb(norbs=1)
    >>> graphene = kwant.Builder(kwant.TranslationalSymmetry(*lat.prim_vecs))
    >>> graphene[[lat.a(0, 0), lat.b(0, 0)]] = 0
    >>> graphene[lat.neighbors()] = -1
    >>> zigzag = kb.Model(graphene, codim=1)
    >>> [state.boundary for state in zigzag.solve(k=3)]
    [('first',), ('last',)]
    >>> kb.Model(graphene, codim=1, periods=[(1, 0), (-1, 2)]).solve(k=3)
    []
    """

    # Checkpoints recognize a model by its attributes, less those named for a cache. So
    # an attribute that most models do not need has its default here, in the class.
    _moves: Moves = ()  # The sites of the user's cell that the model has in another.
    _cached_reader: BulkReader | None = None
    check_hermiticity: bool = True  # The oldest pickles lack it.
    # Pairs of parameters, the first of which replaces the second on a sample's surface.
    _surface_terms: tuple[tuple[str, str], ...] = ()

    @suggests_keywords
    def __init__(
        self,
        template: kwant.Builder,
        *,
        A: Sites | None = None,
        codim: int,
        periods: ArrayLike | None = None,
        miller: ArrayLike | None = None,
        offset: ArrayLike | None = None,
        params: Params | None = None,
        outline: str = "box",
        check_hermiticity: bool = True,
    ) -> None:
        if not isinstance(template, kwant.Builder):
            raise TypeError(
                f"The template must be a kwant.Builder, not {type(template).__name__}."
            )
        self.codim = as_count("codim", codim)
        if self.codim > (directions := template.symmetry.num_directions):
            raise ValueError(
                f"codim is {codim}, but the template has only {directions} period(s) "
                "to cut. Give it a TranslationalSymmetry in every direction, or pass a "
                "finished sample to kb.exact_states."
            )
        if not template.sites():
            raise ValueError(
                "The template has no sites. Add some to the builder first."
            )
        check_choice("outline", outline, OUTLINES)
        self.outline, self.check_hermiticity = outline, check_hermiticity
        self.params = dict(as_params(params))
        for name, value in self.params.items():
            number = plain_number(value)
            if isinstance(number, float | complex) and not np.isfinite(number):
                raise ValueError(f"The parameter {name} is {value}; it must be finite.")

        if miller is not None:
            if periods is not None or self.codim != 1:
                raise ValueError(
                    "miller chooses the periods of a single face, so it needs codim=1 "
                    "and no periods. For a hinge or a supercell, give periods alone."
                )
            periods = periods_of_face(template, miller)
        if periods is not None or offset is not None:
            template = recut(template, self.codim, periods, offset)
        if A is None:
            self.template = own_copy(template)
        else:
            self.template, moves = with_sublattices(
                template, A, self.codim, self.params
            )
            if moves:
                self._moves = moves
        self.families = _by_name(site.family for site in self.template.sites())
        with_roles = () if A is None else self.families.values()
        self.A = tuple(family for family in with_roles if family.is_A)
        self.B = tuple(family for family in with_roles if not family.is_A)

        # Report a bad outline and bad values now.
        resolved_outline(outline, _periods(self), self.codim)
        if self.params.keys() >= set(_reader(self).parameters):
            bulk_of(self, None, of_samples=False, with_loss=True)

    @classmethod
    @suggests_keywords
    def from_blocks(
        cls,
        h_A: Block,
        h_plus: Block | Sequence[Block],
        h_minus: Block | Sequence[Block],
        *,
        h_B: Block | Sequence[Block] = None,
        bonds: Mapping[tuple[str, str, int | Sequence[int]], Block] | None = None,
        params: Params | None = None,
        A_orbitals: Sequence[int] | None = None,
        vectors: ArrayLike | None = None,
        positions: Positions = None,
        outline: str = "box",
        check_hermiticity: bool = True,
    ) -> Self:
        """Make a model from the blocks of its Hamiltonian.

        A block is a number, a matrix, or a function of named parameters that
        returns one. A dict ``{d: block}`` adds hoppings over ``d`` periods along
        the periodic directions, and stands for ``Σ block exp(i k·d)``. Hermitian
        conjugates are implied: ``h_A={0: V, 1: t}`` is ``V + 2 t cos k``.

        Parameters
        ----------
        h_A : block
            The Hamiltonian of one A motif.
        h_plus, h_minus : list of blocks
            Lists with, for each open direction ``s``, the blocks
            ``<A, R|H|B_s, R>`` and ``<A, R|H|B_s, R - e_s>``.
        h_B : list of blocks, optional
            A list with the Hamiltonian of each ``B_s``. Zero by default.
        bonds : dict, optional
            Hoppings among B sites. The key ``("B", "B'", (1, -1))`` gives
            ``<B, R|H|B', R + e_0 - e_1>``.
        params : dict, optional
            Default values of the parameters.
        A_orbitals : sequence of int, optional
            The number of orbitals on each site of the motif. One site by default.
        vectors : array, optional
            The lattice vectors, the open ones first. Unit vectors by default.
        positions : dict, optional
            Positions in the cell by family name, in units of ``vectors``.
        outline : str
            The usual outline of samples. See `build`.
        check_hermiticity : bool
            False allows any matrix within a site, in ``h_A`` and ``h_B``. Hoppings
            between sites still imply their conjugates.

        Returns
        -------
        model : Model

        Examples
        --------
        A chiral hinge state with the energy ``sin k``:

        >>> model = kb.Model.from_blocks({1: -0.5j}, h_plus=[0.2, 0.4], h_minus=[1, 1])
        >>> model.solve(k=np.pi / 6)
           energy  r             boundary      localization_length
        0  0.5     (-0.2, -0.4)  first, first  0.6213, 1.091
        """
        groups, couplings = box_lattice(h_A, h_plus, h_minus, h_B, bonds)
        template = assemble(
            groups, couplings, params, A_orbitals, vectors, positions, check_hermiticity
        )
        codim = len(groups["A"])
        return cls(
            template,
            A=_is_A,
            codim=codim,
            params=params,
            outline=outline,
            check_hermiticity=check_hermiticity,
        )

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
        params: Params | None = None,
        A_orbitals: Sequence[int] | None = None,
        vectors: ArrayLike | None = None,
        positions: Positions = None,
        check_hermiticity: bool = True,
    ) -> Self:
        """Make a mirror-symmetric stack, whose samples are diamonds.

        Layers of A and B alternate with layers of B'I and B'II along the second
        direction. Blocks are written as in `from_blocks`.

        Parameters
        ----------
        h_A, h_B, h_plus, h_minus : block
            The blocks of the first layer.
        h_I, h_II, g_plus, g_minus : block
            The same for the second layer, with B'I for A and B'II for B.
        s_A, s_B : block
            The hoppings from A to B'I and from B to B'II, equal above and below.
        params, A_orbitals, vectors, positions, check_hermiticity
            As in `from_blocks`.

        Returns
        -------
        model : Model

        Examples
        --------
        The mirror symmetry gives ``r = -1`` across the layers.

        >>> model = kb.Model.from_layers(0, 0.5, 1, g_plus=1, g_minus=1, s_A=1, s_B=1)
        >>> model.solve()[0].boundary
        ('first', 'extended')
        """
        groups, couplings = mirror_lattice(
            (h_A, h_B, h_plus, h_minus), (h_I, h_II, g_plus, g_minus), s_A, s_B
        )
        template = assemble(
            groups, couplings, params, A_orbitals, vectors, positions, check_hermiticity
        )
        return cls(
            template,
            A=_is_A,
            codim=2,
            params=params,
            outline="diamond",
            check_hermiticity=check_hermiticity,
        )

    @property
    def periodic(self) -> int:
        """The number of directions that stay periodic in a sample."""
        return int(self.template.symmetry.num_directions) - self.codim

    # Samples

    @suggests_keywords
    def build(
        self,
        shape: Shape,
        *,
        termination: str | None = None,
        outline: Outline | None = None,
        max_sites: int | None = MAX_SITES,
    ) -> kwant.Builder:
        """Cut a sample, which stays periodic along the other directions.

        Parameters
        ----------
        shape : int or sequence of int
            The number of A motifs, or of cells, along each open direction. One number
            is enough for a simplex and a hexagon.
        termination : str, optional
            ``"A"`` ends on A motifs, which makes the states exact. ``"cell"`` keeps
            whole unit cells, and is the default without A sites and for a simplex.
        outline : str or function, optional
            Which cells ``m`` of the box to keep, in place of ``self.outline``.

            - ``"box"``: all.
            - ``"diamond"``: a sample with its tips on the axes. Its sizes are odd.
            - ``"simplex"``: the triangle or tetrahedron with ``sum(m) < shape``.
            - ``"hexagon"``: the regular hexagon that is an odd number of cells across.
              The two open periods must be equally long, and 60° or 120° apart.
            - A function: those for which ``outline(m)`` is true. Each index in ``m``
              counts from 0.
        max_sites : int or None
            Refuse larger samples. None lifts the limit.

        Returns
        -------
        sample : kwant.Builder

        Examples
        --------
        >>> model = kb.models.bbh()
        >>> len(model.build((4, 4)).sites())
        16
        >>> len(model.build((4, 4), outline=lambda m: min(m) < 2).sites())  # An L.
        12
        """
        return self._cut(*self._checked(shape, outline, termination, 1, max_sites))

    @suggests_keywords
    def device(
        self,
        shape: Shape,
        length: int,
        *,
        termination: str | None = None,
        outline: Outline | None = None,
        leads: bool = True,
        max_sites: int | None = MAX_SITES,
    ) -> kwant.Builder:
        """Cut a piece of a wire, and attach the wire's two halves as leads.

        Parameters
        ----------
        shape, termination, outline, max_sites
            The cross-section and the limit on the size, as in `build`.
        length : int
            The number of periods in the scattering region.
        leads : bool
            False leaves the ends bare, for contacts.

        Returns
        -------
        device : kwant.Builder
            Lead 0 is at its low end, and lead 1 at its high end.

        Examples
        --------
        >>> model = kb.models.qwz()
        >>> device = model.device(10, length=4)
        >>> round(float(kb.conductance(device, 0.1, params=model.params)), 6)
        1.0
        """
        if self.periodic != 1:
            raise ValueError(
                "A device needs a model with one periodic direction, but this one "
                f"has {self.periodic}. Use build(shape), and attach leads with Kwant."
            )
        length = as_count("length", length)
        section = self._checked(shape, outline, termination, length, max_sites)
        wire = self._cut(*section, periodic=False)
        device = segment(wire, length, None)
        if leads:
            add_leads(device, self._cut(*section) if self._moves else wire)
        return device

    def _checked(
        self,
        shape: Shape,
        outline: Outline | None,
        termination: str | None,
        length: int,
        max_sites: int | None,
    ) -> tuple[tuple[int, ...], Outline, str]:
        """Check what the user asks for, and return the arguments of `_cut`."""
        outline, termination = _boundary_of_samples(self, outline, termination)
        sizes = as_shape(shape, self.codim, outline)
        check_size(self.template, sizes, outline, length, max_sites)
        return sizes, outline, termination

    def _cut(
        self,
        shape: tuple[int, ...],
        outline: Outline,
        termination: str,
        *,
        periodic: bool = True,
    ) -> kwant.Builder:
        """Cut a sample, or if not ``periodic``, a wire to take a finite piece of."""
        template = unfolded(self.template, _unfolded_along(self) if periodic else None)
        syst = cut(template, shape, outline, termination)
        if not self.A:  # The families are the user's, and do not tell the directions.
            set_frame(syst.symmetry, Frame(self.template.symmetry, self.codim))
        return syst

    # What needs no sample

    @suggests_keywords
    def boundary_states(
        self,
        k: Momentum | None = None,
        *,
        window: tuple[float, float] | None = None,
        params: Params | None = None,
        termination: str | None = None,
        outline: Outline | None = None,
        tolerance: float = CORNER_TOLERANCE,
        max_orbitals: int | None = CORNER_ORBITALS,
        progress: bool | None = None,
    ) -> BoundaryStates:
        """Find the states on the boundaries that `build` cuts, with no far side.

        These are all states in a gap of the continuum, and those in closed form at any
        energy. They live on the ends, edges or surfaces of a model with one open
        direction, and on the hinges or corners of one with two or three.

        Parameters
        ----------
        k : float or sequence of float, optional
            The momentum along the periodic directions, if there are any.
        window : (float, float), optional
            The lowest and the highest energy to return. It changes no answer.
        params : dict, optional
            Values that replace those of ``self.params``.
        termination, outline : str, optional
            The boundary, by its name in `build`. With three open directions it must be
            a box.
        tolerance : float
            For hinges and corners: samples grow until the error of each energy is
            below this fraction of the largest hopping.
        max_orbitals : int or None
            For hinges and corners: the size at which samples stop growing.
        progress : bool, optional
            Whether to show a progress bar. By default a long call in a terminal or a
            notebook has one.

        Returns
        -------
        states : BoundaryStates
            A list of `BoundaryState`, sorted by energy.

        Warns
        -----
        IncompleteWarning
            If the faces are gapless, if ``max_orbitals`` is too small, or if a gap is
            too narrow to search or too costly to prove.

        Notes
        -----
        With one open direction, the continuum is that of the bulk. The states are
        counted, and their energies hold to 1e-10 of the largest hopping. A state that
        is closer than this to a band is a part of it.

        With more, the continuum includes the states of all faces and, for corners in
        three dimensions, of all hinges. Its gaps are proved. A state that is nearer to
        it than the list's ``margin``, a few percent of the gap, may be missed, unless
        it has a closed form.

        Examples
        --------
        >>> for state in kb.models.qwz().boundary_states(k=0.3):
        ...     print(f"{state.energy:+.6f}", state.boundary)
        -0.295520 ('last',)
        +0.295520 ('first',)
        """
        momentum, energies = as_k(k, self.periodic), as_window(window)
        tolerance = as_positive("tolerance", tolerance)
        limit = (
            np.inf if max_orbitals is None else as_count("max_orbitals", max_orbitals)
        )
        boundaries = boundaries_of(self, params, termination, outline)
        is_short = len(boundaries.needs) < 20 and self.codim == 1
        with fraction_bar(progress, is_short=is_short) as report:
            found = boundaries.search(momentum, energies, tolerance, limit, report)
        for message in found.gapless + found.doubts:
            warn(message, IncompleteWarning)
        return found.states

    @suggests_keywords
    def solve(
        self, k: Momentum | None = None, params: Params | None = None
    ) -> list[Solution]:
        """Return the boundary states that have a closed form, sorted by energy.

        These are the states of product form only: one vector on the orbitals, times
        an envelope along each open direction. A lattice may have other boundary states
        beside them, or instead of them. `boundary_states` finds those too.

        Parameters
        ----------
        k : float or sequence of float
            The phase per period along each periodic direction, if there are any.
        params : dict, optional
            Values that override ``self.params``.

        Returns
        -------
        states : list of Solution
            With A sites, the states that are exact in any sample that ends on them.
            Without, those that decay away from an end, edge, hinge or corner of the
            half-infinite lattice. The list is then empty if the product form exists,
            but does not decay. With loss or gain, it is the product of the right and
            the left state that has to decay.

        Raises
        ------
        NotSolvableError
            If no state has product form. The message says which condition fails.

        Examples
        --------
        >>> kb.models.breathing_kagome(t1=0.3, t3=0.2).solve()
           energy  r             boundary     localization_length
        0  0       (-0.3, -1.5)  first, last  0.8306, 2.466
        """
        momentum = as_k(k, self.periodic)
        found = solve(bulk_of(self, params, with_loss=True), momentum, self.outline)
        if not self.check_hermiticity:
            found = [replace(each, energy=complex(each.energy)) for each in found]
        return Table(found)

    @suggests_keywords
    def bloch(self, k: Momentum, params: Params | None = None) -> np.ndarray:
        """Return the bulk Bloch matrix ``Σ_d <R|H|R + d> exp(i k·d)``.

        Parameters
        ----------
        k : float or sequence of float
            The phase per period along every direction, the open ones first.
        params : dict, optional
            Values that override ``self.params``.

        Returns
        -------
        matrix : numpy.ndarray
            Its orbitals are those of ``self.template.sites()`` in turn, as
            ``print(model)`` lists them. Without A sites, that is Kwant's own order.

        Examples
        --------
        >>> kb.models.ssh(t1=0.5).bloch(0).real.tolist()
        [[0.0, -1.5], [-1.5, 0.0]]
        """
        momentum = as_k(k, self.codim + self.periodic)
        bulk = bulk_of(self, params, of_samples=False, with_loss=True)
        return bulk.hamiltonian.dense(momentum)

    @suggests_keywords
    def levels(
        self, shape: Shape, *, k: Momentum | None = None, params: Params | None = None
    ) -> np.ndarray:
        """Return all levels of ``build(shape)`` in closed form, without building it.

        This uses the extended Bloch theorem of Kunst, van Miert and Bergholtz
        (arXiv:1812.03099). If the Bloch waves at opposite open momenta combine into
        standing waves that vanish outside a slab of ``M`` motifs, its levels are those
        of one motif and the Bloch bands at ``π j / M``, for ``0 < j < M``. That is
        checked on the Hamiltonian. With several open directions, the model must be a
        Lieb lattice.

        Parameters
        ----------
        shape : int or sequence of int
            The number of A motifs, or of cells, along each open direction.
        k : float or sequence of float
            The phase per period along each periodic direction, if there are any.
        params : dict, optional
            Values that override ``self.params``.

        Returns
        -------
        energies : numpy.ndarray
            The sorted levels.

        Raises
        ------
        ValueError
            If the theorem does not hold. `kwant_boundaries.spectrum` needs none.

        Examples
        --------
        >>> kb.models.ssh(t1=0.5).levels(2).round(3).tolist()
        [-1.118, 0.0, 1.118]
        >>> len(kb.models.strong_ti().levels(1000, k=(0.1, 0.2)))
        3998
        """
        if self.outline != "box":
            raise ValueError("The closed form needs a box. Use kb.spectrum instead.")
        shape, momentum = as_shape(shape, self.codim, "box"), as_k(k, self.periodic)
        bulk = bulk_of(self, params, shape=shape)
        _check_periodic(self, bulk, self.B, shape)
        termination = _usual_termination(self, "box")
        needs = {
            site: needed_cells(self.template, site, self.codim, termination)
            for site in self.template.sites()
        }
        return levels(bulk, [needs[site] for site in bulk.sites], shape, momentum)

    # Momenta in the unit of the positions

    def wave_vector(self, k: ArrayLike) -> np.ndarray:
        """Convert phases per period to wave vectors, in the unit of the positions.

        Parameters
        ----------
        k : array
            One momentum or many, as `solve` takes them.

        Returns
        -------
        q : numpy.ndarray
            With one periodic direction, the wave number along it for each ``k``. With
            more, vectors along the boundary, whose Cartesian components are the last
            axis.

        Examples
        --------
        >>> model = kb.models.bhz(a=20)  # A grid of 20 Å.
        >>> float(model.wave_vector(0.1))  # In 1 / Å.
        0.005
        """
        periods = self._periods_of_boundary()
        if len(periods) == 1:
            return as_real("k", k) / np.linalg.norm(periods)
        return _as_rows("k", k, len(periods)) @ np.linalg.pinv(periods).T

    def k_from_wave_vector(self, q: ArrayLike) -> np.ndarray:
        """Convert wave vectors, in the unit of the positions, to phases per period.

        Parameters
        ----------
        q : array
            With one periodic direction, wave numbers along it. With more, vectors
            whose Cartesian components are the last axis. Their part at right angles
            to the boundary does not count.

        Returns
        -------
        k : numpy.ndarray
            The momenta, as `solve` takes them.

        Examples
        --------
        >>> model = kb.models.bhz(a=20)  # A grid of 20 Å.
        >>> model.k_from_wave_vector([0.01, 0.02]).tolist()  # From 1 / Å.
        [0.2, 0.4]
        """
        periods = self._periods_of_boundary()
        if len(periods) == 1:
            return as_real("q", q) * np.linalg.norm(periods)
        return _as_rows("q", q, periods.shape[1]) @ periods.T

    def _periods_of_boundary(self) -> np.ndarray:
        if not self.periodic:
            raise ValueError(
                "All directions of this model are open, so its states have no momentum."
            )
        return _periods(self)[self.codim :]

    # Printing and copying

    def __repr__(self) -> str:
        vectors = np.split(_periods(self), [self.codim])
        return (
            f"<Model: {self._cell_in_words()}; "
            f"open along {format_vectors(vectors[0])}; "
            f"periodic along {format_vectors(vectors[1])}; "
            f"parameters {self._parameters_in_words()}>"
        )

    def __str__(self) -> str:
        across, along = np.split(_periods(self), [self.codim])
        boundary = boundary_name(self.codim, self.periodic)
        if self.periodic:
            boundary += f" along {format_vectors(along)}"
        entries = {"Open along": format_vectors(across)}
        termination = _usual_termination(self, self.outline)
        for axis in range(self.codim):
            for name, side in ("first", 1), ("last", -1):
                label = f"Axis {axis}, {name}"
                if self.codim == 1:
                    label = f"{name.capitalize()} boundary"
                entries[label] = outermost_sites(
                    self.template, self.codim, termination, axis, side
                )
        if self.codim == 1 and self.periodic:
            normal = np.linalg.pinv(_periods(self)).T[:1]  # A reciprocal vector.
            unit = format_vectors(normal / np.linalg.norm(normal))
            entries["Normal"] = f"{unit}, from the first boundary to the last"
        entries["Cell"] = self._cell_in_words()
        entries["Orbitals"] = self._orbitals_in_words()
        entries["Parameters"] = self._parameters_in_words()
        entries["To draw it"] = "kb.plot(model)"
        return paragraphs(f"Model with {boundary}", entries)

    def _cell_in_words(self) -> str:
        if not self.A:
            return f"{len(self.template.sites())} site(s) in a cell, no A sites"
        return "families " + listing(
            name if family.origin is None else f"{name} = {site_name(family.origin)}"
            for name, family in self.families.items()
        )

    def _orbitals_in_words(self) -> str:
        sites = list(self.template.sites())
        norbs = [site.family.norbs for site in sites]
        if None in norbs:  # Only the on-site values tell how many there are.
            if not self.params.keys() >= set(_reader(self).parameters):
                return f"those of {listing(map(site_name, sites))} in turn"
            bulk = bulk_of(self, None, of_samples=False, with_loss=True)
            norbs = list(Counter(bulk.sites).values())
        return orbital_order(sites, norbs)

    def _parameters_in_words(self) -> str:
        missing = [name for name in _reader(self).parameters if name not in self.params]
        return listing(
            [f"{name}={value!r}" for name, value in self.params.items()]
            + [f"{name} (no default)" for name in missing]
        )

    def __getstate__(self) -> dict[str, Any]:
        return {name: v for name, v in vars(self).items() if name != "_cached_reader"}


def check_model(model: object, advice: str = "") -> None:
    """Refuse anything but a `Model`, adding ``advice`` to the error."""
    if not isinstance(model, Model):
        raise TypeError(
            f"Expected a Model, not {type(model).__name__}. Take one from kb.models, "
            "or make one from a periodic builder with kb.Model(template, codim=...). "
            f"{advice}".rstrip()
        )


def bulk_of(
    model: Model,
    params: Params | None,
    *,
    of_samples: bool = True,
    with_loss: bool = False,
    shape: tuple[int, ...] | None = None,
) -> Bulk:
    """Evaluate a model's template, with ``params`` in place of its defaults.

    With ``of_samples``, refuse it unless it is what each motif of a sample sees: of
    any sample, or of one with this ``shape``. A caller that copes with a non-Hermitian
    matrix says so by ``with_loss``.
    """
    reader = _reader(model)
    merged = reader.merged(model.params, params)
    h, sites = reader.hamiltonian(merged, model.check_hermiticity)
    if not (h.is_hermitian or with_loss):
        raise ValueError(
            "This needs a Hermitian Hamiltonian, but the model has loss, gain or a "
            "non-reciprocal bond at these parameters."
        )
    size_A = sum(family.norbs for family in model.A)
    bulk = Bulk(h, sites, size_A, model.codim, reader.periods, merged)
    if of_samples:  # Terms among B sites may vary: no closed form depends on them.
        _check_periodic(model, bulk, model.A, shape)
    return bulk


def _check_periodic(
    model: Model,
    bulk: Bulk,
    families: Sequence[SiteFamily],
    shape: tuple[int, ...] | None = None,
) -> None:
    """Refuse terms that change from cell to cell: all, or those on some families."""
    reader, symmetry = _reader(model), model.template.symmetry
    terms = [
        (sites, value)
        for sites, value in reader.varying
        if not families or any(site.family in families for site in sites)
    ]
    if terms:
        along = _unfolded_along(model)
        check_periodic(terms, bulk, symmetry, along, shape, reader.passed)


def boundaries_of(
    model: Model,
    params: Params | None,
    termination: str | None = None,
    outline: Outline | None = None,
) -> Boundaries:
    """Return the boundaries that a model's samples have, at these parameters."""
    outline, termination = _boundary_of_samples(model, outline, termination)
    bulk = bulk_of(model, params, with_loss=True)
    is_uniform = all(bulk.params[a] == bulk.params[b] for a, b in model._surface_terms)
    if model.A:
        try:  # A closed form does not depend on the terms among B, but other states do.
            _check_periodic(model, bulk, model.B)
        except ValueError:
            is_uniform = False
    return Boundaries(model, bulk, outline, termination, is_uniform)


def cell_mask(model: Model, shape: tuple[int, ...], outline: Outline) -> np.ndarray:
    """Mark the cells of the box that ``model.build(shape, outline=outline)`` keeps."""
    return motif_mask(shape, resolved_outline(outline, _periods(model), model.codim))


def _boundary_of_samples(
    model: Model, outline: Outline | None, termination: str | None
) -> tuple[Outline, str]:
    """Check a user's outline and termination, and fill in the defaults."""
    outline = model.outline if outline is None else outline
    outline = resolved_outline(outline, _periods(model), model.codim)
    if termination is None:
        termination = _usual_termination(model, outline)
    check_choice("termination", termination, ("A", "cell"))
    if termination == "A" and not model.A:
        raise ValueError(
            "The model has no A sites to end on, so its samples are whole cells. "
            "Leave termination out. To end between two sites of a cell, use "
            "kb.Model(..., offset=...)."
        )
    return outline, termination


def _usual_termination(model: Model, outline: Outline) -> str:
    """Return what samples end on by default: ``"A"`` or ``"cell"``."""
    return "A" if model.A and outline != "simplex" else "cell"


def moved_sites(model: Model) -> Moves:
    """Return the sites of the user's template that the model has in another cell."""
    return model._moves


def _reader(model: Model) -> BulkReader:
    """Return a reader of the model's template as it is now."""
    reader = model._cached_reader
    if reader is None or not reader.is_current(model.template):
        reader = model._cached_reader = BulkReader(model.template)
    return reader


def _periods(model: Model) -> np.ndarray:
    """Return the lattice vectors as rows, the open ones first."""
    return periods_of(model.template.symmetry, next(iter(model.template.sites())))


def _unfolded_along(model: Model) -> int | None:
    """Return along how many directions a sample's functions see the actual sites.

    None stands for all. But Kwant calls the functions of a periodic sample on the
    model's cell. If that is not the user's along a periodic direction, they must stay
    folded there.
    """
    is_shifted = any(any(move[model.codim :]) for _, move in model._moves)
    return model.codim if is_shifted else None


def _as_rows(name: str, vectors: ArrayLike, size: int) -> np.ndarray:
    """Return an argument as an array whose last axis has the given size."""
    array = as_real(name, vectors)
    if array.shape[-1:] != (size,):
        raise ValueError(
            f"{name} must have {size} components along its last axis, but its shape is "
            f"{array.shape}."
        )
    return array


def _by_name(families: Iterable[SiteFamily]) -> dict[str, SiteFamily]:
    """Index families by name. Kwant lets several share one, which are numbered."""
    named: dict[str, SiteFamily] = {}
    for family in dict.fromkeys(families):
        name = str(family.name)
        named[f"{name}#{len(named)}" if name in named else name] = family
    return named


def _is_A(site: kwant.builder.Site) -> bool:
    return bool(site.family.is_A)
