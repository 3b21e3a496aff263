"""Pictures of lattices: a system with its leads, a sample of a model, a diagnosis.

They read only the graph of a system, so they need none of its parameters.
"""

from __future__ import annotations

from dataclasses import replace

import kwant
import numpy as np
from kwant.builder import BuilderLead, FiniteSystem, InfiniteSystem

from .._checks import as_count, as_params, counted
from .._types import KwantSystem, Params
from ..exact import Diagnosis
from ..geometry import ends_of
from ..lattices import Model, Outline, Shape
from ..systems import Chains, Layout, System, periods_of, read_graph, translated
from ._plot import Canvas, draws
from ._scene import Scene, check_dots
from ._style import BLACK, LABEL_BOX, legend, legend_entry
from ._values import SiteValues, draw_values

_RULE_MARKERS = "osD^vph"


@draws(kwant.Builder, FiniteSystem, InfiniteSystem, Layout)
def draw_system(
    syst: KwantSystem | Layout,
    canvas: Canvas,
    *,
    values: SiteValues | None = None,
    label: str | None = None,
    log: bool = False,
    cells: int | None = None,
    section: bool | None = None,
    params: Params | None = None,
    check_hermiticity: bool = True,
) -> None:
    """Draw the sites, coloured by family, the hoppings, and the start of each lead.

    With ``values``, draw these instead. ``params`` may be passed as everywhere, but
    are needed only to count the orbitals of families that have no ``norbs``. So may
    ``check_hermiticity``, which no picture of a lattice depends on.
    """
    as_params(params)
    layout = syst if isinstance(syst, Layout) else _layout_of(syst)
    if values is not None:
        if not isinstance(syst, Layout) and not callable(values):
            layout = _with_orbitals(syst, layout, len(np.ravel(values)), params)
        draw_values(
            canvas, layout, values, label=label, log=log, cells=cells, section=section
        )
        return
    if log or label is not None:
        raise ValueError("log and label describe values. Pass values too, or neither.")
    usual = 3 if len(layout.periods) else 2
    cells = usual if cells is None else as_count("cells", cells)
    layout, owner = _with_leads(syst, layout, cells)
    ends = [] if isinstance(syst, Layout) else ends_of(getattr(syst, "leads", ()))
    scene = Scene(layout, cells, bool(section), ends[0].vector if ends else None)
    owner = owner[scene.site]
    ax = canvas.axes(scene.dim, scene.size)
    # The first sites of a metallic contact are in the region, but belong to its lead.
    is_metal = np.array([isinstance(site.family, Chains) for site in layout.sites])
    is_sample = (owner < 0) & ~is_metal[scene.site]
    scene.frame(ax, is_sample)
    scene.bonds(ax)
    legend(ax, scene.families(ax, is_sample))
    if not is_sample.all():
        scene.families(ax, ~is_sample, alpha=0.25)
    points = scene.project(ax)
    for lead in np.unique(owner[owner >= 0]):
        ax.text(*points[owner == lead].mean(axis=0), f"lead {lead}", **LABEL_BOX)
    if len(layout.periods):
        repeats = " × ".join([str(cells)] * len(layout.periods))
        ax.set_title("Cross-section" if section else f"Periodic; {repeats} cells shown")


@draws(Model)
def draw_model(
    model: Model,
    canvas: Canvas,
    *,
    shape: Shape | None = None,
    termination: str | None = None,
    outline: Outline | None = None,
    cells: int | None = None,
    section: bool = False,
) -> None:
    """Draw a small sample of a model."""
    if shape is None:
        dim = model.codim + model.periodic
        cut = str(model.outline if outline is None else outline)
        size = 5 if dim < 3 or cut in ("diamond", "hexagon") else 3
        shape = (2 if dim > 3 and cut == "box" else size,) * model.codim
    sample = model.build(shape, termination=termination, outline=outline)
    draw_system(sample, canvas, cells=cells, section=section)


@draws(Diagnosis)
def draw_diagnosis(
    diagnosis: Diagnosis, canvas: Canvas, *, cells: int = 1, section: bool = False
) -> None:
    """Draw the lattice, with an outline of its own around the sites of each rule."""
    layout = diagnosis.layout
    scene = Scene(layout, as_count("cells", cells), section)
    ax = canvas.axes(scene.dim, (scene.size[0] + 1, scene.size[1]))
    scene.frame(ax)
    scene.bonds(ax)
    handles = scene.families(ax, alpha=0.6 if diagnosis.violations else 1)

    index = {site: i for i, site in enumerate(layout.sites)}
    by_rule: dict[str, list[list[int]]] = {}
    for violation in diagnosis.violations:
        sites = [index[site] for site in violation.sites]
        by_rule.setdefault(violation.rule, []).append(sites)
    scale = max(1.7, 9 / scene.diameter(ax))
    for i, (rule, groups) in enumerate(by_rule.items()):
        marker = _RULE_MARKERS[i % len(_RULE_MARKERS)]
        marked = np.isin(scene.site, np.concatenate(groups))
        outline = {"facecolors": "none", "edgecolors": BLACK, "linewidths": 1.5}
        scene.dots(ax, marked, scale, marker=marker, label=rule, zorder=4, **outline)
        if rule == "direct hopping":
            joined = marked[scene.pairs].all(axis=1)
            scene.bonds(ax, scene.pairs[joined], color=BLACK, linewidth=1.5)
        label = f"{rule} ({len(groups)})"
        handles.append(
            legend_entry(label, BLACK, marker, fillstyle="none", markersize=9)
        )
    legend(ax, handles)
    count = len(diagnosis.violations)
    verdict = "Has exact states" if diagnosis.solvable else "No exact state"
    faults = counted(count, "violation") if count else "no violations"
    ax.set_title(f"{verdict}; {faults}")


def _layout_of(syst: KwantSystem) -> Layout:
    """Read the geometry alone, which needs no parameters."""
    graph = read_graph(syst)
    periods = periods_of(graph.symmetry, graph.sites[0])
    offsets = np.arange(len(graph.sites) + 1)
    return Layout(graph.sites, offsets, periods, graph.bonds, graph.shifts)


def _with_orbitals(
    syst: KwantSystem, layout: Layout, count: int, params: Params | None
) -> Layout:
    """Number the orbitals, if ``count`` values may refer to them."""
    norbs = [site.family.norbs for site in layout.sites]
    if None not in norbs:
        return replace(layout, offsets=np.cumsum([0, *norbs]))
    return layout if count <= len(norbs) else System(syst, params).layout


def _with_leads(
    syst: KwantSystem | Layout, layout: Layout, cells: int
) -> tuple[Layout, np.ndarray]:
    """Add cells of each lead, and tell which lead each site is in (-1 for none)."""
    if isinstance(syst, Layout) or len(layout.periods) or not syst.leads:
        return layout, np.full(len(layout.sites), -1)
    sites, owner = list(layout.sites), [-1] * len(layout.sites)
    inner = {site: i for i, site in enumerate(sites)}
    bonds = layout.bonds.tolist()
    for number, lead in enumerate(syst.leads):
        if isinstance(lead, BuilderLead):
            graph, touched = read_graph(lead.builder), lead.interface[0]
        elif isinstance(lead, InfiniteSystem):
            graph, touched = read_graph(lead), sites[syst.lead_interfaces[number][0]]
        else:  # A self-energy, or precalculated modes: there are no sites to draw.
            continue
        check_dots("cells", cells * len(graph.sites) * len(syst.leads))
        # Row 0 is the lead's cell that the region ends in, and the others lie beyond.
        (last,) = graph.symmetry.which(touched)
        rows = [
            [translated(graph.symmetry, [last + n], site) for site in graph.sites]
            for n in range(cells + 1)
        ]
        index = [[inner.get(site, -1) for site in rows[0]]]
        for row in rows[1:]:
            index.append(list(range(len(sites), len(sites) + len(row))))
            sites += row
            owner += [number] * len(row)
        for (i, j), (step,) in zip(graph.bonds, graph.shifts, strict=True):
            # Bonds within row 0 are the region's own.
            starts = range(max(0, -step) if step else 1, cells + 1 - max(0, step))
            bonds += [[index[n][i], index[n + step][j]] for n in starts]
    pairs = np.array([pair for pair in bonds if min(pair) >= 0], int).reshape(-1, 2)
    offsets, shifts = np.arange(len(sites) + 1), np.zeros((len(pairs), 0), int)
    return Layout(sites, offsets, layout.periods, pairs, shifts), np.array(owner)
