"""Pictures of systems and models."""

from __future__ import annotations

from typing import Any

import kwant
import numpy as np
from kwant.builder import FiniteSystem, InfiniteSystem

from ..systems import Layout
from ..systems._graph import read_graph
from ._canvas import Canvas
from ._plot import draws
from ._scene import Scene
from ._style import legend


@draws(kwant.Builder, FiniteSystem, InfiniteSystem)
def draw_system(syst: Any, canvas: Canvas, *, cells: int = 3) -> None:
    """Draw the sites, coloured by family, and the hoppings."""
    scene = Scene(layout_of(syst), cells)
    ax = canvas.axes(scene.dim, scene.size)
    scene.frame(ax)
    scene.bonds(ax)
    legend(ax, scene.families(ax))


def layout_of(syst: Any) -> Layout:
    """Read the geometry alone, which needs no parameters."""
    graph = read_graph(syst)
    periods = np.array(getattr(graph.symmetry, "periods", np.zeros((0, 0))), float)
    offsets = np.arange(len(graph.sites) + 1)
    return Layout(graph.sites, offsets, periods, graph.bonds, graph.shifts)
