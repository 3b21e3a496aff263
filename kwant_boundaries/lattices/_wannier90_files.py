"""Parse the text files of Wannier90, as its user guide describes them under "Files".

``seedname_hr.dat``
    A line of comment, the number of orbitals, the number of lattice vectors ``R``, and
    the degeneracy of each ``R``. Then a row ``R1 R2 R3 m n real imaginary`` for each
    element ``<m, 0|H|n, R>``. The vectors fill the Wigner-Seitz cell of the supercell
    that belongs to the grid of momenta. One on its border is listed with all its
    equivalents, so each element is divided by the degeneracy.
``seedname_wsvec.dat``
    A line of comment. Then for each element a row ``R1 R2 R3 m n``, a count, and that
    many supercell vectors ``T``. The element is shared equally among the ``R + T``,
    which are the images that bring the two orbitals nearest to each other.
``seedname.win``
    The input file. Its block ``unit_cell_cart`` holds the lattice vectors.

Every error names the file and the line. No file can ask for much more memory or time
than its first lines announce.
"""

from __future__ import annotations

import bz2
import codecs
import contextlib
import gzip
import io
import lzma
import re
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any, NoReturn

import numpy as np

from .._numerics import FourierSeries

#: The endings of compressed files, and what opens them by their first bytes.
COMPRESSED = ".gz", ".xz", ".bz2"
_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    b"BZh": bz2.open,
}
_COMMENT = re.compile(r"[!#].*")
# Fortran writes 1.0D-05, and leaves the letter out of 1.0-100.
_FORTRAN_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[DdEe]([+-]?\d+)|([+-]\d{3}))?"
)
_BOHR = 0.529177210903  # In ångströms.

# Each element takes about 200 bytes once it is in a model.
_MAX_ELEMENTS = 20_000_000
# No grid of momenta is fine enough for a hopping over more cells than this.
_MAX_RANGE = 1000
# In characters: what is read at once, the longest line, and the most that a file may
# have for each matrix element. Wannier90 writes about 50.
_CHUNK, _MAX_LINE, _MAX_PER_ELEMENT = 2**22, 100_000, 500
# Wannier90 rounds to six decimals, and other programs to five or six digits. Two
# elements are conjugate if they agree to the sum of an absolute and a relative error.
_LAST_DECIMAL, _LAST_DIGIT = 2e-6, 1e-5


def conjugate_blocks(hoppings: FourierSeries) -> np.ndarray:
    """Return for each block the adjoint of the opposite one, or else zeros."""
    cells, blocks = hoppings.shifts, hoppings.matrices
    index = {tuple(cell): i for i, cell in enumerate(cells.tolist())}
    opposite = np.array([index.get(tuple(c), -1) for c in (-cells).tolist()])
    exists = (opposite >= 0)[:, None, None]
    return blocks[opposite].conj().swapaxes(1, 2) * exists


def summed(
    cells: np.ndarray, m: Any, n: Any, values: np.ndarray, size: int
) -> FourierSeries:
    """Add up elements ``<m, 0|H|n, cell>`` into one block for each distinct cell."""
    distinct, which = _distinct_cells(cells)
    blocks = np.zeros((len(distinct), size, size), complex)
    np.add.at(blocks, (which, m, n), values)
    return FourierSeries(distinct, blocks)


def _distinct_cells(cells: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the distinct rows in the order of appearance, and the number of each."""
    keys = np.ravel_multi_index(
        (cells - cells.min(axis=0)).T, np.ptp(cells, axis=0) + 1
    )
    _, first, which = np.unique(keys, return_index=True, return_inverse=True)
    return cells[np.sort(first)], np.argsort(np.argsort(first))[which]


# The three formats


def read_hr(path: Path) -> FourierSeries:
    """Read a file ``seedname_hr.dat``, and divide by the degeneracies."""
    with _opened(path) as file:
        file.read_line()  # The date.
        [size] = file.read_counts(1, "the number of orbitals")
        file.check_size(size**2)
        [count] = file.read_counts(1, "the number of lattice vectors")
        file.check_size(total := count * size**2)
        degeneracies = np.array(file.read_counts(count, "the degeneracies"))
        values, widths, lines = file.read_rest()

    expected = f"{size} orbital(s) and {count} lattice vector(s)"
    file.refuse_any(
        widths != 7,
        lines,
        "Expected seven numbers: R1 R2 R3 m n and the real and imaginary part. The "
        "file may be cut short, or its number of lattice vectors may be wrong.",
    )
    if len(lines) < total:
        file.refuse(
            f"The file ends after {len(lines):,} of the {total:,} rows that {expected} "
            "call for. It may be cut short. Elements that are zero need a row too."
        )
    if len(lines) > total:
        file.refuse(f"{expected} call for only {total:,} row(s).", lines[total])
    rows = values.reshape(-1, 7)
    cells, m, n = _indices(file, rows[:, :5], lines, size)

    # The degeneracies are in the order in which the vectors first appear.
    distinct, which = _distinct_cells(cells)
    file.refuse_any(
        which >= count,
        lines,
        f"This is one more lattice vector than the {count} that the file announces.",
    )
    position = (which * size + m) * size + n
    file.refuse_any(_repeats(position), lines, "This element was given before.")
    row_at = np.argsort(position).reshape(count, size, size)
    elements = rows[:, 5] + 1j * rows[:, 6]
    hoppings = FourierSeries(distinct, elements[row_at] / degeneracies[:, None, None])

    if (skewed := _is_skewed(hoppings)).any():
        row = row_at[skewed].min()
        file.refuse(
            "The Hamiltonian is not Hermitian. This element must be the conjugate of "
            f"that with R = {tuple((-cells[row]).tolist())}, m = {n[row] + 1} and "
            f"n = {m[row] + 1}, and the two vectors need the same degeneracy.",
            lines[row],
        )
    return hoppings


def with_wsvec(hoppings: FourierSeries, path: Path) -> FourierSeries:
    """Move each element to the cells that a file ``seedname_wsvec.dat`` gives it."""
    size = hoppings.matrices.shape[1]
    with _opened(path) as file:
        file.read_line()  # The date.
        file.check_size(hoppings.matrices.size)
        values, widths, lines = file.read_rest()
    starts = np.cumsum(widths) - widths

    # The rows have five numbers, then one, and then three as often as that one says.
    heads = np.flatnonzero(widths == 5)
    expected = np.full(len(widths) + 1, 3)
    expected[heads], expected[heads + 1], expected[0] = 5, 1, 5
    file.refuse_any(
        widths != expected[:-1],
        lines,
        "Expected R1 R2 R3 m n, then a count, and then that many vectors.",
    )
    if len(heads) < hoppings.matrices.size or expected[-1] != 3:
        file.refuse(
            f"The file ends after {len(heads):,} of the {hoppings.matrices.size:,} "
            "elements of the Hamiltonian. It may be cut short, or from another run."
        )
    counts = np.diff(heads, append=len(widths)) - 2
    file.refuse_any(
        (counts != values[starts[heads + 1]]) | (counts < 1),
        lines[heads + 1],
        "This count is not the number of vectors that follow it.",
    )

    rows = values[starts[heads, None] + np.arange(5)]
    cells, m, n = _indices(file, rows, lines[heads], size)
    known = len(hoppings.shifts)
    which = _distinct_cells(np.vstack([hoppings.shifts, cells]))[1][known:]
    file.refuse_any(
        (which >= known) | _repeats((which * size + m) * size + n),
        lines[heads],
        "This element is given twice, or the Hamiltonian has none. The file may be "
        "from another run.",
    )
    is_vector = widths == 3
    shifts = values[starts[is_vector, None] + np.arange(3)]
    owner = np.repeat(np.arange(len(heads)), counts)
    targets = cells[owner] + _as_cells(file, shifts, lines[is_vector])
    file.check_size(len(_distinct_cells(targets)[0]) * size**2)

    shares = hoppings.matrices[which, m, n] / counts
    moved = summed(targets, m[owner], n[owner], shares[owner], size)
    if (skewed := _is_skewed(moved)).any():
        file.refuse_any(
            skewed[_distinct_cells(targets)[1], m[owner], n[owner]],
            lines[is_vector],
            "With this vector the Hamiltonian is not Hermitian, since the opposite "
            "element does not have the opposite one.",
        )
    return moved


def read_unit_cell(path: Path) -> np.ndarray | None:
    """Return the lattice vectors of a file ``seedname.win`` in ångströms, if any."""
    with _opened(path) as file:
        # Case is ignored, and a colon, an equals sign or a comma is as good as a space.
        rows = (re.sub("[:=,]", " ", line.lower()).split() for line in file)
        if not any("".join(row).startswith("beginunit_cell_cart") for row in rows):
            return None
        unit = 1.0
        numbers: list[float] = []
        for row in filter(None, rows):
            if row[0].startswith("end"):
                break
            if not numbers and row[0].startswith(("bohr", "ang")):
                unit = _BOHR if row.pop(0).startswith("bohr") else 1.0
            numbers += [file.number(word, file.line) for word in row]
    if len(numbers) != 9 or np.linalg.matrix_rank(np.reshape(numbers, (3, 3))) < 3:
        file.refuse("unit_cell_cart must hold three independent vectors in space.")
    return unit * np.reshape(numbers, (3, 3))


def _indices(
    file: _File, rows: np.ndarray, lines: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the cells and the two orbitals, from 0, of rows ``R1 R2 R3 m n``."""
    orbitals = rows[:, 3:]
    file.refuse_any(
        ((orbitals < 1) | (orbitals > size) | (orbitals % 1 != 0)).any(axis=1),
        lines,
        f"The orbitals m and n must be whole numbers from 1 to {size}.",
    )
    m, n = orbitals.astype(int).T - 1
    return _as_cells(file, rows[:, :3], lines), m, n


def _as_cells(file: _File, vectors: np.ndarray, lines: np.ndarray) -> np.ndarray:
    file.refuse_any(
        ((np.abs(vectors) > _MAX_RANGE) | (vectors % 1 != 0)).any(axis=1),
        lines,
        f"A lattice vector must be three whole numbers, within ±{_MAX_RANGE}.",
    )
    return vectors.astype(int)


def _repeats(keys: np.ndarray) -> np.ndarray:
    """Mark each entry that is equal to an earlier one."""
    is_repeated = np.ones(len(keys), bool)
    is_repeated[np.unique(keys, return_index=True)[1]] = False
    return is_repeated


def _is_skewed(hoppings: FourierSeries) -> np.ndarray:
    """Mark the elements that are further from Hermitian than their digits explain."""
    tolerance = _LAST_DECIMAL + _LAST_DIGIT * np.abs(hoppings.matrices)
    return np.abs(hoppings.matrices - conjugate_blocks(hoppings)) > tolerance


# Text, as people keep it


@contextlib.contextmanager
def _opened(path: Path) -> Iterator[_File]:
    """Open a text file, compressed or not, with any line ending and byte-order mark."""
    with path.open("rb") as raw:
        start = raw.peek(8)
        opener = next((f for key, f in _OPENERS.items() if start.startswith(key)), None)
        stream = opener(raw) if opener else raw
        file = _File(path)
        try:
            is_wide = stream.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
            # Only comments have letters beyond ASCII, so their encoding is no matter.
            encoding = "utf-16" if is_wide else "utf-8-sig"
            with io.TextIOWrapper(stream, encoding, errors="replace") as file.stream:
                yield file
        except (EOFError, OSError, lzma.LZMAError, zlib.error) as error:
            if not opener:
                raise
            file.refuse(f"The compressed data is damaged or cut short: {error}.")


class _File:
    """A stream of lines, which knows the number of the last one for its errors."""

    stream: IO[str]

    def __init__(self, path: Path) -> None:
        self.path, self.line = path, 0
        self.characters, self.max_characters = 0, _CHUNK

    def refuse(self, problem: str, line: int | None = None) -> NoReturn:
        """Raise an error about a line, by default the last that was read."""
        raise ValueError(
            f"{self.path}, line {line or self.line or 1}: {problem}"
        ) from None

    def refuse_any(self, is_wrong: np.ndarray, lines: np.ndarray, problem: str) -> None:
        """Raise an error about the first of some lines that is wrong, if one is."""
        if is_wrong.any():
            self.refuse(problem, lines[is_wrong.argmax()])

    def check_size(self, elements: int) -> None:
        """Make room for so many matrix elements, unless they are too many."""
        if elements > _MAX_ELEMENTS:
            self.refuse(
                f"The file is too large. It announces at least {elements:,} matrix "
                f"elements, and the limit is {_MAX_ELEMENTS:,}."
            )
        self.max_characters = _CHUNK + _MAX_PER_ELEMENT * elements

    def read_line(self) -> str:
        """Return the next line with its ending, or nothing at the end of the file."""
        text = self.stream.readline(_MAX_LINE)
        self.line += bool(text)
        if len(text) == _MAX_LINE:
            self.refuse("The line is too long. This is no text file of Wannier90's.")
        self._count(text)
        return text

    def __iter__(self) -> Iterator[str]:
        """Yield the remaining lines without their comments."""
        return (_COMMENT.sub("", line) for line in iter(self.read_line, ""))

    def read_counts(self, count: int, what: str) -> list[int]:
        """Read positive integers from as many whole lines as they take."""
        numbers: list[int] = []
        for line in self:
            words = line.split()
            are_counts = all(re.fullmatch(r"\+?0*[1-9]\d{0,17}", w) for w in words)
            if not are_counts or len(numbers) + len(words) > count:
                self.refuse(
                    f"Expected {what}, as {count} positive whole number(s), but found "
                    f"{line.strip()[:60]!r}. A file _hr.dat has a line of comment, the "
                    "number of orbitals, the number of lattice vectors, and a "
                    "degeneracy for each of those."
                )
            numbers += map(int, words)
            if len(numbers) == count:
                return numbers
        self.refuse(f"The file ends before {what}. It may be cut short.")

    def read_rest(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return all remaining numbers, how many each row has, and the line of each."""
        values, widths, first = [np.zeros(0)], [np.zeros(0, int)], self.line + 1
        while text := self.stream.read(_CHUNK):
            self._count(text)
            start = self.line + 1
            self.line += text.count("\n")
            if not text.endswith("\n"):  # Complete the last line, if there is more.
                ending = self.read_line()
                text += ending
                self.line += not ending
            lines = _COMMENT.sub("", text).split("\n")[: self.line - start + 1]
            widths.append(np.fromiter(map(len, map(str.split, lines)), int))
            values.append(self._numbers(lines, start))
        counts = np.concatenate(widths)
        filled = np.flatnonzero(counts)
        return np.concatenate(values), counts[filled], first + filled

    def number(self, word: str, line: int) -> float:
        """Read a finite number, in any of the ways that Fortran writes one."""
        if match := _FORTRAN_NUMBER.fullmatch(word):
            value = float(f"{match[1]}e{match[2] or match[3] or 0}")
            if np.isfinite(value):
                return value
        self.refuse(f"Expected a finite number, but found {word[:30]!r}.", line)

    def _numbers(self, lines: list[str], start: int) -> np.ndarray:
        """Return the numbers on some lines: all at once, or else one by one."""
        text = " ".join(lines).replace("D", "e").replace("d", "e")
        with contextlib.suppress(ValueError):
            values = np.fromiter(map(float, text.split()), float)
            if np.isfinite(values).all() and "_" not in text:
                return values
        rows = enumerate(map(str.split, lines), start)
        return np.array([self.number(word, line) for line, row in rows for word in row])

    def _count(self, text: str) -> None:
        self.characters += len(text)
        if self.characters > self.max_characters:
            self.refuse("The file is far too large for what its first lines announce.")
