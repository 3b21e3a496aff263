"""One small example of each kind of result, by the name of its class.

``data/results-v1.npz`` is what format 1 stored for the dict of them.
"""

import functools

import kwant
import numpy as np

import kwant_boundaries as kb
from kwant_boundaries import spectroscopy, topology, transport

KAGOME, QWZ, BBH = kb.models.breathing_kagome(t1=0.3), kb.models.qwz(), kb.models.bbh()
STACK = kb.models.honeycomb_stack()
ENERGIES, MOMENTA = [0.05, 0.15], [0.1, 0.4, 0.9]


def of_a_flake():
    flake, params = KAGOME.build((3, 3)), {"params": KAGOME.params}
    corner = KAGOME.A[0](0, 0)
    kb.devices.add_loss(lossy := KAGOME.build((2, 2)), on=KAGOME.B)
    loss = {"params": KAGOME.params | {"loss": 0.2}, "check_hermiticity": False}
    broken = KAGOME.build((2, 2))
    broken[corner, KAGOME.A[0](1, 0)] = 0.2
    levels = kb.spectrum(flake, locate=True, **params)
    return {
        "Spectrum": levels,
        "Spectrum, complex": kb.spectrum(lossy, vectors=True, **loss),
        "Layout": levels.layout,
        "Bands": kb.bands(flake, ("t1", [0.2, 0.5]), locate=True, **params),
        "ExactState": kb.exact_states(flake, **params),
        "Solution": KAGOME.solve(),
        "Diagnosis": kb.diagnose(broken, **params),
        "Overlay": kb.overlay(flake, **params),
        "Evolution": kb.evolve(flake, corner, times=[0, 1, 2], **params),
        "LocalDensity": kb.ldos(flake, ENERGIES, broadening=0.1, **params),
        "Response": spectroscopy.response(flake, 0.1, corner, broadening=0.1, **params),
        "DensityOfStates": spectroscopy.density_of_states(
            flake, ENERGIES, resolution=0.3, **params
        ),
    }


def nanowire():
    """Return a Majorana wire, with the matrices of spin second."""
    one, x, y, z = (
        np.eye(2),
        [[0, 1], [1, 0]],
        np.array([[0, -1j], [1j, 0]]),
        np.diag([1, -1]),
    )
    chain = kwant.lattice.chain(norbs=4)
    wire = kwant.Builder(kwant.TranslationalSymmetry([1]))
    wire[chain(0)] = 1.7 * np.kron(z, one) + 0.4 * np.kron(x, one) + np.kron(one, x)
    wire[chain(0), chain(1)] = np.kron(z, -one - 0.4j * y)
    return wire


def of_a_model():
    path = kb.k_path([("Γ", 0), ("X", np.pi)], points=4)
    hinges = kb.models.chiral_hinge().boundary_states(3.0, params={"delta2": 0.7})
    edge = kb.Interface(QWZ.build(3), infinite="last", params=QWZ.params)
    return {
        "InterfaceStates": (bound := edge.boundary_states(0.3)),
        "InterfaceState": bound[0],
        "InterfaceBands": kb.bands(edge, ("k", MOMENTA)),
        "KPath": path,
        "Solution, without A": QWZ.solve(0.3),
        "Bands, along a path": kb.bands(QWZ.build(3), ("k", path), model=QWZ),
        "BoundaryModes": kb.boundary_modes(QWZ, 6, k=0.3),
        "SurfaceMap": kb.surface_map(kb.models.strong_ti(), kx=MOMENTA, ky=MOMENTA),
        "BoundaryStates": QWZ.boundary_states(0.3),
        "BoundaryState": BBH.boundary_states()[0],
        "BoundaryState, without a closed form": kb.Model(
            nanowire(), codim=1
        ).boundary_states()[0],
        "BoundaryState, on a hinge without one": hinges[0],
        "BoundaryBands": kb.bands(QWZ, ("k", MOMENTA)),
        "SpectralFunction": spectroscopy.spectral_function(
            QWZ, ENERGIES, k=MOMENTA, broadening=0.1
        ),
    }


def of_a_device():
    clean, dirty = STACK.device((3, 3), 2), STACK.device((3, 3), 2)
    kb.add_disorder(dirty)
    kb.devices.add_loss(lossy := STACK.device((3, 3), 2), on=STACK.B)
    params = {"params": STACK.params}
    disorder = {"params": STACK.params | {"W": 1, "seed": 0}}
    loss = {"params": STACK.params | {"loss": 0.2}, "check_hermiticity": False}
    return {
        "Measurement": kb.conductance(dirty, ENERGIES, over=("W", [0, 1]), **disorder),
        "Number": kb.conductance(lossy, 0.15, **loss),
        "ConductanceCurve": transport.conductance_curve(clean, ENERGIES, **params),
        "DisorderAverage": transport.disorder_average(
            dirty, ENERGIES, samples=2, params=STACK.params | {"W": 1}
        ),
        "Channel": kb.channels(clean, 0.15, **params),
        "HingeChannel": transport.hinge_channels(STACK, 0.15, closed_form=True),
        "ChannelOverlay": transport.channel_overlay(clean, 0.15, model=STACK, **params),
        "HingeTransmission": transport.hinge_transmission(clean, 0.15, **params),
        "ScatteringState": transport.scattering_state(clean, 0.15, **params),
    }


def invariants():
    lattice = kwant.lattice.square(norbs=2)
    square = kwant.Builder()
    square[(lattice(x, y) for x in range(4) for y in range(4))] = np.diag([-1, 1])
    square[kwant.HoppingKind((1, 0), lattice)] = np.array([[1, 1j], [1j, -1]]) / 2
    square[kwant.HoppingKind((0, 1), lattice)] = np.array([[1, 1], [-1, -1]]) / 2

    def winding(t1):
        return topology.winding_number(kb.models.ssh(), params={"t1": t1})

    return {
        "WilsonLoop": topology.wilson_loop(QWZ, values=MOMENTA),
        "BerryCurvature": topology.berry_curvature(QWZ, points=8),
        "MirrorChern": topology.mirror_chern_number(kb.models.strong_ti(), axis=0),
        "ParityIndex": topology.parity_index(QWZ),
        "Polarization": topology.polarization(kb.models.ssh()),
        "NestedWilsonLoop": topology.nested_wilson_loop(BBH),
        "QuadrupoleMoment": topology.quadrupole_moment(BBH),
        "CornerCharge": topology.corner_charge(
            KAGOME.build((4, 4), outline="simplex"),
            -0.5,
            filling=1,
            params=KAGOME.params,
        ),
        "ChernMarker": topology.chern_marker(square),
        "LayerChern": topology.chern_marker(layers()),
        "PhaseDiagram": kb.phase_diagram(winding, ("t1", [0.5, 1, 1.5])),
    }


def layers():
    """Return a slab of two coupled Chern insulators."""
    cubic = kwant.lattice.cubic(norbs=2)
    slab = kwant.Builder(kwant.TranslationalSymmetry((1, 0, 0), (0, 1, 0)))
    slab[(cubic(0, 0, z) for z in range(2))] = np.diag([-1, 1])
    slab[kwant.HoppingKind((1, 0, 0), cubic)] = np.array([[1, 1j], [1j, -1]]) / 2
    slab[kwant.HoppingKind((0, 1, 0), cubic)] = np.array([[1, 1], [-1, -1]]) / 2
    slab[kwant.HoppingKind((0, 0, 1), cubic)] = 0.1 * np.eye(2)
    return slab


@functools.cache
def every_result():
    return of_a_flake() | of_a_model() | of_a_device() | invariants()
