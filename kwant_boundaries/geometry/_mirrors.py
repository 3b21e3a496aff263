"""Reflections that map the sites of a sample onto each other."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import spatial

from .._numerics import unique_rows
from ..systems import Layout

_OUTERMOST = 16


def find_mirrors(layout: Layout) -> list[np.ndarray]:
    """Return the permutations of orbitals by reflections that keep the periods."""
    if (places := _places(layout)) is None:
        return []
    norbs, first = np.diff(layout.offsets), layout.offsets[:-1]
    return [
        np.arange(layout.offsets[-1]) + np.repeat(first[image] - first, norbs)
        for image in _images(places[0], np.column_stack([places[1], norbs]))
    ]


def find_site_mirrors(layout: Layout) -> tuple[np.ndarray, list[np.ndarray]] | None:
    """Return the orbitals at each position, and how reflections permute these rows.

    Sites at one position count as one. The result is None unless all positions have
    the same number of orbitals, and more than one.
    """
    norbs = np.diff(layout.offsets)
    places, label = _places(layout), np.arange(len(norbs))
    if places is not None:
        label = unique_rows(np.rint(1e7 * np.hstack(places)).astype(np.int64))[1]
    counts = np.bincount(label, norbs)
    if not 1 < counts.min() == counts.max():
        return None
    first = np.unique(label, return_index=True)[1]
    orbitals = np.argsort(np.repeat(label, norbs), kind="stable").reshape(
        len(first), -1
    )
    if places is None:
        return orbitals, []
    return orbitals, list(_images(places[0][first], places[1][first]))


def _places(layout: Layout) -> tuple[np.ndarray, np.ndarray] | None:
    """Return where the sites are across the periods, and where along them."""
    try:
        positions = layout.positions
    except (AttributeError, TypeError):  # Families need not have positions.
        return None
    periods = np.zeros((len(layout.periods), positions.shape[1]))
    periods[:, : layout.periods.shape[-1]] = layout.periods
    turns = positions @ np.linalg.pinv(periods) if len(periods) else positions[:, :0]
    across = positions - turns @ periods
    across -= across.mean(axis=0)
    across /= np.abs(across).max() or 1
    return across, np.hstack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)])


def _images(across: np.ndarray, kept: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the permutations by reflections of ``across`` that leave ``kept`` alone."""
    tree = spatial.KDTree(np.hstack([across, kept]))
    outer = np.argsort(-np.linalg.norm(across, axis=1))[:_OUTERMOST]
    for reflection in _reflections(across[outer]):
        moved = np.hstack([across @ reflection, kept])
        if tree.query(moved[outer])[0].max() > 1e-8:
            continue
        distance, image = tree.query(moved)
        sites = np.arange(len(image))
        is_mirror = distance.max() < 1e-8 and (image[image] == sites).all()
        if is_mirror and (image != sites).any():
            yield image


def _reflections(points: np.ndarray) -> Iterator[np.ndarray]:
    """Yield the reflections that exchange two of the points, then the inversion."""
    identity, normals = np.eye(points.shape[1]), list[np.ndarray]()
    for a, b in itertools.combinations(points, 2):
        if abs(a @ a - b @ b) < 1e-8 and (length := np.linalg.norm(a - b)) > 1e-8:
            normal = (a - b) / length
            if all(abs(normal @ other) < 1 - 1e-12 for other in normals):
                normals.append(normal)
                yield identity - 2 * np.outer(normal, normal)
    yield -identity
