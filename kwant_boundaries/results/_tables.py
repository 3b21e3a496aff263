"""Rows of unequal length as one array, and the tables that results print."""

from __future__ import annotations

import functools
from collections.abc import Iterable, Sequence
from typing import TypeVar

import numpy as np

from .._tolerances import CANCELLED
from .._types import Params
from ._classes import stored

_Item = TypeVar("_Item")

# A longer table shows only this many rows.
MAX_ROWS = 12

# The entries of a table, by the heading of their column.
Columns = dict[str, Iterable[object]]


def padded(rows: Sequence[np.ndarray], padding: object = np.nan) -> np.ndarray:
    """Stack arrays of unequal length, and fill up the shorter ones."""
    shape = len(rows), max(map(len, rows)), *rows[0].shape[1:]
    result = np.full(shape, padding, rows[0].dtype)
    if result.size:
        for target, row in zip(result, rows, strict=True):
            target[: len(row)] = row
    return result


@stored("Table")
class Table(list[_Item]):
    """A list that prints with one row for each item.

    An item's method ``table_row()`` returns its texts by the heading of their column.
    """

    @functools.cached_property
    def params(self) -> Params:
        """The parameters that the items were computed with."""
        return getattr(self[0], "params", {}) if self else {}

    def __repr__(self) -> str:
        if not self or not all(hasattr(item, "table_row") for item in self):
            return super().__repr__()
        rows = [
            {"": str(index), **item.table_row()}  # type: ignore[attr-defined]
            for index, item in enumerate(self)
        ]
        headings = list(dict.fromkeys(heading for row in rows for heading in row))
        return _aligned([headings, *([r.get(x, "") for x in headings] for r in rows)])


def table(columns: Columns, numbers: Iterable[int]) -> str:
    """Write columns under their headings, with each row's number in front."""
    rows = zip(numbers, *columns.values(), strict=False)
    return _aligned([["", *columns], *([str(x) for x in row] for row in rows)])


def _aligned(lines: list[list[str]]) -> str:
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    return "\n".join("  ".join(map(str.ljust, line, widths)).rstrip() for line in lines)


def format_energies(
    energies: np.ndarray, among: np.ndarray | None = None
) -> np.ndarray:
    """Write energies with six digits, but as 0 if they are only rounding.

    That is judged ``among`` all levels of the system, by default the energies alone.
    """
    among = energies if among is None else among
    # The median leaves out hard walls, beside which all other levels are tiny.
    sizes = np.abs(among[~np.isnan(among)])
    zero = CANCELLED * np.quantile(sizes, 0.5, method="higher") if len(sizes) else 0
    texts = []
    for energy in energies:
        real, imag = (0 if abs(x) <= zero else x for x in (energy.real, energy.imag))
        texts.append(f"{complex(real, imag):.6g}" if imag else f"{real:.6g}")
    return np.array(texts)
