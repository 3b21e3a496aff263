"""Read files in the formats of Wannier90, which these tests write themselves."""

import bz2
import gzip
import io
import itertools
import lzma
import pickle
import re
import tarfile
import warnings
import zipfile

import kwant
import numpy as np
import plain
import pytest

import kwant_boundaries as kb

VECTORS = np.array([(2, 0, 0), (-1, 1.7, 0), (0, 0.3, 9)])
CENTRES = np.array([(0.1, 0.2, 0.3), (-1, 0.5, 4)])
K = np.array([0.3, -1.1, 2.0])
WIN = """num_wann = 2
! begin unit_cell_cart
Begin : Unit_Cell_Cart  # the cell
{unit}
 2.0d0, 0, 0
-1.0 1.7 0

 0 3.D-1 9
End Unit_Cell_Cart
"""


def random_blocks(seed=0, size=2, reach=(1, 1, 1)):
    """Return ``<0|H|R>`` by ``R``, in both directions."""
    rng, blocks = np.random.default_rng(seed), {}
    for cell in itertools.product(*(range(-n, n + 1) for n in reach)):
        blocks[cell] = plain.random_matrix(rng, size, size).round(3)
    return {
        cell: block + blocks[tuple(-n for n in cell)].conj().T
        for cell, block in blocks.items()
    }


def degeneracy(cell):
    return 1 + np.count_nonzero(cell)


def hr_lines(blocks, number="{:12.6f}".format):
    """Return the lines of the head, and the rows."""
    size = len(next(iter(blocks.values())))
    weights = [f"{degeneracy(cell):5}" for cell in blocks]
    head = [" written on  1Jan2020 at 12:00:00", f"{size:12}", f"{len(blocks):12}"]
    head += ["".join(weights[i : i + 15]) for i in range(0, len(weights), 15)]
    rows = []
    for (cell, block), (n, m) in itertools.product(
        blocks.items(), np.ndindex(size, size)
    ):
        value = degeneracy(cell) * block[m, n]
        indices = "".join(f"{i:5}" for i in (*cell, m + 1, n + 1))
        rows.append(f"{indices} {number(value.real)} {number(value.imag)}")
    return head, rows


def hr_text(blocks, **options):
    return "\n".join(itertools.chain(*hr_lines(blocks, **options))) + "\n"


def wsvec_text(blocks, shifts):
    """``shifts(cell, m, n)`` lists the vectors of an element."""
    size, lines = len(next(iter(blocks.values()))), ["## use_ws_distance=.true."]
    for cell, (m, n) in itertools.product(blocks, np.ndindex(size, size)):
        vectors = shifts(cell, m, n)
        rows = [(*cell, m + 1, n + 1), [len(vectors)], *vectors]
        lines += ["".join(f"{i:5}" for i in row) for row in rows]
    return "\n".join(lines) + "\n"


def two_images(cell, m, n):
    return [(0, 0, 0), (-3 * cell[0], 0, 0)] if cell[0] and m != n else [(0, 0, 0)]


def bloch(blocks, k=K):
    return sum(block * np.exp(1j * np.dot(k, cell)) for cell, block in blocks.items())


def bloch_of(crystal, k=K):
    return kb.Model(crystal, codim=1).bloch(k[: crystal.symmetry.num_directions])


@pytest.fixture
def read(tmp_path):
    def read(content, name="x_hr.dat", **options):
        data = content if isinstance(content, bytes) else content.encode()
        (tmp_path / name).write_bytes(data)
        return kb.read_wannier90(tmp_path / name, **{"vectors": VECTORS} | options)

    return read


BLOCKS = random_blocks()
TEXT = hr_text(BLOCKS)


def reordered():
    """The orbitals in the outer loop, and the lattice vectors in the inner one."""
    head, rows = hr_lines(BLOCKS)
    return "\n".join(head + [row for i in (3, 0, 2, 1) for row in rows[i::4]])


def tb_text(blocks, centres=CENTRES):
    head, rows = hr_lines(blocks, number="{:15.8E}".format)
    size = len(centres)
    lines = [head[0], *(" ".join(map(str, row)) for row in VECTORS), *head[1:]]
    for i, row in enumerate(rows):
        lines += ["", row[:15]] * (i % size**2 == 0) + [row[15:]]
    for cell in blocks:
        lines += ["", " ".join(map(str, cell))]
        for n, m in np.ndindex(size, size):
            position = centres[m] if m == n and not any(cell) else (0.1, 0.2, 0.3)
            lines.append(f"{m + 1} {n + 1} " + " ".join(f"{x} 0.01" for x in position))
    return "\n".join(lines) + "\n"


def sparse_text(blocks, *, older=False):
    """The first row is given in two parts, and the zeros are left out."""
    size = len(next(iter(blocks.values())))
    weight = degeneracy if older else lambda cell: 1
    terms = [
        (*cell, m + 1, n + 1, weight(cell) * z)
        for cell, block in blocks.items()
        for (m, n), z in np.ndenumerate(block)
        if z
    ]
    terms[:1] = 2 * [(*terms[0][:5], terms[0][5] / 2)]
    head = ["! sparse", f"{len(terms)} ! rows", f"{size} ! orbitals"]
    rows = [" ".join(map(str, (*row, z.real, z.imag))) for *row, z in terms]
    return "\n".join(head + hr_lines(blocks)[0][2:] * older + rows)


def packed(files, kind="gz"):
    """Return a tar or zip archive of texts, given by their names."""
    data = io.BytesIO()
    if kind == "zip":
        with zipfile.ZipFile(data, "w", zipfile.ZIP_DEFLATED) as archive:
            for name, text in files.items():
                archive.writestr(name, text)
    else:
        with tarfile.open(fileobj=data, mode=f"w:{kind}") as archive:
            for name, text in files.items():
                member = tarfile.TarInfo(name)
                member.size = len(text.encode())
                archive.addfile(member, io.BytesIO(text.encode()))
    return data.getvalue()


def with_head(head, more_rows=()):
    return "\n".join(["", "2", *head, *hr_lines(BLOCKS)[1], *more_rows])


WEIGHTS = [str(degeneracy(cell)) for cell in BLOCKS]
ZEROS = [f"0 0 0 {m} {n} 0 0" for m in (1, 2) for n in (1, 2)]
SAME = {
    "plain": TEXT,
    "CRLF": TEXT.replace("\n", "\r\n"),
    "CR": TEXT.replace("\n", "\r"),
    "blank lines": TEXT.replace("\n", "\n \n") + "\n\n",
    "no last newline": TEXT.rstrip(),
    "no date": TEXT[TEXT.index("\n") :],
    "tabs": re.sub(" +", "\t", TEXT),
    "comments": TEXT.replace("\n", " ! note\n"),
    "byte-order mark": TEXT.encode("utf-8-sig"),
    "UTF-16": TEXT.encode("utf-16"),
    "Latin-1": ("Å" + TEXT).encode("latin-1"),
    "gzip": gzip.compress(TEXT.encode()),
    "xz": lzma.compress(TEXT.encode()),
    "bzip2": bz2.compress(TEXT.encode()),
    "D": hr_text(BLOCKS, number=lambda x: f"{x:.8E}".replace("E", "D")),
    "no letter": hr_text(BLOCKS, number=lambda x: f"{x:.6f}" if x else "0.1-100"),
    "other order": reordered(),
    "a degeneracy on each line": with_head(["27", *WEIGHTS]),
    "surplus degeneracies": with_head(["27", " ".join(WEIGHTS) + " 1 1", "1 1"]),
    "padded with zeros": with_head(["29", " ".join(WEIGHTS) + " 1 1"], 2 * ZEROS),
    "no space before a sign": re.sub(r" +(-\d+\.)", r"\1", TEXT),
    "tb": tb_text(BLOCKS),
    "sparse": sparse_text(BLOCKS),
    "older sparse": sparse_text(BLOCKS, older=True),
    "tar": packed({"run/any name": TEXT, "run/._any name": "macOS"}, ""),
    "tar.gz": packed({"README": "", "y_hr.dat": TEXT}),
    "zip": packed({"y_tb.dat": tb_text(BLOCKS)}, "zip"),
}


@pytest.mark.parametrize("form", SAME)
def test_files_as_people_keep_them(read, form):
    np.testing.assert_allclose(bloch_of(read(SAME[form])), bloch(BLOCKS), atol=1e-12)


def test_a_file_of_many_chunks(read, monkeypatch):
    monkeypatch.setattr("kwant_boundaries.lattices._wannier90_files._CHUNK", 257)
    for text in TEXT, TEXT.rstrip():
        np.testing.assert_allclose(bloch_of(read(text)), bloch(BLOCKS), atol=1e-12)
    for line in range(6, 30):
        lines = TEXT.split("\n")
        lines[line - 1] += "x"
        with pytest.raises(ValueError, match=f"line {line}:"):
            read("\n".join(lines))


def test_the_builder_is_plain_kwant(read):
    crystal = pickle.loads(pickle.dumps(read(TEXT)))
    np.testing.assert_allclose(crystal.symmetry.periods, VECTORS)
    wrapped = kwant.wraparound.wraparound(crystal).finalized()
    params = dict(zip(["k_x", "k_y", "k_z"], K, strict=True))
    np.testing.assert_allclose(
        wrapped.hamiltonian_submatrix(params=params), bloch(BLOCKS), atol=1e-12
    )
    ball = kwant.Builder()
    assert (
        len(ball.fill(crystal, lambda s: np.linalg.norm(s.pos) < 2.1, (0, 0, 0))) == 7
    )


@pytest.mark.parametrize(
    ("unit", "length"), [("", 1), ("Ang", 1), ("BOHR", 0.52917721)]
)
def test_vectors_from_the_input_file(read, tmp_path, unit, length):
    (tmp_path / "x.win").write_text(WIN.format(unit=unit))
    crystal = read(SAME["gzip"], "x_hr.dat.gz", vectors=None)
    np.testing.assert_allclose(crystal.symmetry.periods, length * VECTORS)
    np.testing.assert_allclose(
        read(TEXT, vectors=np.eye(3)).symmetry.periods, np.eye(3)
    )


def test_missing_or_bad_vectors(read, tmp_path):
    with pytest.warns(UserWarning, match="unit vectors"):
        read(TEXT, vectors=None)
    (tmp_path / "x.win").write_text(WIN.format(unit="").replace("1.7 0", "1.7"))
    with pytest.raises(ValueError, match=r"x\.win, line 9: unit_cell_cart"):
        read(TEXT, vectors=None)


BOHR = 0.529177210903


@pytest.mark.parametrize(
    ("block", "unit"),
    [
        ("[Bohr]\n2 0 0\n0 3 0\n0 0 4", BOHR),
        ("units = angstrom, not bohr\n2 0 0\n0 3 0\n0 0 4", 1),
        ("bohr 2 0 0 0 3 0 0 0 4", BOHR),
        ("2 0 0 ang\n0 3 0 a2\n0 0 4 7", 1),
        ("2 2*0\n0,3.,0/ end\n2*0.0\t.4+1", 1),
    ],
)
def test_unit_cells_that_wannier90_accepts(read, tmp_path, block, unit):
    text = f"beginunit_cell_cart\n{block}\nend:unit_cell_cart"
    (tmp_path / "x.win").write_text(text)
    periods = read(TEXT, vectors=None).symmetry.periods
    np.testing.assert_allclose(periods, unit * np.diag([2, 3, 4]))


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (2 * WIN, "line 12: This is a second block"),
        (WIN.replace("End", "!"), "line 3: .*needs one 'end"),
        (WIN.replace("End Unit_Cell_Cart", "end atoms_cart"), "line 3: .*needs one"),
        (WIN + "end unit_cell_cart", "line 3: .*needs one 'end"),
        (WIN.format(unit="nm"), "line 9: .*'nm'"),
    ],
    ids=range(5),
)
def test_unit_cells_that_wannier90_refuses(read, tmp_path, text, words):
    (tmp_path / "x.win").write_text(text.format(unit=""))
    with pytest.raises(ValueError, match=rf"x\.win, {words}"):
        read(TEXT, vectors=None)


@pytest.mark.parametrize("name", ["x_hr.dat_nsymm16", "x_hr.dat-dense", "x_hr_sym.dat"])
def test_a_name_with_a_suffix(read, tmp_path, name):
    (tmp_path / "x.win").write_text(WIN.format(unit=""))
    np.testing.assert_allclose(read(TEXT, name, vectors=None).symmetry.periods, VECTORS)
    (tmp_path / "x_wsvec.dat").write_text(wsvec_text(BLOCKS, two_images))
    with pytest.warns(kb.AssumptionWarning, match="x_wsvec.dat is not used"):
        np.testing.assert_allclose(bloch_of(read(TEXT, name)), bloch(BLOCKS))


@pytest.mark.parametrize("kind", ["gz", "zip"])
def test_an_archive_of_a_whole_run(read, tmp_path, kind):
    files = {"x_hr.dat": TEXT, "x_wsvec.dat": wsvec_text(BLOCKS, two_images)}
    files["x.win"] = WIN.format(unit="")
    archive = packed({f"run/{name}": text for name, text in files.items()}, kind)
    crystal = read(archive, "run.bin", vectors=None)
    np.testing.assert_allclose(crystal.symmetry.periods, VECTORS)
    (tmp_path / "x_wsvec.dat").write_text(files["x_wsvec.dat"])
    np.testing.assert_allclose(bloch_of(crystal), bloch_of(read(TEXT)))
    with pytest.raises(ValueError, match=r"up_hr\.dat, dn_hr\.dat\. Unpack"):
        read(packed({"up_hr.dat": TEXT, "dn_hr.dat": TEXT}, kind))
    for content in archive[:-6], archive[:99] + b"??" + archive[101:]:
        with pytest.raises(ValueError, match="damaged"):
            read(content)


@pytest.mark.parametrize("energy", [-1234.5, 12345.5, 0.5 - 4321.5j])
def test_columns_that_run_together(read, energy):
    block = np.array([[0, energy], [np.conj(energy), 0]])
    rows = [
        f"{0:5}{0:5}{0:5}{m + 1:5}{n + 1:5}{z.real:12.6f}{z.imag:12.6f}"
        for (m, n), z in np.ndenumerate(block)
    ]
    crystal = read("\n".join(["", "2", "1", "1", *rows]))
    np.testing.assert_allclose(bloch_of(crystal), block)


@pytest.mark.parametrize("older", [False, True])
@pytest.mark.parametrize("size", [1, 2, 3, 4])
@pytest.mark.parametrize("reach", [0, 1])
def test_sparse_files_whose_counts_could_be_degeneracies(read, older, size, reach):
    blocks = random_blocks(size=size, reach=(reach, 0, 0))
    for text in sparse_text(blocks, older=older), hr_text(blocks):
        np.testing.assert_allclose(bloch_of(read(text)), bloch(blocks), atol=1e-12)


def test_centres_from_files(read, tmp_path):
    rows = [f"X {x} {y} {z}" for x, y, z in CENTRES]
    xyz, tb = tmp_path / "x_centres.xyz", tmp_path / "x_tb.dat"
    xyz.write_text("\n".join(["3", "X marks a centre", *rows, "Xe 0 0 0"]))
    whole = read(SAME["tb"], tb.name, vectors=None)
    np.testing.assert_allclose(whole.symmetry.periods, VECTORS)
    assert len(whole.sites()) == 1
    for crystal in (
        read(TEXT, positions=str(xyz)),
        read(TEXT, positions=tb),
        kb.read_wannier90(tb, positions=tb),
    ):
        np.testing.assert_allclose([s.pos for s in sorted(crystal.sites())], CENTRES)
        np.testing.assert_allclose(bloch_of(crystal), bloch(BLOCKS), atol=1e-12)
    with pytest.raises(ValueError, match="holds no Wannier centres"):
        read(TEXT, positions=tmp_path / "x_hr.dat")
    with pytest.raises(ValueError, match="each of the 3 orbital"):
        read(hr_text(random_blocks(size=3)), positions=xyz)
    (tmp_path / "x.win").write_text("Translate_Home_Cell = .TRUE.")
    with pytest.warns(kb.AssumptionWarning, match="translate_home_cell"):
        read(TEXT, positions=xyz)


@pytest.mark.parametrize("options", [{}, {"offset": 0.25}, {"periods": [(2,)]}])
@pytest.mark.parametrize("joins_sites", [False, True])
def test_the_warning_converts_a_matrix_in_the_order_of_the_file(
    read, options, joins_sites
):
    def texture(crystal, operator):
        model = kb.Model(crystal, codim=1, **options)
        return kb.spectroscopy.spectral_function(
            model, 0.3, broadening=0.5, operator=operator
        ).values

    text = hr_text(random_blocks(size=6, reach=(1, 0, 0)))
    spin = np.kron(plain.SX, np.ones((3, 3)) if joins_sites else np.eye(3))
    wire = {"vectors": [[1]], "dim": 1}
    crystal = read(text, positions=[0, 0.5, 0.5] * 2, **wire)
    apart = read(text, positions=[0, 0.5, 0.5] * 2 + 1e-3 * np.arange(6), **wire)
    given = np.kron(np.eye(2), spin) if "periods" in options else spin
    expected = texture(apart if "offset" in options else read(text, **wire), spin)
    with pytest.warns(kb.AssumptionWarning, match="order of Wannier90's file") as said:
        assert texture(crystal, given) != pytest.approx(expected)

    remedy = str(said[0].message).partition(": pass ")[2].removesuffix(".")
    remedy, _, order = remedy.partition(", with order = ")
    assert bool(order) == joins_sites
    names = {"np": np, "crystal": crystal, "M": given, "order": eval(order or "0")}
    with warnings.catch_warnings(action="ignore" if joins_sites else "error"):
        assert texture(crystal, eval(remedy, names)) == pytest.approx(expected)


def test_a_symmetry_that_depends_on_k_gets_that_warning(read):
    hop = np.kron(np.eye(2), [[0, 1], [0, 0]])
    blocks = {(0, 0, 0): 0.5 * (hop + hop.T), (1, 0, 0): hop, (-1, 0, 0): hop.T}
    crystal = read(hr_text(blocks), vectors=[[1]], dim=1, positions=[0, 0.5] * 2)
    with pytest.warns(kb.AssumptionWarning, match="order of Wannier90's file"):
        kb.topology.winding_number(crystal, chiral=lambda k: np.diag([1, 1, -1, -1]))


def test_the_nearest_images(read, tmp_path):
    text = wsvec_text(BLOCKS, two_images)
    (tmp_path / "x_wsvec.dat.gz").write_bytes(gzip.compress(text.encode()))
    expected = np.zeros((2, 2), complex)
    for (cell, block), (m, n) in itertools.product(BLOCKS.items(), np.ndindex(2, 2)):
        images = np.add(cell, two_images(cell, m, n))
        expected[m, n] += block[m, n] * np.exp(1j * images @ K).mean()
    np.testing.assert_allclose(bloch_of(read(TEXT)), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (wsvec_text(BLOCKS, two_images)[:-16], "count is not"),
        (wsvec_text(BLOCKS, two_images)[:-6], "Expected R1"),
        (wsvec_text(random_blocks(reach=(1, 1, 0)), two_images), "ends after 36"),
        (wsvec_text(random_blocks(reach=(1, 1, 2)), two_images), "another run"),
        (wsvec_text(BLOCKS, lambda cell, m, n: [(3, 0, 0)]), "not Hermitian"),
        ("", "ends after 0"),
    ],
    ids=range(6),
)
def test_bad_images(read, tmp_path, text, words):
    (tmp_path / "x_wsvec.dat").write_text(text)
    with pytest.raises(ValueError, match=rf"x_wsvec\.dat, line \d+: .*{words}"):
        read(TEXT)


def test_sites_keep_the_order_of_the_file(read):
    blocks = random_blocks(size=12, reach=(1, 0, 1))
    positions = np.random.default_rng(0).normal(size=(12, 3))
    crystal = read(hr_text(blocks), positions=positions)
    np.testing.assert_allclose([s.pos for s in sorted(crystal.sites())], positions)
    np.testing.assert_allclose(bloch_of(crystal), bloch(blocks), atol=1e-12)

    # Spin partners, listed as all up and then all down, share their sites.
    crystal = read(hr_text(blocks), positions=np.tile(positions[:6], (2, 1)))
    order = np.arange(12).reshape(2, 6).T.ravel()
    assert [site.family.norbs for site in crystal.sites()] == [2] * 6
    expected = bloch(blocks)[np.ix_(order, order)]
    np.testing.assert_allclose(bloch_of(crystal), expected, atol=1e-12)


def test_a_layer(read):
    layer = {cell: 1e-4 ** abs(cell[2]) * block for cell, block in BLOCKS.items()}
    text = hr_text(layer, number="{:.10f}".format)
    for vectors in VECTORS, VECTORS[:2, :2]:
        crystal = read(text, dim=2, vectors=vectors)
        np.testing.assert_allclose(crystal.symmetry.periods, VECTORS[:2, :2])
        np.testing.assert_allclose(bloch_of(crystal), bloch(layer, K * [1, 1, 0]))
    with pytest.raises(ValueError, match=r"x_hr\.dat holds no layer"):
        read(TEXT, dim=2)


def test_a_layer_across_the_border_of_the_cell(read):
    layer = random_blocks(reach=(1, 1, 0))
    parts = {0: np.eye(2), -1: np.eye(2, k=1), 1: np.eye(2, k=-1)}
    split = {
        (x, y, z): block * part
        for (x, y, _), block in layer.items()
        for z, part in parts.items()
    }
    crystal = read(hr_text(split), dim=2, positions=[(0, 0, 0.5), (1, 0.3, 8.5)])
    np.testing.assert_allclose(bloch_of(crystal), bloch(layer), atol=1e-12)
    np.testing.assert_allclose(sorted(crystal.sites())[1].pos, (1, 0, -0.5), atol=1e-12)


def test_the_cutoff_reports_what_it_drops(read):
    blocks = random_blocks(reach=(2, 0, 0))
    weak = {cell: 1e-3 * block for cell, block in blocks.items() if abs(cell[0]) == 2}
    with pytest.warns(
        UserWarning, match=r"2 of the 5.*\(2, 0, 0\) to \(1, 0, 0\)"
    ) as got:
        crystal = read(hr_text(blocks | weak), cutoff=0.01)
    kept = {cell: block for cell, block in blocks.items() if cell not in weak}
    np.testing.assert_allclose(bloch_of(crystal), bloch(kept), atol=1e-12)
    seen, bound = map(float, re.findall(r"(?:to|than) (0\.\d+)", str(got[0].message)))
    levels = np.linalg.eigvalsh([bloch(blocks | weak), bloch(kept)])
    assert np.ptp(levels, axis=0).max() <= 1.1 * seen <= 1.1 * bound
    assert got[0].filename == __file__


def test_a_ribbon_with_long_hoppings_conducts_as_its_bands_say(read):
    blocks = random_blocks(reach=(2, 3, 0))
    model = kb.Model(read(hr_text(blocks), dim=2), codim=1)
    momenta = np.linspace(-np.pi, np.pi, 400)
    below = (kb.bands(model.build(3), ("k", momenta)).energies < 0.5).astype(int)
    right_movers = np.count_nonzero(np.diff(below, axis=0) < 0)
    assert kb.conductance(model.device(3, 3), 0.5) == pytest.approx(right_movers)


def edited(line, edit):
    lines = TEXT.split("\n")
    lines[line - 1] = edit(lines[line - 1])
    return "\n".join(lines)


BAD = {
    "empty": ("", "line 1: The file ends before"),
    "no head": (TEXT[TEXT.index("   -1") :], "line 2: Expected the number of orbitals"),
    "cut in the head": (TEXT[:80], "line 4: The file ends before the degeneracies"),
    "cut in a row": (TEXT[:-20], "line 113: Expected seven"),
    "cut in a number": (TEXT[:-7], r"line \d+: .*not Hermitian"),
    "rows missing": ("\n".join(TEXT.split("\n")[:50]), "line 50: .*45 of the 108"),
    "rows to spare": (TEXT + "0 0 2 1 1 0 0", "line 114: .*only 108"),
    "overflow": (edited(9, lambda row: row[:-9] + "*" * 9), "line 9: .*finite"),
    "NaN": (edited(9, lambda row: row[:-9] + "NaN"), "line 9: .*finite"),
    "skew": (edited(9, lambda row: row[:-9] + "7.0"), "line 9: .*not Hermitian"),
    "orbital": (edited(9, lambda _: "-1 -1 -1 3 1 0 0"), "line 9: .*from 1 to 2"),
    "twice": (edited(9, lambda _: "-1 -1 -1 1 1 0 0"), "line 9: .*given before"),
    "far": (edited(9, lambda _: "1e9 -1 -1 2 2 0 0"), "line 9: .*whole numbers"),
    "new vector": (edited(113, lambda _: "5 1 1 2 2 0 0"), "line 113: .*one more"),
    "zero degeneracy": (edited(4, lambda row: "0" + row[5:]), "line 4: .*degeneracies"),
    "many orbitals": (edited(2, lambda _: "1000000"), "line 2: .*too large"),
    "many vectors": (edited(3, lambda _: "9" * 15), "line 3: .*too large"),
    "endless line": ("x" * 10**6, "line 1: .*too long"),
    "endless file": (TEXT + (" " * 999 + "\n") * 10**4, ".*far too large"),
    "endless row": (
        gzip.compress(TEXT.encode() + b" " * 10**7, 1),
        "line 114: .*too long",
    ),
    "cut gzip": (SAME["gzip"][:-100], ".*damaged or cut short"),
    "cut sparse": (SAME["sparse"].rpartition("\n")[0], "line 111: .*108 rows.*sparse"),
    "half of sparse": ("\n1\n2\n0 0 0 1 2 1 0", "line 4: .*not Hermitian"),
    "large sparse": ("\n1\n9999\n0 0 0 1 1 1 0", "line 4: This sparse file is too"),
    "no degeneracies": (with_head(["27"]), "line 111: .*27 degeneracies"),
    "padding that is not zero": (SAME["padded with zeros"] + "1", "line 120: .*before"),
    "cut tb": (SAME["tb"][:2000].rpartition("\n")[0], r"line \d+: .*cut short"),
    "tb without a row": (SAME["tb"].replace("\n   -1   -1    0\n", "\n"), "line 16: "),
    "cut xz": (SAME["xz"][:-100], ".*damaged or cut short"),
}


@pytest.mark.parametrize("fault", BAD)
def test_an_error_names_the_file_and_the_line(read, fault):
    content, words = BAD[fault]
    with pytest.raises(ValueError, match=rf"x_hr\.dat, {words}"):
        read(content)


@pytest.mark.parametrize(
    "options",
    [
        {"dim": 4},
        {"vectors": np.eye(2)},
        {"vectors": np.ones((3, 3))},
        {"positions": np.zeros((3, 3))},
        {"positions": np.zeros((2, 2))},
        {"cutoff": -1},
        {"cutoff": np.ones(2)},
    ],
)
def test_bad_arguments(read, options):
    with pytest.raises(ValueError, match=f"{next(iter(options))} must"):
        read(TEXT, **options)


def damaged(rng, text):
    """Cut a file, or drop, repeat or replace some of its bytes."""
    data = text if isinstance(text, bytes) else text.encode()
    start = rng.integers(len(data))
    stop = start + rng.choice([1, 2, 50])
    noise = bytes(
        rng.choice(list(b"0123456789 .-+eD\n\0\xff"), rng.integers(1, 4)).tolist()
    )
    middle = [b"", 2 * data[start:stop], noise][rng.integers(3)]
    return data[:start] + (middle + data[stop:] if rng.random() < 0.9 else b"")


def test_a_damaged_file_is_refused_or_has_the_same_hoppings(read, tmp_path):
    rng, blocks = np.random.default_rng(0), random_blocks(reach=(1, 0, 0))
    text = hr_text(blocks)
    for trial in range(400):
        content = damaged(
            rng, gzip.compress(text.encode(), mtime=0) if trial % 4 == 0 else text
        )
        try:
            crystal = read(content)
        except ValueError as error:
            assert re.search(r"x_hr\.dat, line \d+: ", str(error))
        else:  # A hopping is in the file twice, but an on-site energy only once.
            [(tail, head)] = crystal.hoppings()
            assert tuple(head.tag) == (1, 0, 0)
            np.testing.assert_allclose(crystal[tail, head], blocks[1, 0, 0], atol=1e-4)


def test_damaged_files_beside_it_give_no_other_error(read, tmp_path):
    rng, blocks = np.random.default_rng(1), random_blocks(reach=(1, 0, 0))
    texts = {
        "x.win": WIN.format(unit=""),
        "x_wsvec.dat": wsvec_text(blocks, two_images),
    }
    refused = 0
    for name in list(texts) * 50:
        for other, text in texts.items():
            (tmp_path / other).write_text(text)
        (tmp_path / name).write_bytes(damaged(rng, texts[name]))
        try:
            read(hr_text(blocks), vectors=None)
        except (ValueError, UserWarning) as error:
            assert f"{name}, line" in str(error) or "No .win file" in str(error)
            refused += 1
    assert refused > 50
