"""Redraw the pictures of the manual, among them every spectrum of the paper.

Usage: python docs/figures.py [NAME ...] [-o DIRECTORY]
"""

import argparse
import functools
import io
import time
from pathlib import Path

import matplotlib
import numpy as np
from matplotlib.figure import Figure
from PIL import Image

import kwant_boundaries as kb

MOMENTA = np.linspace(-np.pi, np.pi, 181)
T1 = np.linspace(-2, 2, 201)
BAND_EDGES = np.pi * np.array([(0, 0), (1, 0), (2 / 3, -2 / 3)])  # Γ, M and K.
FIGURES = {}


def main(argv=None):
    """Draw the figures named on the command line, or all."""
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", metavar="NAME", help=", ".join(FIGURES))
    parser.add_argument("-o", type=Path, default=Path(__file__).parent / "images")
    args = parser.parse_args(argv)
    if unknown := set(args.names) - set(FIGURES):
        parser.error(f"there is no figure {min(unknown)!r}; --help lists them")
    args.o.mkdir(parents=True, exist_ok=True)
    for name in args.names or FIGURES:
        start, path = time.perf_counter(), args.o / f"{name}.png"
        with matplotlib.rc_context({"font.size": 12}):
            save(FIGURES[name](), path)
        print(f"{path.name}: {time.perf_counter() - start:.1f} s", flush=True)


def save(figure, path):
    """Save with a palette of colours, which takes a third of the space."""
    buffer = io.BytesIO()
    dpi = 90 if path.name.startswith("model-") else 130
    figure.savefig(buffer, format="png", dpi=dpi, bbox_inches="tight")
    image = Image.open(buffer).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=2).save(path, optimize=True)


def figure(draw):
    """Register a function that returns a figure, under its name."""
    FIGURES[draw.__name__.replace("_", "-")] = draw
    return draw


def panels(size, *dims, widths=None):
    """Return a figure with a row of axes of two or three dimensions."""
    fig = Figure(figsize=size, layout="constrained")
    grid = fig.add_gridspec(1, len(dims), width_ratios=widths)
    kinds = ["3d" if dim == 3 else None for dim in dims]
    return fig, [fig.add_subplot(grid[i], projection=x) for i, x in enumerate(kinds)]


def bands(model, shape, over, /, termination=None, **options):
    """Compute the bands of a sample of a model."""
    sample = model.build(shape, termination=termination)
    return kb.bands(sample, over, params=model.params, progress=False, **options)


def with_shading(result, title, **models):
    """Draw levels against t1, over the Bloch bands of a model per kind of boundary."""
    _, [ax] = panels((9.4, 5.2), 2)
    fig = kb.plot(result, ax, title=title)
    colors = {each.get_label(): each.get_edgecolor() for each in ax.collections}
    for name, model in models.items():
        momenta = BAND_EDGES[:, : model.codim]
        blochs = [[model.bloch(k, {"t1": t1}) for k in momenta] for t1 in T1]
        for band in np.linalg.eigvalsh(blochs).T:
            style = {"color": colors[name], "alpha": 0.2, "lw": 0, "zorder": 0}
            ax.fill_between(T1, band.min(axis=0), band.max(axis=0), **style)
    return fig


def with_zoom(result, title, window):
    """Draw bands twice: all of them, and those in a window of energies."""
    fig, (whole, zoom) = panels((12.5, 4.6), 2, 2)
    kb.plot(result, whole, title=title)
    kb.plot(result, zoom, ylim=window, title="Near the exact band")
    whole.get_legend().remove()
    return fig


def with_hinges(result, model, shape, title):
    """Draw bands beside a cross-section, with each hinge in its bands' colour."""
    fig, (ax, section) = panels((11.5, 5), 2, 2, widths=(2.1, 1))
    kb.plot(result, ax, title=title)
    colors = {line.get_label(): line.get_color() for line in ax.lines}
    kb.plot(model.build(shape), section, section=True, title="")
    for dots in list(section.collections):
        dots.set_color("0.7")
    section.get_legend().remove()
    section.set_axis_off()
    sides = {"first": 0, "last": shape[0] - 1}
    for first, m in sides.items():
        for second, n in sides.items():
            label, (x, y, _) = f"{first}, {second}", model.A[0](m, n, 0).pos
            color = colors.get(f"exact: {label}", "white")
            section.plot(x, y, "o", ms=17, color=color, mec="0.2", clip_on=False)
            section.annotate(
                label,
                (x, y),
                xytext=(0, 20 if n else -22),
                textcoords="offset points",
                ha="center",
                va="center",
            )
    return fig


@figure
def readme():
    model = kb.models.breathing_kagome(t1=0.3)
    result = kb.overlay(model.build((7, 7)), params=model.params)
    fig, axes = panels((12, 4.2), 2, 2, widths=(1.4, 1))
    kb.plot(result, axes)
    fig.get_layout_engine().set(wspace=0.06)
    return fig


@figure
def ssh():
    model = kb.models.ssh()
    fig, axes = panels((13, 4.4), 2, 2)
    broken = bands(model, 50, ("t1", T1))
    whole = bands(model, 50, ("t1", T1), "cell", locate=True)
    kb.plot(broken, axes[0], title="SSH chain, M = 50, ending on A")
    kb.plot(whole, axes[1], title="With whole unit cells")
    for t1 in (-1, 1):
        axes[1].axvline(t1, color="0.15", linestyle="--", linewidth=0.8)
    return fig


@figure
def kagome():
    result = bands(kb.models.breathing_kagome(), (7, 7), ("t1", T1), locate=True)
    shaded = {"bulk": kb.models.breathing_kagome(), "edge": kb.models.ssh()}
    return with_shading(result, "Breathing kagome lattice, 7 × 7", **shaded)


@figure
def pyrochlore():
    result = bands(kb.models.breathing_pyrochlore(), (5, 5, 5), ("t1", T1), locate=True)
    shaded = {"surface": kb.models.breathing_kagome(), "hinge": kb.models.ssh()}
    return with_shading(result, "Breathing pyrochlore lattice, 5 × 5 × 5", **shaded)


@figure
def all_in_all_out():
    model, shape = kb.models.pyrochlore_all_in_all_out(), (6, 6)
    result = bands(model, shape, ("k", MOMENTA))
    return with_hinges(result, model, shape, "All-in-all-out pyrochlore, 6 × 6")


@figure
def kane_mele():
    model, shape = kb.models.pyrochlore_kane_mele(), (10, 10)
    result = bands(model, shape, ("k", MOMENTA))
    return with_hinges(result, model, shape, "Kane-Mele pyrochlore, 10 × 10")


@figure
def honeycomb():
    result = bands(kb.models.honeycomb_stack(), (11, 11), ("k", MOMENTA))
    return with_zoom(result, "Honeycomb stack, 11 × 11", (-0.4, 0.4))


@figure
def rice_mele():
    result = bands(kb.models.rice_mele_stack(), (11, 11), ("phase", MOMENTA + np.pi))
    _, [ax] = panels((9, 5.2), 2)
    return kb.plot(result, ax, title="Rice-Mele stack, 11 × 11")


@figure
def fermi_arc():
    k = np.linspace(-np.pi, np.pi, 121)
    fig, axes = panels((11.5, 5.2), 2, 2)
    kb.plot(kb.surface_map(kb.models.weyl_semimetal(), kx=k, ky=k), axes)
    fig.suptitle("Weyl semimetal: the Fermi arc changes surface at the nodes")
    return fig


@figure
def dirac_cone():
    model, k = kb.models.strong_ti(), np.linspace(-np.pi, np.pi, 81)
    surface = kb.surface_map(model, kx=k, ky=k)
    fig, (left, right) = panels((11.5, 5.2), 2, 3)
    kb.plot(surface, left, band=1, energy=0.6, title="Strong TI: the upper band")
    kb.plot(surface, right)
    return fig


@figure
def k_path():
    stops = [("M", (np.pi, np.pi)), ("Γ", (0, 0)), ("X", (np.pi, 0))]
    path = kb.k_path([*stops, stops[0]])
    result = bands(kb.models.strong_ti(), 20, ("k", path))
    _, [ax] = panels((9, 5), 2)
    return kb.plot(result, ax, title="Strong TI, a slab of 20 layers")


@figure
def defect():
    model = kb.models.breathing_kagome(t1=0.3)
    sample, A = model.build((7, 7)), model.families["A"]
    clean = kb.exact_states(sample, params=model.params)
    sample[A(0, 0)] = 0.5
    fig, (left, right) = panels((13, 4.4), 2, 2, widths=(1.3, 1))
    kb.plot(kb.diagnose(sample, params=model.params), left)
    kb.plot(kb.overlay(sample, params=model.params, states=clean), right)
    return fig


@figure
def triangle():
    model = kb.models.breathing_kagome(t1=0.3)
    modes = kb.boundary_modes(model, (10, 10), outline="simplex")
    fig, (left, right) = panels((12, 4.6), 2, 2)
    kb.plot(modes, left)
    kb.plot(modes.states, right, log=True, title="The three corner modes")
    return fig


@figure
def notch():
    model = kb.models.chiral_hinge()
    device = model.device((8, 8), 16)
    kb.devices.cut_notch(device, ("first", "first"), span=(6, 10), depth=(3, 3))
    state = kb.transport.scattering_state(device, 0.2, params=model.params)
    _, [ax] = panels((8, 5), 3)
    return kb.plot(state, ax, show="current")


def catalogue_entry(name, shape, k=None, dims=(2, 2)):
    """Draw a model's lattice, beside its lowest exact state."""
    model = getattr(kb.models, name)()
    height = 3 if name == "ssh" else 3.6 if dims == (2, 2) else 4.4
    fig, (left, right) = panels((11, height), *dims)
    kb.plot(model, left, title="")
    states = kb.exact_states(model.build(shape), k=k, params=model.params)
    kb.plot(states[0], right)
    if k is not None:
        right.set_title(f"$k$ = {k},  {right.get_title()}", fontsize="medium")
    return fig


for entry in [
    ("ssh", 8),
    ("lieb", (5, 5)),
    ("breathing_kagome", (5, 5)),
    ("breathing_pyrochlore", (3, 3, 3), None, (3, 3)),
    ("pyrochlore_all_in_all_out", (6, 6), 1.3, (3, 2)),
    ("pyrochlore_kane_mele", (6, 6), 1.3, (3, 2)),
    ("honeycomb_stack", (7, 7), 2.5, (3, 2)),
    ("rice_mele_stack", (5, 5)),
    ("kagome_chern", 5, 1.3),
    ("kagome_kane_mele", 5, 1.3),
    ("weyl_semimetal", 8, (0, 1), (3, 2)),
    ("strong_ti", 8, (0.3, 0.9), (3, 2)),
]:
    FIGURES[f"model-{entry[0]}"] = functools.partial(catalogue_entry, *entry)


def standard_entry(name, shape, k=None):
    """Draw the levels of a model without A sites, beside its closed-form states."""
    model = getattr(kb.models, name)()
    modes = kb.boundary_modes(model, shape, k=k)
    fig, (left, right) = panels((11.5, 4), 2, 2, widths=(1.3, 1))
    if k is None:
        kb.plot(modes, left)
    else:
        # The zone is centred on the boundary states.
        over = "k", MOMENTA[::2] + np.pi * round(k / np.pi)
        result = bands(model, shape, over, model=model, locate=True)
        kb.plot(result, left, ylim=(-1.6, 1.6), title="")
    kb.plot(modes.states, right, title="Closed form" + f" at $k$ = {k}" * bool(k))
    return fig


for entry in [
    ("kitaev", 20),
    ("qwz", 10, 0.7),
    ("haldane", 10, 2.6),
    ("bbh", (8, 8)),
    ("chiral_hinge", (8, 8), 2.6),
    ("helical_hinge", (7, 7), 2.6),
]:
    FIGURES[f"model-{entry[0]}"] = functools.partial(standard_entry, *entry)


if __name__ == "__main__":
    main()
