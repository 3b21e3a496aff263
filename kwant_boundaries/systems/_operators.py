"""Read an operator, such as a spin or a mirror, in any form that a user may give it."""

from __future__ import annotations

import sys
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any

import kwant
import numpy as np
from kwant.builder import Site, SiteFamily
from scipy import sparse

from .._checks import ParameterError, as_params, did_you_mean, listing
from .._types import Params
from .._warnings import AssumptionWarning, warn
from ._families import Sublattice, WannierSites, orbital_order, site_name, stands_for
from ._graph import families_of, translated
from ._values import adopted, as_matrix, parameter_names, tried


def read_operator(
    name: str,
    operator: Any,
    sites: Sequence[Site],
    norbs: Sequence[int] | np.ndarray,
    params: Params | None = None,
    *,
    added: Iterable[Site] | None = None,
) -> sparse.csr_array:
    """Return an operator as a matrix on the orbitals of ``sites``, in their order.

    Parameters
    ----------
    name
        The argument that the user gave it as, for messages.
    operator
        As Kwant's ``conservation_law``: a matrix that acts on each site alike, a dict
        from families (or their names) to matrices, or a function of a site and of
        parameters. A number in place of a matrix multiplies the identity. It may
        also be one dense or sparse matrix on all orbitals.
    sites, norbs
        The sites, and the number of orbitals of each.
    params
        The values of the parameters that a function takes.
    added
        The same sites in the order in which the user added them to a builder. A
        matrix on all orbitals gets a warning if it may have been meant in that order.
    """
    norbs = np.asarray(norbs)
    if isinstance(operator, Mapping):
        values = _by_family(name, operator, sites)
    elif callable(operator):
        values = _by_site(name, operator, sites, as_params(params))
    else:
        matrix = _as_constant(name, operator, sites, norbs)
        if matrix.shape[0] == norbs.sum():
            _warn_if_regrouped(name, matrix, sites, norbs)
            if added is not None:
                _warn_if_order_matters(name, matrix, sites, norbs, added)
            return matrix
        copies = sparse.identity(norbs.sum() // matrix.shape[0])
        return sparse.csr_array(sparse.kron(copies, matrix))
    return _block_diagonal(name, values, sites, norbs)


def is_function_of_k(operator: object, dim: int, site: Site) -> bool:
    """Tell a function of ``dim`` momenta from all that `read_operator` takes.

    A function that accepts an array of momenta is one of ``k``. So is one that fails
    on ``site`` as well, unless it asks for a site's attributes or for parameters: the
    caller will then meet the function's own error.
    """
    if not callable(operator):
        return False
    try:
        operator(np.zeros(dim))
    except AttributeError:
        return False
    except Exception:
        return tried(operator, site) is None and not parameter_names(operator, 1)
    return True


def _as_constant(
    name: str, operator: object, sites: Sequence[Site], norbs: np.ndarray
) -> sparse.csr_array:
    """Return a number, a matrix of one site, or a matrix on all orbitals."""
    matrix: Any = operator if sparse.issparse(operator) else as_matrix(operator)
    size, same = int(norbs.sum()), int(norbs[0]) if np.ptp(norbs) == 0 else None
    if matrix is None or matrix.shape not in [(n, n) for n in (1, same, size)]:
        on_site = ""
        if same not in (None, 1, size):
            on_site = f", or {same} × {same} to act on each site alike"
        raise ValueError(
            f"{name} must be a matrix on all orbitals, {size} × {size}{on_site}. It "
            "may also be a dict from site families to matrices, or a function of a "
            f"site. The orbitals are {orbital_order(sites, norbs)}."
        )
    result = sparse.csr_array(matrix, dtype=complex)
    _check_finite(name, result.data)
    return result


def _by_family(
    name: str, operator: Mapping[Any, Any], sites: Sequence[Site]
) -> list[Any]:
    """Return the entry of a dict for each site."""
    families, which = families_of(sites)
    names = [str(family.name) for family in families]
    entries = []
    for key, value in operator.items():
        # A lattice with a basis stands for all its sublattices.
        for each in getattr(key, "sublattices", [key]):
            if not isinstance(each, str | SiteFamily):
                raise TypeError(
                    f"The keys of {name} must be site families or their names, not "
                    f"{key!r}."
                )
            entries.append((each, value))
    values = []
    for family in families:
        found = [value for key, value in entries if stands_for(key, family)]
        if len(found) != 1:
            keys = [key for key, _ in entries if isinstance(key, str)]
            unknown = [key for key in keys if key not in names]
            hint = did_you_mean(unknown[0], names) if unknown else ""
            raise ValueError(
                f"{name} has {len(found) or 'no'} entries for the family {family}, "
                f"but needs one for each family.{hint} Give 0 where it does not act."
            )
        values.append(found[0])
    return [values[i] for i in which.tolist()]


def _by_site(
    name: str, operator: Callable[..., Any], sites: Sequence[Site], params: Params
) -> list[Any]:
    """Return what a function gives for each site.

    A model with A sites has families of its own. A function that cannot tell those
    apart was written for the user's template, and gets the sites of that.
    """
    func = adopted(operator, 1)
    names = parameter_names(func, 1)
    if missing := [each for each in names if each not in params]:
        raise ParameterError(
            f"{name} takes the parameter(s) {listing(missing)}. Pass them in params."
        )
    args = [params[each] for each in names]

    def on(sites: Iterable[Site]) -> list[Any]:
        # A function may fill and return the same array each time.
        return [as_matrix(func(site, *args)) for site in sites]

    if not any(getattr(family, "origin", None) for family in families_of(sites)[0]):
        return on(sites)
    try:
        values = on(sites)
    except (LookupError, ValueError):
        return on(_in_template(sites))
    if all(np.array_equal(value, values[0]) for value in values):
        try:
            return on(_in_template(sites))
        except (LookupError, ValueError):
            pass
    return values


def _in_template(sites: Iterable[Site]) -> Iterable[Site]:
    """Yield the site of the user's template that each of a model's sites stands for."""
    symmetries = {}
    for site in sites:
        family = site.family
        if not isinstance(family, Sublattice) or family.origin is None:
            yield site
            continue
        if family not in symmetries:
            symmetries[family] = kwant.TranslationalSymmetry(*family.prim_vecs)
        yield translated(symmetries[family], site.tag, family.origin)


def _block_diagonal(
    name: str, values: Sequence[Any], sites: Sequence[Site], norbs: np.ndarray
) -> sparse.csr_array:
    """Put the value of each site on the diagonal."""
    blocks = []
    for value, site, count in zip(values, sites, norbs.tolist(), strict=True):
        block = as_matrix(value)
        if block is not None and block.shape == (1, 1):
            block = block[0, 0] * np.eye(count)
        if block is None or block.shape != (count, count):
            raise ValueError(
                f"{name} must give {site_name(site)} a number or a matrix of shape "
                f"{(count, count)}, since that site has {count} orbital(s)."
            )
        blocks.append(block.ravel())
    data = np.concatenate(blocks)
    _check_finite(name, data)
    # Each row holds the columns of its own site, which follow one another.
    lengths = np.repeat(norbs, norbs)
    starts = np.r_[0, np.cumsum(lengths)]
    first_column = np.repeat(np.cumsum(norbs) - norbs, norbs)
    columns = np.arange(len(data)) + np.repeat(first_column - starts[:-1], lengths)
    return sparse.csr_array((data, columns, starts), shape=(len(lengths),) * 2)


def _check_finite(name: str, elements: np.ndarray) -> None:
    if not np.isfinite(elements).all():
        raise ValueError(f"{name} contains NaN or infinity; it must be finite.")


def _warn_if_regrouped(
    name: str, matrix: sparse.csr_array, sites: Sequence[Site], norbs: np.ndarray
) -> None:
    """Warn if a matrix would be another operator in the order of Wannier90's file.

    Nothing in a matrix tells which order it is in: a spin in one is a sublattice in
    the other. Several cells would follow each other in the order of their tags.
    """
    if not isinstance(next(iter(_in_template(sites))).family, WannierSites):
        return
    in_file = []
    for site in _in_template(sites):
        if not isinstance(site.family, WannierSites):
            return
        in_file += [(*site.tag, orbital) for orbital in site.family.orbitals]
    places = np.array(in_file)
    if len(set(places[:, -1])) == len(places):  # One cell, though it may be cut anew.
        places = places[:, -1:]
    order = np.argsort(np.lexsort(places.T[::-1]))
    converted = matrix[order][:, order]
    if not (converted - matrix).count_nonzero():
        return
    listed = np.array2string(order, max_line_width=sys.maxsize, separator=", ")
    remedy = f"M[np.ix_(order, order)], with order = {listed}"
    site_of = np.repeat(np.arange(len(sites)), norbs)
    if np.array_equal(*(site_of[index] for index in converted.nonzero())):
        remedy = (
            "{site.family: M[np.ix_(site.family.orbitals, site.family.orbitals)] for "
            "site in crystal.sites()}"
        )
    warn(
        f"{name} is read with its orbitals grouped by site, as positions= has put "
        "them, which is not the order of Wannier90's file. If you wrote a matrix M in "
        f"the order of the file, the result is wrong: pass {remedy}.",
        AssumptionWarning,
    )


def _warn_if_order_matters(
    name: str,
    matrix: sparse.csr_array,
    sites: Sequence[Site],
    norbs: np.ndarray,
    added: Iterable[Site],
) -> None:
    """Warn if a matrix would be another operator with the sites in the order ``added``.

    That matters most for a projector, which may be conserved in either reading. A
    matrix that joins sites gets no warning, since no other form could replace it.
    """
    rank = {site: i for i, site in enumerate(added)}
    ranks = np.repeat([rank[site] for site in sites], norbs)
    rows, cols = matrix.nonzero()
    if (ranks[rows] != ranks[cols]).any():
        return
    as_added = np.argsort(np.argsort(ranks, kind="stable"))
    if (matrix[as_added][:, as_added] - matrix).count_nonzero():
        warn(
            f"{name} is read with the orbitals in Kwant's order, which is not the "
            f"order in which the sites were added: {orbital_order(sites, norbs)}. To "
            "leave no doubt, give it as a dict from site families to matrices, or as "
            "a function of a site.",
            AssumptionWarning,
        )
