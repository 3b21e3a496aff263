"""The command line: ``python -m kwant_boundaries --help``.

It takes a model of the catalogue, prints its boundary states, checks those in closed
form against the eigenstates of a sample, and saves a figure. A wire also gets its
conductance and its bands. Each mistake is reported in one line, before any work.
"""

from __future__ import annotations

import argparse
import inspect
import os
import re
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from . import models
from ._checks import NotSolvableError, did_you_mean, listing
from ._number_parser import is_negative, read_number, split_numbers
from ._tolerances import CANCELLED
from ._warnings import IncompleteWarning, warn
from .lattices import OUTLINES, BoundaryStates, Model, as_shape, format_r
from .plotting import as_picture_path, save_summary
from .spectra import (
    Bands,
    BoundaryModes,
    Overlay,
    Spectrum,
    bands,
    boundary_modes,
    overlay,
    spectrum,
)
from .transport import conductance

_DEMO = "breathing_kagome", "honeycomb_stack"
_WIRE_LENGTH = 10
# The momentum and the energy of the wires for which the usual ones will not do.
_WIRES = {
    "honeycomb_stack": ((2.8,), 0.02),
    "qwz": ((0.3,), 0.2),
    "bhz": ((0.01,), 0.0),
    **dict.fromkeys(["haldane", "chiral_hinge", "helical_hinge"], ((2.7,), 0.2)),
}
# Bands and conductance are dense work on a whole cross-section.
_MAX_WIRE_ORBITALS = 700
# The samples in which hinges and corners are sought. This takes a few seconds at most.
_MAX_SEARCH_ORBITALS = 5_000

_Drawn = Overlay | BoundaryModes | BoundaryStates | Spectrum | Bands


class _Subject(NamedTuple):
    """A model, its sample, and the momentum and the energy to show it at."""

    name: str
    model: Model
    shape: tuple[int, ...]
    k: tuple[float, ...]
    energy: float
    outline: str


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    try:
        with warnings.catch_warnings():
            warnings.showwarning = lambda message, *_, **__: _say("warning", message)
            args = _parse(sys.argv[1:] if argv is None else argv)
            status = _list() if args.list else _run(args)
            sys.stdout.flush()
            return status
    except BrokenPipeError:  # The reader, such as head, has seen enough.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 141
    except (ValueError, TypeError, OSError, RuntimeError, MemoryError) as error:
        _say("error", str(error) or "There is not enough memory. Use a smaller shape.")
        return 2
    except KeyboardInterrupt:
        return 130


def _run(args: argparse.Namespace) -> int:
    """Report on the chosen model, or on those of the demo, and save the figure."""
    given = args.shape or args.outline or args.set or args.k or args.energy
    if args.model is None and given:
        raise ValueError(
            "--shape, --outline, --set, --k and --energy need a model. --list shows "
            "them all."
        )
    jobs = [
        _job(name, args) for name in (_DEMO if args.model is None else [args.model])
    ]
    file = f"{args.model or 'demo'}.png" if args.output is None else args.output
    path = as_picture_path(file)
    parts = [part for job in jobs for part in _report(job)]
    save_summary(parts, path)
    print(f"Saved the figure in {file}")
    checked = [each for _, each in parts if isinstance(each, Overlay | BoundaryModes)]
    if all(each.ok.all() for each in checked):
        return 0
    _say("error", "An exact state does not agree with the numerical one.")
    return 1


def _report(job: _Subject) -> Iterator[tuple[str, _Drawn]]:
    """Print the results for one model, and yield those to draw, with headings."""
    name, model, shape, k, energy, outline = job
    syst, params = model.build(shape, outline=outline), model.params
    sample = f"{name}, {' x '.join(map(str, shape))}"
    if outline != model.outline:
        sample += f" {outline}"
    heading, size = sample, f"{len(syst.sites())} sites"
    if k:
        heading += f", k = {' '.join(f'{x:g}' for x in k)}"
        size += " per period"
    print(f"{heading}: {size}")
    print(f"  parameters: {_settings(params)}")

    compared: Overlay | BoundaryModes | None
    try:
        if model.A and outline != "simplex":
            compared = overlay(syst, k=k or None, params=params)
        else:
            compared = boundary_modes(model, shape, k=k or None, outline=outline)
    except NotSolvableError:
        compared = None
        print("  no state has a closed form at these values")
    if compared is not None:
        scale = np.abs(model.bloch(np.ones(len(shape) + len(k)))).max()
        _print_closed_forms(compared, scale)
        yield heading, compared
    others = _print_other_states(job)
    if others:
        yield f"{heading}: states without a closed form", others
    elif compared is None:
        yield heading, spectrum(syst, k=k or None, params=params, locate=True)

    orbitals = sum(site.family.norbs for site in syst.sites())
    if model.periodic == 1 and orbitals > _MAX_WIRE_ORBITALS:
        print(
            f"  conductance and bands are left out above {_MAX_WIRE_ORBITALS} orbitals "
            "per period: use kb.conductance and kb.bands"
        )
    elif model.periodic == 1:
        device = model.device(shape, _WIRE_LENGTH, outline=outline)
        G = conductance(device, [energy], params=params)[0]
        print(
            f"  conductance of a wire of {_WIRE_LENGTH} periods at E = {energy:g}: "
            f"G = {G:.6f} e^2/h",
            flush=True,
        )
        momenta = np.linspace(-np.pi, np.pi, 91)
        levels = bands(syst, ("k", momenta), params=params, locate=not model.A)
        yield f"{sample}: bands", levels
    print()


def _print_other_states(job: _Subject) -> BoundaryStates:
    """Print and return the boundary states that have no closed form."""
    model, states = job.model, BoundaryStates()
    # What the search could not do is a part of the report, and no fault of the user.
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            states = model.boundary_states(
                job.k or None, outline=job.outline, max_orbitals=_MAX_SEARCH_ORBITALS
            )
        except ValueError as error:  # There is loss, or too many open directions.
            warn(f"No other states were sought. {error}", IncompleteWarning)
    states[:] = [state for state in states if state.solution is None]
    for state in states:
        row = state.table_row()
        print(f"  state without a closed form at energy {row['energy']}")
        print(f"    location  {row['boundary']}")
        print(f"    decay     over {row['localization_length']} cells")
    for warning in caught:
        print(f"  note: {warning.message}")
    return states


def _print_closed_forms(result: Overlay | BoundaryModes, scale: float) -> None:
    """Print the states in closed form, and how well the sample reproduces them."""
    if isinstance(result, Overlay):
        kind, sides = "exact state", [state.boundary or () for state in result.states]
        faults = ["FAILED"] * len(sides)
    else:
        kind, sides = "half-infinite state", list(result.sides)
        faults = [f"FAILED: {verdict}" for verdict in result.verdicts]
    if not sides:
        print("  no state of product form decays at these values")
    for i, state in enumerate(result.states):
        center = listing(f"{x:.2f}" for x in state.center)
        fault = "" if result.ok[i] else f"  {faults[i]}"
        energy = state.energy if abs(state.energy) > CANCELLED * scale else 0
        print(f"  {kind} at energy {energy:.10g}")
        print(f"    r         {format_r(state.r)}")
        print(f"    location  {listing(sides[i])}; centred on cell ({center})")
        print(f"    fidelity  {result.fidelity[i]:.12f}{fault}", flush=True)


def _job(name: str, args: argparse.Namespace) -> _Subject:
    """Check the arguments against the model, and fill in its defaults."""
    if name not in models.__all__:
        raise ValueError(
            f"There is no model {name!r}.{did_you_mean(name, models.__all__)} "
            "--list shows them all."
        )
    model = getattr(models, name)(**dict(args.set))
    usual = _defaults(name, model)
    outline = args.outline or model.outline
    shape = as_shape(args.shape or usual.shape, model.codim, outline)
    if args.k and len(args.k) != model.periodic:
        given = listing(f"{x:g}" for x in args.k)
        wanted = f"takes {model.periodic} number(s) between spaces, but got {given}"
        wanted = wanted if model.periodic else "is not used"
        raise ValueError(
            f"{name} has {model.periodic} periodic direction(s), so --k {wanted}."
        )
    if args.energy and model.periodic != 1:
        raise ValueError(f"{name} is not a wire, so --energy is not used.")
    (energy,) = args.energy or [usual.energy]
    return _Subject(name, model, shape, tuple(args.k or usual.k), energy, outline)


def _defaults(name: str, model: Model) -> _Subject:
    """Choose a quick sample, a k with a localized state, and an energy in a gap."""
    size = {1: 20, 2: 6 if model.periodic else 7, 3: 5, 4: 3}.get(model.codim, 2)
    size = 150 if name == "bhz" else size  # Its edge states decay over 27 cells.
    shape = (11 if model.outline == "diamond" else size,) * model.codim
    k = {1: (1.3,), 2: (0.3, 0.9)}.get(model.periodic, ())
    k, energy = _WIRES.get(name, (k, -0.8))
    return _Subject(name, model, shape, k, energy, model.outline)


def _list() -> int:
    """Print the catalogue, with the defaults as they would be typed."""
    for name in models.__all__:
        make = getattr(models, name)
        model = make()
        job = _defaults(name, model)
        keywords = inspect.signature(make).parameters.values()
        defaults = {p.name: p.default for p in keywords if p.default is not p.empty}
        options = f"--shape {' '.join(map(str, job.shape))}"
        options += f" --k {' '.join(map(str, job.k))}" if job.k else ""
        options += f" --energy {job.energy}" if model.periodic == 1 else ""
        summary = (inspect.getdoc(make) or "").partition("\n")[0].replace("`", "")
        summary = summary.translate({0xB1: "+/-", 0x221A: "sqrt"})  # For any terminal.
        print(f"{name}\n  {summary}")
        print(f"  parameters: {_settings(defaults | model.params)}")
        print(f"  defaults:   {options}")
    return 0


class _Parser(argparse.ArgumentParser):
    """Raises on a mistake, so that it is reported like any other, in one line."""

    def error(self, message: str) -> NoReturn:
        raise ValueError(f"{message.rstrip('.')}. See --help.")


def _parse(argv: Sequence[str]) -> argparse.Namespace:
    """Read the arguments. Those with several values become flat lists."""
    parser = _Parser(
        prog="python -m kwant_boundaries",
        description="Show the boundary states of a model of the catalogue, check those "
        "in closed form against a sample, and save a figure.",
        epilog="Numbers may be written like 0.3, 0,3, 1e-3, 1/6, -2pi/3 or sqrt(3)/2.",
    )
    add = parser.add_argument
    add(
        "model",
        nargs="?",
        metavar="MODEL",
        help="by default, a kagome corner state and the honeycomb hinge wire",
    )
    add(
        "--shape",
        nargs="+",
        type=_sizes,
        metavar="M",
        help="A motifs, or else cells, per open direction",
    )
    add("--outline", choices=OUTLINES, help="simplex is a triangle or a tetrahedron")
    add(
        "--set",
        nargs="+",
        action="extend",
        type=_settings_in,
        default=[],
        metavar="NAME=VALUE",
        help="parameters of the model; may be repeated",
    )
    add("--k", nargs="+", type=_momenta, help="the momentum per periodic direction")
    add("--energy", nargs=1, type=_real, metavar="E", help="for a wire's conductance")
    add("-o", "--output", metavar="FILE", help="the figure; MODEL.png by default")
    add("--list", action="store_true", help="show the catalogue, with parameters")
    # The model goes first, where no option can take it for one more value. A space
    # keeps argparse from reading -1e-3 or -pi as an option.
    words = sorted(argv, key=lambda word: word not in models.__all__)
    args = parser.parse_args([f" {x}" if is_negative(x) else x for x in words])
    for name in "shape", "set", "k":
        setattr(args, name, [x for word in getattr(args, name) or () for x in word])
    # A file whose name looks like a negative number must lose that space again.
    if args.output and args.output.startswith(" ") and args.output[1:] in argv:
        args.output = args.output[1:]
    return args


def _sizes(text: str) -> list[complex]:
    """Read one size, or several as in ``7x7`` or ``(7, 7)``."""
    if re.search(r"\d,0\d", text):
        raise argparse.ArgumentTypeError(f"write {text.strip()!r} without a comma")
    return [_number(word) for word in re.findall(r"[^\s,;xX×()[\]]+", text)]


def _momenta(text: str) -> list[float]:
    return [_real(word) for word in split_numbers(text)]


def _settings_in(text: str) -> list[tuple[str, complex]]:
    """Read one setting, or several as in ``t1=0.3,t2=1``."""
    settings = []
    for word in re.split(r"[,;\s]+(?=\w+\s*=)", text.strip(", ")):
        name, equals, value = (part.strip() for part in word.partition("="))
        if not (name and equals):
            raise argparse.ArgumentTypeError(
                f"{word!r} must have the form NAME=VALUE, such as t1=0.3"
            )
        settings.append((name, _number(value)))
    return settings


def _real(text: str) -> float:
    if (value := _number(text)).imag:
        raise argparse.ArgumentTypeError(f"{text.strip()!r} is not a real number")
    return float(value.real)


def _number(text: str) -> complex:
    try:
        return read_number(text)
    except ValueError as error:
        raise argparse.ArgumentTypeError(str(error)) from None


def _settings(params: dict[str, Any]) -> str:
    return " ".join(f"{name}={value:.10g}" for name, value in params.items())


def _say(kind: str, message: object) -> None:
    print(f"kwant_boundaries: {kind}:", *str(message).split(), file=sys.stderr)


if __name__ == "__main__":
    sys.exit(main())
