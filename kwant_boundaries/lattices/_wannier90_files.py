"""Parse the text files of Wannier90, as its user guide describes them under "Files".

``seedname_hr.dat``
    A line of comment, the number of orbitals, the number of lattice vectors ``R``, and
    the degeneracy of each ``R``. Then a row ``R1 R2 R3 m n real imaginary`` for each
    element ``<m, 0|H|n, R>``. The vectors fill the Wigner-Seitz cell of the supercell
    that belongs to the grid of momenta. One on its border is listed with all its
    equivalents, so each element is divided by the degeneracy.
WannierTools' sparse ``_hr.dat``
    A line of comment, the number of rows, and the number of orbitals. Older versions go
    on with the number of ``R`` and the degeneracies. Then rows as above, for the
    elements that are not zero. Rows for the same element add up.
``seedname_tb.dat``
    A line of comment, three lattice vectors, and the counts of ``_hr.dat``. Then for
    each ``R`` a row ``R1 R2 R3``, and rows ``m n real imaginary``. Then the same for
    the three components of the position operator, whose diagonal at ``R = 0`` holds
    the Wannier centres.
``seedname_centres.xyz``
    A count and a line of comment. Then a row ``X x y z`` for each Wannier centre, and
    one for each atom.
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
from collections.abc import Callable, Iterator
from typing import IO, Any, NamedTuple, NoReturn

import numpy as np

from .._numerics import FourierSeries
from ._wannier90_paths import DAMAGE, Source

# What opens a compressed file, by its first bytes.
_OPENERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"\xfd7zXZ\x00": lzma.open,
    b"BZh": bz2.open,
}
_COMMENT = re.compile(r"[!#].*")
# Fortran writes 1.0D-05, and leaves the letter out of 1.0-100.
_FORTRAN_NUMBER = re.compile(
    r"([+-]?(?:\d+\.?\d*|\.\d+))(?:[DdEeQq]([+-]?\d+)|([+-]\d+))?"
)
_COUNT = re.compile(r"\+?0*[1-9]\d{0,17}")
# A row in the format (5I5,2F12.6), in which a large number leaves no space before it.
_COLUMNS = re.compile(5 * r"([ \d-]{4}\d)" + 2 * r"([ \d-]{5}\.\d{6})" + r"\s*")
# In any format, a minus sign begins a new number if a decimal point follows.
_JOINED_SIGN = re.compile(r"(?<=\d)-(?=\d*\.)")
_BOHR = 0.529177210903  # In ångströms.

# Each element takes about 200 bytes once it is in a model.
_MAX_ELEMENTS = 20_000_000
# No grid of momenta is fine enough for a hopping over more cells than this.
_MAX_SHIFT = 1000
# In characters: what is read at once, the longest line, and the most that a file may
# have for each matrix element. Wannier90 writes about 50.
_CHUNK, _MAX_LINE, _MAX_PER_ELEMENT = 2**22, 100_000, 500
# Wannier90 rounds to six decimals, and other programs to five or six digits. Two
# elements are conjugate if they agree to the sum of an absolute and a relative error.
_LAST_DECIMAL, _LAST_DIGIT = 2e-6, 1e-5


class HamiltonianFile(NamedTuple):
    """What the file of a Hamiltonian holds. Only a ``_tb.dat`` has more than that."""

    hoppings: FourierSeries
    vectors: np.ndarray | None = None
    centres: np.ndarray | None = None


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


# The Hamiltonian


def read_hamiltonian(path: Source) -> HamiltonianFile:
    """Read a ``_hr.dat``, dense or sparse, or a ``_tb.dat``. Its first lines tell."""
    with _opened(path) as file:
        file.read_line()  # The date.
        if len(_list_items(file.peek())) == 3:
            return _read_tb(file)
        return HamiltonianFile(_read_hr(file))


def _read_hr(file: _File) -> FourierSeries:
    """Read a file ``seedname_hr.dat`` from its second line on."""
    size, size_line = file.read_count("the number of orbitals"), file.line
    count, count_line = file.read_count("the number of lattice vectors"), file.line
    # A sparse file has a row here, or a single count and then that many degeneracies.
    following = file.peek().split()
    counts = file.read_counts(count)
    if len(following) == 1 and counts:
        counts += file.read_counts(counts[0] + 1 - len(counts))
    may_be_sparse = not counts and len(_parted(file.peek()).split()) == 7
    may_be_sparse |= len(following) == 1 and len(counts) - 1 in (0, *counts[:1])
    total = count * size**2
    if may_be_sparse:
        file.check_size(max(size, total if total <= _MAX_ELEMENTS else 0))
    else:
        file.check_size(size**2, size_line)
        file.check_size(total, count_line)
        _check_degeneracies(file, counts, count)

    values, widths, lines = file.read_rest(width=7)
    file.refuse_any(
        widths != 7,
        lines,
        "Expected seven numbers: R1 R2 R3 m n and the real and imaginary part. The "
        "file may be cut short, or its number of lattice vectors may be wrong.",
    )
    rows = values.reshape(-1, 7)
    is_dense = len(counts) >= count and len(rows) == total
    if is_dense or not may_be_sparse:
        return _dense_hoppings(file, rows, lines, size, counts[:count])
    if len(rows) != size:
        file.refuse(
            f"The file has {len(rows):,} rows. In WannierTools' sparse format it would "
            f"have {size:,}, and in Wannier90's {total:,} after {count} degeneracies. "
            "It may be cut short."
        )
    return _sparse_hoppings(file, rows, lines, count, counts[1:])


def _read_tb(file: _File) -> HamiltonianFile:
    """Read a file ``seedname_tb.dat`` from its second line on."""
    text = [line for _, line in zip(range(3), file, strict=False)]
    vectors = _lattice_vectors(file, text, "A file _tb.dat")
    size = file.read_count("the number of orbitals")
    count = file.read_count("the number of lattice vectors")
    file.check_size(count * size**2)
    degeneracies = file.read_counts(count)
    _check_degeneracies(file, degeneracies, count)
    values, widths, lines = file.read_rest()

    # The width of each row, for the Hamiltonian and then for the position operator.
    expected = np.repeat([[3] + [4] * size**2, [3] + [8] * size**2], count, axis=0)
    file.refuse_any(
        widths != np.resize(expected, len(widths)),
        lines,
        f"Expected R1 R2 R3 and then a row for each of the {size**2} elements, for "
        f"{count} lattice vector(s): first of the Hamiltonian, then of the position.",
    )
    if len(widths) not in (expected.size // 2, expected.size):
        file.refuse(
            f"The file has {len(widths):,} rows, but {size} orbital(s) and {count} "
            f"lattice vector(s) call for {expected.size:,}. It may be cut short."
        )

    def with_cells(part: np.ndarray) -> np.ndarray:
        """Write R before each element, as a file _hr.dat does."""
        cells, elements = np.split(part.reshape(count, -1), [3], axis=1)
        return np.c_[
            cells.repeat(size**2, axis=0), elements.reshape(count * size**2, -1)
        ]

    hamiltonian, position = np.split(values, [expected[:count].sum()])
    lines = lines.reshape(-1, 1 + size**2)[:count, 1:].ravel()
    rows = with_cells(hamiltonian)
    hoppings = _dense_hoppings(file, rows, lines, size, degeneracies[:count])
    if not position.size:  # Other programs than Wannier90 may leave it out.
        return HamiltonianFile(hoppings, vectors)
    rows = with_cells(position)
    rows = rows[~rows[:, :3].any(axis=1) & (rows[:, 3] == rows[:, 4])]
    return HamiltonianFile(hoppings, vectors, rows[np.argsort(rows[:, 3]), 5::2])


def _check_degeneracies(file: _File, degeneracies: list[int], count: int) -> None:
    """Refuse too few degeneracies. Fortran ignores any that are left on their line."""
    if len(degeneracies) < count:
        file.refuse_counts(f"the degeneracies of {count} lattice vector(s)")


def _dense_hoppings(
    file: _File, rows: np.ndarray, lines: np.ndarray, size: int, degeneracies: list[int]
) -> FourierSeries:
    """Return the blocks of rows that list every element, over their degeneracies."""
    count, total = len(degeneracies), len(degeneracies) * size**2
    expected = f"{size} orbital(s) and {count} lattice vector(s)"
    if len(lines) < total:
        file.refuse(
            f"The file ends after {len(lines):,} of the {total:,} rows that {expected} "
            "call for. It may be cut short. Elements that are zero need a row too."
        )
    if len(lines) > total:
        file.refuse(f"{expected} call for only {total:,} row(s).", lines[total])
    cells, m, n = _indices(file, rows[:, :5], lines, size)

    # The degeneracies are in the order in which the vectors first appear.
    distinct, which = _distinct_cells(cells)
    file.refuse_any(
        which >= count,
        lines,
        f"This is one more lattice vector than the {count} that the file announces.",
    )
    # WannierTools' models with fewer vectors than announced end in blocks of zeros.
    elements = rows[:, 5] + 1j * rows[:, 6]
    is_padding = (np.arange(total) >= len(distinct) * size**2) & (elements == 0)
    is_repeated = _repeats((which * size + m) * size + n)
    file.refuse_any(is_repeated & ~is_padding, lines, "This element was given before.")
    elements /= np.take(degeneracies, which)
    return _hermitian_sum(file, cells, m, n, elements, size, lines)


def _sparse_hoppings(
    file: _File, rows: np.ndarray, lines: np.ndarray, size: int, degeneracies: list[int]
) -> FourierSeries:
    """Return the blocks of rows that list some elements, over any degeneracies."""
    cells, m, n = _indices(file, rows[:, :5], lines, size)
    distinct, which = _distinct_cells(cells)
    if (total := len(distinct) * size**2) > _MAX_ELEMENTS:
        file.refuse(
            f"This sparse file is too large. As dense blocks it has {total:,} matrix "
            f"elements, and the limit is {_MAX_ELEMENTS:,}."
        )
    elements = rows[:, 5] + 1j * rows[:, 6]
    if max(degeneracies, default=1) > 1:
        if len(distinct) != len(degeneracies):
            file.refuse(
                f"This sparse file has {len(degeneracies)} degeneracies for "
                f"{len(distinct)} lattice vector(s), so they cannot be matched."
            )
        elements /= np.take(degeneracies, which)
    return _hermitian_sum(file, cells, m, n, elements, size, lines)


def _hermitian_sum(
    file: _File,
    cells: np.ndarray,
    m: np.ndarray,
    n: np.ndarray,
    elements: np.ndarray,
    size: int,
    lines: np.ndarray,
) -> FourierSeries:
    """Return the `summed` elements, or name the first row that is not Hermitian."""
    hoppings = summed(cells, m, n, elements, size)
    if (skewed := _is_skewed(hoppings)).any():
        row = skewed[_distinct_cells(cells)[1], m, n].argmax()
        file.refuse(
            "The Hamiltonian is not Hermitian. This element must be the conjugate of "
            f"that with R = {tuple((-cells[row]).tolist())}, m = {n[row] + 1} and "
            f"n = {m[row] + 1}, and the two vectors need the same degeneracy.",
            lines[row],
        )
    return hoppings


def with_wsvec(hoppings: FourierSeries, path: Source) -> FourierSeries:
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


# The geometry


def read_unit_cell(path: Source) -> np.ndarray | None:
    """Return the lattice vectors of a file ``seedname.win`` in ångströms, if any."""
    with _opened(path) as file:
        # Case is ignored, and a colon or an equals sign is as good as a space.
        text = {
            n: re.sub("[:=]", " ", line.lower()).strip() for n, line in file.lines()
        }
    begins = [n for n, line in text.items() if re.match("begin.*unit_cell_cart", line)]
    if not begins:
        return None
    if len(begins) > 1:
        file.refuse("This is a second block unit_cell_cart. Keep only one.", begins[1])
    ends = [n for n, line in text.items() if re.match("end.*unit_cell_cart", line)]
    ends = (
        ends or [n for n, line in text.items() if line == "end" and n > begins[0]][:1]
    )
    if len(ends) != 1 or ends[0] < begins[0]:
        file.refuse("This block needs one 'end unit_cell_cart' after it.", begins[0])

    rows, unit = [line for n, line in text.items() if begins[0] < n < ends[0]], 1.0
    # The first of four lines is the unit, in whatever words. It may also lead a vector.
    pattern = r".*(ang|bohr).*" if len(rows) == 4 else r"(ang|bohr)[a-z]*"
    if rows and (match := re.match(pattern, rows[0])):
        unit, rows[0] = 1.0 if "ang" in match[0] else _BOHR, rows[0][match.end() :]
    file.line = ends[0]
    return unit * _lattice_vectors(file, rows, "unit_cell_cart")


def _lattice_vectors(file: _File, lines: list[str], name: str) -> np.ndarray:
    """Read three vectors. If each has a line, Fortran ignores the rest of that."""
    rows = list(filter(None, map(_list_items, lines)))
    words = [word for row in rows for word in (row[:3] if len(rows) == 3 else row)]
    numbers = [file.number(word, file.line) for word in words]
    if len(numbers) != 9 or np.linalg.matrix_rank(np.reshape(numbers, (3, 3))) < 3:
        file.refuse(f"{name} must hold three independent vectors in space.")
    return np.reshape(numbers, (3, 3))


def _list_items(line: str) -> list[str]:
    """Split a line as Fortran's ``read(*)``, to which ``2*0,1/ 5`` is ``0 0 1``."""
    items = []
    for word in re.findall(r"[^\s,;]+", line.partition("/")[0]):
        match = re.fullmatch(r"(\d{1,3})\*(.+)", word)
        items += int(match[1]) * [match[2]] if match else [word]
    return items


def read_centres(path: Source) -> np.ndarray:
    """Return the Wannier centres of a ``_centres.xyz`` or a ``_tb.dat``, as rows."""
    if ".xyz" not in path.name.lower():
        if (centres := read_hamiltonian(path).centres) is None:
            raise ValueError(
                f"{path} holds no Wannier centres. positions must be an array, a file "
                "_centres.xyz, or a file _tb.dat."
            )
        return centres
    with _opened(path) as file:
        file.read_count("the number of centres and atoms")
        file.read_line()  # The date.
        rows = [(n, line.split()) for n, line in file.lines()]
    rows = [(line, words[1:4]) for line, words in rows if words[:1] in (["X"], ["x"])]
    for line, words in rows:
        if len(words) < 3:
            file.refuse("Expected X and three coordinates.", line)
    return np.array([[file.number(x, line) for x in words] for line, words in rows])


def translates_centres(path: Source) -> bool:
    """Whether a file ``seedname.win`` has the option ``translate_home_cell``."""
    with _opened(path) as file:
        option = re.compile(r"\s*translate_home_cell[\s:=.]*t", re.IGNORECASE)
        return any(map(option.match, file))


# Checks of the rows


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
        ((np.abs(vectors) > _MAX_SHIFT) | (vectors % 1 != 0)).any(axis=1),
        lines,
        f"A lattice vector must be three whole numbers, within ±{_MAX_SHIFT}.",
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


def _parted(row: str) -> str:
    """Put spaces between the numbers of a row that run together."""
    match = _COLUMNS.fullmatch(row)
    return " ".join(match.groups()) if match else _JOINED_SIGN.sub(" -", row)


@contextlib.contextmanager
def _opened(path: Source) -> Iterator[_File]:
    """Open a text file, compressed or not, with any line ending and byte-order mark."""
    file, opener = _File(path), None
    try:
        with path.open() as raw:
            start = raw.peek(8)
            opener = next((f for s, f in _OPENERS.items() if start.startswith(s)), None)
            stream = opener(raw) if opener else raw
            is_wide = stream.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
            # Only comments have letters beyond ASCII, so their encoding is no matter.
            encoding = "utf-16" if is_wide else "utf-8-sig"
            with io.TextIOWrapper(stream, encoding, errors="replace") as file.stream:
                yield file
    except DAMAGE as error:
        if not (opener or path.member):
            raise
        file.refuse(f"The compressed data is damaged or cut short: {error}.")


class _File:
    """A stream of lines, which knows the number of the last one for its errors."""

    stream: IO[str]

    def __init__(self, path: Source) -> None:
        self.path, self.line = path, 0
        self.ahead = ""  # A line that `peek` has taken from the stream.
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

    def check_size(self, elements: int, line: int | None = None) -> None:
        """Make room for so many matrix elements, unless they are too many."""
        if elements > _MAX_ELEMENTS:
            self.refuse(
                f"The file is too large. It announces at least {elements:,} matrix "
                f"elements, and the limit is {_MAX_ELEMENTS:,}.",
                line,
            )
        self.max_characters = _CHUNK + _MAX_PER_ELEMENT * elements

    def read_line(self) -> str:
        """Return the next line with its ending, or nothing at the end of the file."""
        text, self.ahead = self.ahead or self.stream.readline(_MAX_LINE), ""
        self.line += bool(text)
        if len(text) == _MAX_LINE:
            self.refuse("The line is too long. This is no text file of Wannier90's.")
        self._count(text)
        return text

    def __iter__(self) -> Iterator[str]:
        """Yield the remaining lines without their comments, unless they are blank."""
        lines = (_COMMENT.sub("", line) for line in iter(self.read_line, ""))
        return filter(str.strip, lines)

    def lines(self) -> Iterator[tuple[int, str]]:
        """Yield those lines with their numbers."""
        return ((self.line, line) for line in self)

    def peek(self) -> str:
        """Return the next line that is not blank, and leave it to be read."""
        self.ahead = next(iter(self), "")
        self.line -= bool(self.ahead)
        self.characters -= len(self.ahead)
        return self.ahead

    def read_count(self, what: str) -> int:
        """Read a line that holds one positive integer."""
        if not _COUNT.fullmatch(self.peek().strip()):
            self.refuse_counts(what)
        return int(self.read_line())

    def read_counts(self, least: int) -> list[int]:
        """Read lines of positive integers: ``least`` of them, and any surplus.

        The surplus ends at a line that could be the first row, of three or seven.
        """
        numbers: list[int] = []
        while (words := self.peek().split()) and all(map(_COUNT.fullmatch, words)):
            if len(numbers) >= least and len(words) in (3, 7):
                break
            numbers += map(int, self.read_line().split())
        return numbers

    def refuse_counts(self, what: str) -> NoReturn:
        """Raise an error about the next line, which should hold positive integers."""
        if line := self.read_line().strip():
            self.refuse(
                f"Expected {what}, in positive whole numbers, but found {line[:60]!r}. "
                "A file _hr.dat has a line of comment, the number of orbitals, the "
                "number of lattice vectors, and a degeneracy for each of those."
            )
        self.refuse(f"The file ends before {what}. It may be cut short.")

    def read_rest(self, width: int = 0) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Return all remaining numbers, how many each row has, and the line of each.

        In a row with fewer than ``width``, numbers that run together are parted.
        """
        values, widths, first = [np.zeros(0)], [np.zeros(0, int)], self.line + 1
        while text := self.ahead + self.stream.read(_CHUNK):
            self._count(text)
            start, self.ahead = self.line + 1, ""
            self.line += text.count("\n")
            if not text.endswith("\n"):  # Complete the last line, if there is more.
                ending = self.read_line()
                text += ending
                self.line += not ending
            lines = _COMMENT.sub("", text).split("\n")[: self.line - start + 1]
            counts = np.fromiter(map(len, map(str.split, lines)), int)
            for i in np.flatnonzero((counts > 0) & (counts < width)):
                lines[i] = _parted(lines[i])
                counts[i] = len(lines[i].split())
            widths.append(counts)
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
