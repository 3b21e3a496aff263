"""The Z2 index without an operator, from the Kramers pairs of the Wannier centres.

On a line that time reversal keeps, the eigenphases of the Wilson loop come in pairs. If
both of a pair are taken on the same branch, the sum ``Φ`` of all is fixed modulo 4π.
With the Berry flux through the half of the zone between two such lines, the index is

    ν = [Φ(0) - Φ(π) - ∫ F d²k] / 2π   modulo 2.

That counts whether the centres switch partners from one line to the other, and needs no
centre to be followed.

With no operator to check, magnets must be told by what time reversal implies: equal
levels at ``k`` and ``-k``, pairs of levels and of centres, and no Chern number.
Orbitals that mix between cells keep the levels, but split the centres a little. So does
a weak antiferromagnet, which is the same Bloch matrix in such a basis.
"""

from __future__ import annotations

import numpy as np

from .._numerics import (
    SIX_DIGITS,
    FluxMesh,
    FourierSeries,
    Symmetry,
    dagger,
    single_wilson_loop,
)
from ._bands import BandGroup
from ._chern import chern_of
from ._errors import ConvergenceError, SymmetryError

# How many cells apart the centres of a pair may be, on average over both directions.
# Terms of 1/20 of the gap, which any symmetry may have, part them by 1/10 in a Dirac
# insulator. If no on-site operator comes even near, the centres are the only evidence,
# and must pair as well as a good fit allows.
_SPLITTING, _SPLITTING_ALONE = 1 / 12, 1 / 200
# The other way to pair neighbouring centres must be this many times worse.
_CLEAR_PAIRS = 3
# An operator comes near if the image of each state has this weight in the bands.
_NEAR = 0.5
# How far the states may turn in a box of the mesh, and how far from a whole number that
# may leave the index, since the mesh's edges are polygons and the Wilson loops are not.
_ANGLE, _POLYGON_ERROR = 0.3, 0.2


def index_from_pairs(
    group: BandGroup,
    planes: list[BandGroup],
    nearest: Symmetry | None,
    refusal: SymmetryError,
) -> tuple[int, float]:
    """Return the sum of the indices of ``planes``, and the widest pair, in cells.

    ``nearest`` is the best on-site time reversal, and ``refusal`` says what is wrong
    with it. That error is raised if the bands are those of a magnet.
    """

    def magnet(finding: str) -> SymmetryError:
        refusal.args = (
            f"{refusal} Without an operator there is no index either, since {finding}.",
        )
        return refusal

    overlaps = None if nearest is None else _overlaps(group, nearest)
    if not _levels_pair_up(group, overlaps):
        raise magnet("the levels are not in Kramers pairs")
    allowed = _SPLITTING_ALONE if overlaps is None else _SPLITTING
    index, widest = 0, 0.0
    for plane in planes:
        positions = np.zeros((plane.hamiltonian.size, 2))
        if nearest and overlaps is not None:
            positions = beside_partners(nearest.operator.sliced(plane.zone.k))
        sums, splittings, spacings = _on_invariant_lines(plane, positions)
        widest = max(widest, splittings.max())
        is_clear = (_CLEAR_PAIRS * splittings < spacings).all()
        if not is_clear or splittings.reshape(2, 2).max(axis=1).mean() > allowed:
            raise magnet(f"Wannier centres miss their partners by {widest:.2g} cells")
        if overlaps is None and splittings.max() > SIX_DIGITS:
            # Deep in a Néel state, both spins keep to their sites, and so to one cell.
            # Only the true positions of those sites show that they are no partners.
            sites = plane.zone.fractions[:, plane.zone.running]
            if (apart := _on_invariant_lines(plane, sites)[1].max()) > _SPLITTING:
                raise magnet(f"partners lie on sites {apart:.2g} cells apart")
        if chern := chern_of(plane):
            raise magnet(f"the bands have the Chern number {chern}")
        with plane.bundle() as bundle:
            boxes = bundle.prove_gap(positions, _ANGLE, half_zone=True)
            flux = FluxMesh(bundle, positions, boxes).flux()
        turns = sums[0] - sums[1] - flux / (2 * np.pi)
        if abs(turns - round(turns)) > _POLYGON_ERROR:
            raise ConvergenceError(
                f"The Z2 index came out as {turns % 2:.3f}. Pass time_reversal=."
            )
        index += round(turns)
    return index, widest


def beside_partners(reversal: FourierSeries) -> np.ndarray:
    """Return positions that put each orbital halfway to the cell of its partner.

    With these in the Bloch phases, such a time reversal does not depend on ``k``.
    """
    return -(np.abs(reversal.matrices) ** 2).sum(axis=2).T @ reversal.shifts / 2


def _overlaps(group: BandGroup, reversal: Symmetry) -> np.ndarray | None:
    """Return ``|<m, k|T|n, -k>|²`` at the probes, if ``T`` nearly keeps the bands."""
    k, _, states = group.probes
    opposite = np.linalg.eigh(group.hamiltonian.at(-k))[1]
    images = reversal.operator.at(group.zone.embedded(-k)) @ opposite.conj()
    overlaps = np.abs(dagger(states) @ images) ** 2
    kept = overlaps[:, group.bands][..., group.bands].sum(axis=-1)
    return overlaps if kept.min() > _NEAR else None


def _levels_pair_up(group: BandGroup, overlaps: np.ndarray | None) -> bool:
    """Whether each level has a partner at ``-k``, a second one if ``k = -k``."""
    h, (k, energies, _) = group.hamiltonian, group.probes
    if h.size % 2 or group.bands.start % 2 or group.bands.stop % 2:
        return False
    partners = np.linalg.eigvalsh(h.at(-k))
    if overlaps is not None:
        # An altermagnet has the same levels at -k, but with the same spins too.
        by_state = np.take_along_axis(partners, overlaps.argmax(axis=-1), axis=1)
        partners[:, group.bands] = by_state[:, group.bands]
    invariant = slice(2**h.dim)
    partners[invariant] = energies[invariant, np.arange(h.size) ^ 1]
    return group.keeps_levels(energies, partners)


def _on_invariant_lines(plane: BandGroup, positions: np.ndarray) -> np.ndarray:
    """Return the `_paired_centers` of four lines, as columns.

    The index needs only the first two, but a magnet may split the others.
    """
    pairs = [
        _paired_centers(plane.fixed(across, value), positions[:, [along]])
        for along, across in enumerate(plane.zone.running[::-1])
        for value in (0.0, np.pi)
    ]
    return np.transpose(pairs)


def _paired_centers(
    line: BandGroup, positions: np.ndarray
) -> tuple[float, float, float]:
    """Return the sum of the Wannier centres modulo 2, in cells, with partners together.

    Neighbours on a circle can be paired in two ways. The other two numbers are the
    widest pair in the better way, and in the worse.
    """
    with line.bundle() as bundle:
        loop = single_wilson_loop(bundle, positions)
    centers = np.sort(-np.angle(np.linalg.eigvals(loop))) / (2 * np.pi)
    steps = np.diff(centers, append=centers[0] + 1)
    inside, across = steps[::2].max(), steps[1::2].max()
    # If the first centre belongs with the last, it moves on by a cell.
    return centers.sum() + (across < inside), min(inside, across), max(inside, across)
