"""Reflections that map the sites of a sample onto each other."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np
from scipy import spatial

from ..systems import Layout

_OUTERMOST = 16


def find_mirrors(layout: Layout) -> list[np.ndarray]:
    """Return the permutations of orbitals by reflections that keep the periods."""
    try:
        positions = layout.positions
    except (AttributeError, TypeError):  # Families need not have positions.
        return []
    periods = np.zeros((len(layout.periods), positions.shape[1]))
    periods[:, : layout.periods.shape[-1]] = layout.periods
    turns = positions @ np.linalg.pinv(periods) if len(periods) else positions[:, :0]
    across = positions - turns @ periods
    across -= across.mean(axis=0)
    across /= np.abs(across).max() or 1
    norbs = np.diff(layout.offsets)
    # What a reflection must leave alone: the place along each period, and norbs.
    kept = np.column_stack(
        [np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns), norbs]
    )
    tree = spatial.KDTree(np.hstack([across, kept]))

    outer = np.argsort(-np.linalg.norm(across, axis=1))[:_OUTERMOST]
    mirrors = []
    for reflection in _reflections(across[outer]):
        moved = np.hstack([across @ reflection, kept])
        if tree.query(moved[outer])[0].max() > 1e-8:
            continue
        distance, image = tree.query(moved)
        sites = np.arange(len(image))
        if distance.max() < 1e-8 and (image[image] == sites).all():
            shift = np.repeat(layout.offsets[image] - layout.offsets[:-1], norbs)
            if shift.any():
                mirrors.append(np.arange(len(shift)) + shift)
    return mirrors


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
