"""Two ways to integrate the Berry curvature over a two-dimensional zone.

`FluxMesh` gives integers. It is the method of link variables, known after Fukui,
Hatsugai and Suzuki: the flux through a small polygon is the Berry phase around it,

    F = -arg det(<u₁|u₂> <u₂|u₃> ... <u_n|u₁>),

and each link is used once in each direction, so the total is a multiple of 2π. On a
fixed grid that multiple may be wrong. Here the polygons come from the proof of the gap,
which leaves it no freedom.

`ZoneBox` integrates any smooth function by a Gauss-Legendre rule. It serves for
quantities that are no phases, such as the part of the curvature on one orbital.
"""

from __future__ import annotations

import itertools

import numpy as np
from numpy.polynomial import legendre

from .._series import dagger
from ._bundle import Bundle, eigenphase_sum, link_phases, with_position_phases

# The points of the Gauss-Legendre rule along each side of a box.
_ORDER = 8
_NODES = legendre.leggauss(_ORDER)[0]
# Its rows turn the values at the nodes into coefficients of Legendre polynomials.
_TO_LEGENDRE = np.linalg.inv(legendre.legvander(_NODES, _ORDER - 1))


class FluxMesh:
    """Link variables on boxes in which the states stay within π/4 of the central ones.

    A box is a fan of triangles from its centre to the links around it. These visit the
    corners of smaller neighbours too, so that both sides of an edge use the same links.

    Points are complex numbers ``x + iy`` in turns, since NumPy then sorts and searches
    them by ``x`` and then by ``y``.

    Parameters
    ----------
    bundle, positions
        The bands, and the positions of the orbitals in the Bloch phases.
    boxes
        The result of `Bundle.prove_gap` for these positions.
    line_points
        The lines ``y = 0`` and ``y = 1/2`` get at least this many, evenly spread.

    Attributes
    ----------
    points, frames
        The corners of all boxes, sorted and within the zone, and the states there.
    """

    def __init__(
        self,
        bundle: Bundle,
        positions: np.ndarray,
        boxes: tuple[np.ndarray, np.ndarray],
        line_points: float = 1,
    ) -> None:
        self._bundle, self._positions = bundle, positions
        lower, upper = boxes
        self._lower, self._upper = lower @ [1, 1j], upper @ [1, 1j]
        (x0, y0), (x1, y1) = lower.T, upper.T
        points = _wrapped(np.r_[self._lower, x1 + 1j * y0, self._upper, x0 + 1j * y1])
        # Time reversal maps the lines y = 0 and y = 1/2 onto themselves. The Z2 index
        # needs it to map their points onto each other too.
        reversed_points = _wrapped(-points[points.imag % 0.5 == 0])
        line = np.arange(0, 1, 0.5 ** np.ceil(np.log2(max(line_points, 1))))
        self.points = np.unique(np.r_[points, reversed_points, line, line + 0.5j])
        self.frames = bundle.frames(_as_pairs(self.points))

    def flux(self) -> float:
        """Return the Berry flux through all boxes."""
        centers = (self._lower + self._upper) / 2
        central = self._bundle.frames(_as_pairs(centers))
        boxes, starts, ends = self._links()
        total = 0.0
        for batch in self._bundle.batches(len(boxes)):
            box = boxes[batch]
            start = self._seen_from(centers[box], starts[batch])
            end = self._seen_from(centers[box], ends[batch])
            total += _triangle_fluxes(central[box], start, end).sum()
        return total

    def berry_phases(self, points: np.ndarray, frames: np.ndarray) -> np.ndarray:
        """Return the phase from each point of a path to the next, with these frames."""
        steps = _as_pairs(np.diff(points))
        following = with_position_phases(frames[1:], steps, self._positions)
        return link_phases(frames[:-1], following)

    def _seen_from(self, origins: np.ndarray, points: np.ndarray) -> np.ndarray:
        """Return the frames at ``points``, for overlaps with those at ``origins``."""
        frames = self.frames[np.searchsorted(self.points, _wrapped(points))]
        steps = _as_pairs(points - origins)
        return with_position_phases(frames, steps, self._positions)

    def _links(self) -> tuple[np.ndarray, ...]:
        """Return the box, start and end of each link, anticlockwise around its box."""
        # The far edges of the zone have the points of the near ones.
        points = np.r_[self.points, self.points[self.points.real == 0] + 1]
        points = np.r_[points, points[points.imag == 0] + 1j]
        links = []
        # The points of a vertical side follow each other in the sorted list. For the
        # horizontal sides, swap x and y, which also reverses the sense of rotation.
        for swap in False, True:
            line, low, high = (
                _swapped(z) if swap else z for z in (points, self._lower, self._upper)
            )
            line = np.sort(line)
            for x, upward in (low.real, swap), (high.real, not swap):
                first = np.searchsorted(line, x + 1j * low.imag)
                counts = np.searchsorted(line, x + 1j * high.imag) - first
                boxes = np.repeat(np.arange(len(x)), counts)
                # The links of each box start at first, first + 1, ... in the list.
                within_box = np.arange(len(boxes)) - (counts.cumsum() - counts)[boxes]
                index = first[boxes] + within_box
                below, above = line[index], line[index + 1]
                ends = [below, above] if upward else [above, below]
                links.append([boxes, *(map(_swapped, ends) if swap else ends)])
        return tuple(map(np.concatenate, zip(*links, strict=True)))


def _triangle_fluxes(center: np.ndarray, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """Return the Berry flux through triangles of frames, with its multiple of 2π.

    The states of ``a`` are spanned by ``center + Z_a``, with ``Z_a`` orthogonal to the
    centre and of norm below 1. So the eigenvalues of ``1 + Z_a† Z_b`` stay in the right
    half plane, and the flux is minus the sum of their phases.
    """
    to_a, to_b, across = dagger(center) @ a, dagger(center) @ b, dagger(a) @ b
    signs = np.linalg.slogdet([to_a, across, to_b])[0]
    phases = np.angle(signs[0] * signs[1] * signs[2].conj())
    # The determinants give that sum if it is below π. It is at most π Σ sin²θ over the
    # angles to the centre, so eigenvalues are needed only where many bands turn at
    # once.
    sines = center.shape[-1] - (np.abs([to_a, to_b]) ** 2).sum(axis=(2, 3))
    if (wide := sines.max(axis=0) > 0.9).any():
        inverse_a, inverse_b = np.linalg.inv([to_a[wide], to_b[wide]])
        phases[wide] = eigenphase_sum(dagger(inverse_a) @ across[wide] @ inverse_b)
    return -phases


def _as_pairs(points: np.ndarray) -> np.ndarray:
    return np.c_[points.real, points.imag]


def _wrapped(points: np.ndarray) -> np.ndarray:
    return points.real % 1 + 1j * (points.imag % 1)


def _swapped(points: np.ndarray) -> np.ndarray:
    return points.imag + 1j * points.real


class ZoneBox:
    """A square of momenta in radians, with the points of a Gauss-Legendre rule.

    Attributes
    ----------
    points
        The momenta, as rows.
    reach
        No momentum of the box is further than this, along either axis, from the
        nearest of the points.
    """

    def __init__(self, center: np.ndarray, half_width: float) -> None:
        self._center, self._half_width = center, half_width
        nodes = np.array(list(itertools.product(_NODES, _NODES)))
        self.points = center + half_width * nodes
        self.reach = half_width * np.diff(_NODES).max() / 2

    @classmethod
    def tiling(cls) -> list[ZoneBox]:
        """Return sixteen boxes that tile the zone."""
        zone = cls(np.zeros(2), np.pi)
        return [box for quarter in zone.quarters() for box in quarter.quarters()]

    def quarters(self) -> list[ZoneBox]:
        """Halve the box along both axes."""
        half = self._half_width / 2
        steps = itertools.product((-half, half), repeat=2)
        return [ZoneBox(self._center + step, half) for step in steps]

    def share_of_mean(self, values: np.ndarray) -> tuple[np.ndarray, float]:
        """Return the box's part of the mean over the zone, and a generous error.

        ``values`` has a row for each point. The integral is the first coefficient in
        Legendre polynomials. The rule is exact to twice the degree that the points
        resolve, so its error is about the square of the decay of the last coefficients.
        """
        grid = values.reshape(_ORDER, _ORDER, -1) * (self._half_width / np.pi) ** 2
        coefficients = np.einsum("ai,bj,ijn->abn", _TO_LEGENDRE, _TO_LEGENDRE, grid)
        sizes = np.abs(coefficients).sum(axis=2)
        last = max(sizes[-2:].max(), sizes[:, -2:].max())
        return coefficients[0, 0], last**2 / (sizes.max() or 1)
