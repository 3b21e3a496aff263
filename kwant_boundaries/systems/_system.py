"""Evaluate the Hamiltonian of a Kwant system, quickly and at many parameters.

Kwant calls a Python function for each term, each time that it builds a matrix. Here the
terms are grouped by their value function and their shape. A group is evaluated in one
go where the function allows it, and is kept until one of its own parameters changes.
So a sweep over a gate voltage never evaluates the hoppings again.

Each evaluation also checks what Kwant would let pass or report obscurely: missing
parameters, blocks of the wrong shape, NaN, non-Hermitian sites, and functions that draw
a new random number at each call.
"""

from __future__ import annotations

import numbers
from collections.abc import Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from kwant.builder import Site

from .._checks import ParameterError, as_params, listing, nearest
from .._types import KwantSystem, Params
from .._warnings import AssumptionWarning, ValidityWarning, warn
from ._conflicts import Conflicts
from ._edits import Edited
from ._families import site_name
from ._graph import Graph, Values, families_of, periods_of, read_graph, translated
from ._hamiltonian import Hamiltonian, Layout
from ._values import (
    BlockShapeError,
    Ends,
    as_matrix,
    evaluate,
    is_foreign,
    is_uniform,
    parameter_names,
    stack,
)

# An on-site block is Hermitian if it passes two tests. The first is Kwant's own, and is
# relative to the largest element of H. A hard wall makes that one blind, so the second
# is relative to the elements nearby.
_HERMITIAN_GLOBALLY, _HERMITIAN_LOCALLY = 1e-13, 1e-10
# An element that is this close to the conjugate of its partner needs neither test.
_HERMITIAN_EXACTLY = 1e-15
# A function is random if a second call changes a block by more than this share.
_SAME_AGAIN = 1e-13
# To find that out, at most this many terms are evaluated again.
_RETRIED_TERMS = 5000
# A function that draws among few values, as for dilute impurities, may well repeat
# itself. So the terms with the rarest values are evaluated many times more.
_RAREST_TERMS, _RETRIES_OF_RAREST = 4, 24


class System:
    """A snapshot of a builder or a finalized system, finite or periodic.

    Parameters
    ----------
    syst
        The Kwant system. Its leads are no part of the Hamiltonian.
    params
        Values of all its parameters. They fix the number of orbitals of families
        without ``norbs``, and `hamiltonian` may be given others.
    with_leads
        Whether ``params`` are for the leads too, and these must share the gauge.
    check_hermiticity
        If false, an on-site block that is not Hermitian is no error, and
        ``Hamiltonian.is_hermitian`` tells whether there is one.
    swept
        The names among ``params`` that the caller refuses itself if they are misspelt.

    Attributes
    ----------
    sites, norbs, size
        The sites of one cell in Kwant's order, the orbitals of each, and their total.
    families, family_index
        Site ``i`` belongs to ``families[family_index[i]]``.
    symmetry, periodic
        Kwant's symmetry, and its number of directions.
    parameters
        The names that the system takes, sorted.
    layout
        The sites and bonds, as results keep them.
    """

    def __init__(
        self,
        syst: KwantSystem,
        params: Params | None,
        *,
        with_leads: bool = False,
        check_hermiticity: bool = True,
        swept: Sequence[str] = (),
    ) -> None:
        graph = read_graph(syst)
        self.check_hermiticity = check_hermiticity
        self.sites, self.symmetry = graph.sites, graph.symmetry
        self.periodic: int = graph.symmetry.num_directions
        self.families, self.family_index = families_of(self.sites)
        self.parameters = parameters_of(graph)
        self.params = as_params(params)
        self._conflicts = Conflicts(syst, graph, with_leads)
        _check_names(self.params, self.parameters, self._conflicts.other_names, swept)

        self.norbs = self._count_orbitals(graph.onsites)
        offsets = np.concatenate([[0], np.cumsum(self.norbs)])
        self.size = int(offsets[-1])
        periods = periods_of(self.symmetry, self.sites[0])
        self.layout = Layout(
            tuple(self.sites), offsets, periods, graph.bonds, graph.shifts
        )

        # An on-site term is treated as a bond with one end and no shift.
        own_site = np.arange(len(self.sites))[:, None]
        no_shift = np.zeros((len(self.sites), self.periodic), int)
        self._terms = [
            *self._group(graph.onsites, own_site, no_shift),
            *self._group(graph.hoppings, graph.bonds, graph.shifts),
        ]
        pattern = zip(*(terms.pattern() for terms in self._terms), strict=True)
        self._pattern = [np.concatenate(arrays) for arrays in pattern]
        # The elements of each group at the last evaluation, and their Hamiltonian.
        self._cached: tuple[list[np.ndarray], Hamiltonian] | None = None

    def hamiltonian(self, params: Params | None = None) -> Hamiltonian:
        """Evaluate the terms, with ``params`` overriding those given at first.

        The result may be shared between calls, so its arrays must not be changed.
        """
        params = {**self.params, **(params or {})}
        parts = [terms.elements(params) for terms in self._terms]
        self._conflicts.check(params)
        # If no term has changed, as along a path in k, keep the sums made so far.
        last = self._cached
        if not (last and all(a is b for a, b in zip(parts, last[0], strict=True))):
            last = self._cached = parts, self._assembled(np.concatenate(parts))
        hamiltonian = last[1]
        if self.check_hermiticity and not hamiltonian.is_hermitian:
            site = self._non_hermitian_site(hamiltonian)
            raise ValueError(
                f"The on-site value of {site_name(site)} is not Hermitian. If that is "
                "meant, as for loss or gain, pass check_hermiticity=False. Functions "
                "without that keyword, such as the invariants, need a Hermitian matrix."
            )
        return hamiltonian

    def _assembled(self, data: np.ndarray) -> Hamiltonian:
        """Return the Hamiltonian with these elements."""
        rows, cols, shifts = self._pattern
        hamiltonian = Hamiltonian(self.size, rows, cols, shifts, data)
        if not any(terms.may_be_non_hermitian for terms in self._terms):
            return hamiltonian
        is_hermitian = self._non_hermitian_site(hamiltonian) is None
        return replace(hamiltonian, is_hermitian=is_hermitian)

    def __getstate__(self) -> dict[str, Any]:
        # The sums would only make the copy that goes to each worker larger.
        return vars(self) | {"_cached": None}

    @property
    def is_random(self) -> bool:
        """Whether a value function was seen to give another number at each call."""
        return any(terms.is_random for terms in self._terms)

    def site_of(self, orbitals: Any) -> Any:
        """Return the index of the site that holds each orbital."""
        return np.searchsorted(self.layout.offsets, orbitals, side="right") - 1

    def _non_hermitian_site(self, h: Hamiltonian) -> Site | None:
        """Return a site whose block is further from Hermitian than rounding explains.

        Rounding is relative to the terms that went into an element, and those may have
        cancelled. Their size is estimated from the usual hopping, and from the energies
        of the element's two orbitals.
        """
        sizes, tails = np.abs(h.data), self.site_of(h.rows)
        is_onsite = (tails == self.site_of(h.cols)) & ~h.shifts.any(axis=1)

        # The usual hopping is the median over the sites of their strongest one.
        counted = ~is_onsite if sizes[~is_onsite].any() else is_onsite
        strongest = np.zeros(len(self.sites))
        np.maximum.at(strongest, tails[counted], sizes[counted])
        strongest = np.sort(strongest[strongest > 0])
        usual = strongest[(len(strongest) - 1) // 2]

        # The blocks are stored whole, so sorting by column lists the transposed ones.
        rows, cols, data = h.rows[is_onsite], h.cols[is_onsite], h.data[is_onsite]
        by_row, transposed = np.lexsort([cols, rows]), data[np.lexsort([rows, cols])]
        rows, cols, data = rows[by_row], cols[by_row], data[by_row]

        roots = abs(data[rows == cols]) ** 0.5
        nearby = np.maximum(np.maximum(roots[rows] * roots[cols], usual), abs(data))
        limit = np.minimum(_HERMITIAN_GLOBALLY * h.scale, _HERMITIAN_LOCALLY * nearby)
        rows = rows[abs(data - transposed.conj()) > limit]
        return self.sites[self.site_of(rows[0])] if len(rows) else None

    def _count_orbitals(self, onsites: Values) -> np.ndarray:
        """Return each site's number of orbitals, from its family or its block."""
        norbs = np.array([family.norbs or 0 for family in self.families])
        norbs = norbs[self.family_index]
        names: dict[int, tuple[str, ...]] = {}
        for i in np.flatnonzero(norbs == 0).tolist():
            value = onsites.distinct[onsites.which[i]]
            if callable(value):
                if id(value) not in names:
                    names[id(value)] = parameter_names(value, 1)
                used = {name: self.params[name] for name in names[id(value)]}
                try:
                    value = value(self.sites[i], *used.values())
                except (TypeError, ValueError) as error:
                    term = f"on-site value of {site_name(self.sites[i])}"
                    _blame_parameters(error, term, used)
                    raise
            matrix = as_matrix(value)
            norbs[i] = 1 if matrix is None else len(matrix)
        return norbs

    def _group(
        self, values: Values, ends: np.ndarray, shifts: np.ndarray
    ) -> Iterator[_Terms]:
        """Group terms by shape and by function, all constants counting as one."""
        if not len(ends):
            return
        # One integer encodes the function, and the number of orbitals at each end.
        is_function = np.fromiter(map(callable, values.distinct), bool)
        key = np.where(is_function[values.which], values.which + 1, 0)
        for norbs in self.norbs[ends].T:
            key = key * (norbs.max() + 1) + norbs
        order = np.argsort(key, kind="stable")
        for group in np.split(order, np.flatnonzero(np.diff(key[order])) + 1):
            used, which = np.unique(values.which[group], return_inverse=True)
            own = Values([values.distinct[i] for i in used.tolist()], which)
            yield _Terms(self, own, ends[group], shifts[group])


class _Terms:
    """On-site terms or hoppings of one shape: all constants, or all from one function.

    ``ends`` has a row of site indices for each term: one index, or two for a hopping.
    """

    def __init__(
        self, system: System, values: Values, ends: np.ndarray, shifts: np.ndarray
    ) -> None:
        self.layout, self.symmetry = system.layout, system.symmetry
        self.values, self.ends, self.shifts = values, ends, shifts
        self.is_onsite = ends.shape[1] == 1
        self.shape = int(system.norbs[ends[0, 0]]), int(system.norbs[ends[0, -1]])
        self.names = parameter_names(values.distinct[0], ends.shape[1])
        self.may_be_non_hermitian = self.is_random = False
        self._tested_zeros: set[tuple[bool, ...]] = set()
        self._sites: Ends = ()
        # The parameters of the last evaluation, and its result.
        self._last: tuple[list[object], np.ndarray] | None = None

    def pattern(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return the row, column and shift of each of the `elements`."""
        inner_rows, inner_cols = np.indices(self.shape).reshape(2, -1)
        first = self.layout.offsets[self.ends]
        rows = (first[:, :1] + inner_rows).ravel()
        cols = (first[:, -1:] + inner_cols).ravel()
        shifts = np.repeat(self.shifts, len(inner_rows), axis=0)
        if self.is_onsite:
            return rows, cols, shifts
        return np.r_[rows, cols], np.r_[cols, rows], np.concatenate([shifts, -shifts])

    def elements(self, params: Params) -> np.ndarray:
        """Return the matrix elements, followed for hoppings by their conjugates."""
        args = [params[name] for name in self.names]
        if self._last and all(map(_same_number, args, self._last[0])):
            return self._last[1]
        blocks = self._blocks(params)
        if not np.isfinite(blocks).all():
            index = int(np.argmin(np.isfinite(blocks).all(axis=(1, 2))))
            raise ValueError(
                f"The {self._describe(index)} contains NaN or infinity"
                f"{self._with(params)}. All values must be finite."
            )
        if self.is_onsite:
            skew = np.abs(blocks - blocks.conj().swapaxes(1, 2))
            limit = _HERMITIAN_EXACTLY * np.abs(blocks)
            self.may_be_non_hermitian = bool((skew > limit).any())
        self._warn_if_random(blocks, params)
        # A function that is the same on all sites has given a single block.
        data = blocks.repeat(len(self.ends) // len(blocks), axis=0).ravel()
        if not self.is_onsite:
            data = np.concatenate([data, data.conj()])
        self._last = None if self.is_random else (args, data)
        return data

    def _blocks(self, params: Params) -> np.ndarray:
        """Return a matrix for each term, or one for all."""
        value = self.values.distinct[0]
        try:
            if not callable(value):
                return stack(self.values.distinct, self.shape)[self.values.which]
            if not self._sites:
                count = 1 if is_uniform(value) else len(self.ends)
                self._sites = self._site_arguments(count)
            return evaluate(value, self._sites, params, self.shape)
        except BlockShapeError as error:
            index, matrix = error.index, as_matrix(error.value)
            if not callable(value):
                index = int(np.argmax(self.values.which == index))
            found = repr(error.value) if matrix is None else f"of shape {matrix.shape}"
            raise ValueError(
                f"The {self._describe(index)} is {found}{self._with(params)}, but the "
                f"number of orbitals calls for a numeric matrix of shape {self.shape}."
            ) from None
        except (TypeError, ValueError) as error:
            used = {name: params[name] for name in self.names}
            _blame_parameters(error, self._describe(0), used)
            raise

    def _site_arguments(self, count: int) -> Ends:
        """Return the sites that the function gets for the first ``count`` terms."""
        if self.shifts.any():
            return tuple(zip(*map(self._sites_of, range(count)), strict=True))
        sites = self.layout.sites
        return tuple([sites[i] for i in end] for end in self.ends[:count].T.tolist())

    def _sites_of(self, index: int) -> list[Site]:
        sites = [self.layout.sites[i] for i in self.ends[index]]
        if any(shift := self.shifts[index].tolist()):
            sites[-1] = translated(self.symmetry, shift, sites[-1])
        return sites

    def _describe(self, index: int) -> str:
        """Name one term in a message."""
        sites = self._sites_of(index)
        if self.is_onsite:
            return f"on-site value of {site_name(sites[0])}"
        return f"hopping between {site_name(sites[0])} and {site_name(sites[1])}"

    def _with(self, params: Params) -> str:
        """Return the parameters of these terms as an aside in a message."""
        used = listing(f"{name}={params[name]!r:.40}" for name in self.names)
        return f" (its parameters: {used})" if self.names else ""

    def _warn_if_random(self, blocks: np.ndarray, params: Params) -> None:
        """Warn once if a user's function does not give the same ``blocks`` again."""
        if self.is_random or not is_foreign(self.values.distinct[0]):
            return
        # A strength of zero would hide the randomness, so the test is repeated for
        # each choice of the parameters that are zero.
        zeros = tuple(_is_zero(params[name]) for name in self.names)
        if zeros in self._tested_zeros:
            return
        self._tested_zeros.add(zeros)
        if (index := self._changed_term(blocks, params)) is not None:
            self.is_random = True
            warn(
                f"The {self._describe(index)} comes from a function that gives another "
                "number at each call, so this result is for random samples that "
                "cannot be drawn again. Make it depend on its arguments alone, with "
                "kwant.digest.uniform(site.tag, salt) or kb.add_disorder.",
                ValidityWarning,
            )

    def _changed_term(self, blocks: np.ndarray, params: Params) -> int | None:
        """Return a term whose value changes when it is evaluated again."""
        value = users_part = self.values.distinct[0]
        if isinstance(value, Edited) and not any(e.is_foreign for e in value.edits):
            users_part = value.base
        if is_uniform(users_part):  # It does not see the sites, so one call tells.
            which = np.zeros(1, int)
        else:
            sums = blocks.sum(axis=(1, 2))
            _, first, counts = np.unique(sums, return_index=True, return_counts=True)
            rare = first[np.argsort(counts, kind="stable")[:_RAREST_TERMS]]
            sample = np.random.default_rng(0).permutation(len(blocks))[:_RETRIED_TERMS]
            which = np.r_[np.sort(sample), rare.repeat(_RETRIES_OF_RAREST)]
        ends = tuple([sites[i] for i in which.tolist()] for sites in self._sites)
        try:
            again = evaluate(value, ends, params, self.shape)
        except Exception:  # It worked before, so it has used something up.
            return 0
        size = np.abs(blocks[which]).max(axis=(1, 2))
        same = np.abs(again - blocks[which]).max(axis=(1, 2)) <= _SAME_AGAIN * size
        return None if same.all() else int(which[same.argmin()])


def _is_zero(value: object) -> bool:
    return isinstance(value, numbers.Number) and value == 0


def _same_number(a: object, b: object) -> bool:
    """Whether a parameter is sure to be unchanged. An array or a function never is."""
    return isinstance(a, numbers.Number) and type(a) is type(b) and a == b


# Parameters


def parameters_of(graph: Graph) -> list[str]:
    """Return the names of the parameters that a system takes."""
    names: set[str] = set()
    for arity, values in enumerate([graph.onsites, graph.hoppings], 1):
        for value in filter(callable, values.distinct):
            names.update(parameter_names(value, arity))
    return sorted(names)


def check_given(params: Params, taken: list[str], unused: Sequence[str] = ()) -> None:
    """Refuse missing parameters, which any of the ``unused`` may be meant for."""
    if missing := [name for name in taken if name not in params]:
        typos = "".join(
            f" Did you mean {near!r} for {name!r}?"
            for name in unused
            if (near := nearest(name, missing))
        )
        raise ParameterError(
            f"Missing parameter(s): {listing(missing)}.{typos} The system takes: "
            f"{listing(taken)}. Pass them in params; a model has them in model.params."
        )


def _check_names(
    params: Params, taken: list[str], others: set[str], swept: Sequence[str]
) -> None:
    """Refuse missing parameters. ``others`` may be given though they are not taken."""
    unused = [name for name in params if name not in taken and name not in others]
    check_given(params, taken, unused)
    # Kwant ignores spare parameters, so only a likely slip deserves a word.
    for name in unused:
        if name not in swept and (near := nearest(name, taken, cutoff=0.8)):
            warn(
                f"The system does not take the parameter {name!r}, which is ignored. "
                f"Did you mean {near!r}?",
                AssumptionWarning,
            )


def _blame_parameters(error: Exception, term: str, used: Params) -> None:
    """Raise a clearer error if a value function likely failed on one of ``used``.

    Anything but a number may cause a `TypeError`. NumPy's plain `ValueError` comes from
    a sequence that is empty, ragged or of the wrong length.
    """
    if isinstance(error, TypeError):
        odd = [name for name in used if not isinstance(used[name], numbers.Number)]
    elif type(error) is ValueError:
        sequences = list, tuple, np.ndarray
        odd = [name for name in used if isinstance(used[name], sequences)]
    else:
        return
    if odd:
        given = listing(f"{name}={used[name]!r:.40}" for name in odd)
        raise ParameterError(
            f"The {term} cannot be evaluated with {given}: {str(error).rstrip('.')}. "
            "Should that be a number?"
        ) from error
