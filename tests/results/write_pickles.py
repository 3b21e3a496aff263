"""Write ``data/pickles-COMMIT.xz``. Run it with the package of that release.

    python write_pickles.py COMMIT

The file holds ``{name: (pickle of an object, its numbers)}``. An example that the
release cannot compute is named and left out.
"""

import lzma
import pickle
import sys
from pathlib import Path

import kwant
import numpy as np

import kwant_boundaries as kb

STRENGTHS = {"W": 1.0, "W_hop": 0.3, "seed": 7, "B": 0.02, "V_gate": 0.4, "loss": 0.2}


def numbers(thing, params):
    """Return what a user reads from an object, as plain arrays by name."""
    if type(thing).__name__ == "Linear":
        return {"value": thing(0.3)}
    if isinstance(thing, kb.Model):
        return numbers(thing.build((3,) * thing.codim), thing.params | {"k": 0.3})
    if isinstance(thing, kwant.Builder):
        if thing.symmetry.num_directions:
            thing = kwant.wraparound.wraparound(thing)
        thing = thing.finalized()
    if isinstance(thing, kwant.system.FiniteSystem):
        params = STRENGTHS | {"k_x": 0.3, "k_y": 0.5} | params
        found = {"H": thing.hamiltonian_submatrix(params=params)}
        for i, lead in enumerate(thing.leads):
            found[f"cell {i}"] = lead.cell_hamiltonian(params=params)
            found[f"hopping {i}"] = lead.inter_cell_hopping(params=params)
        return found
    if isinstance(thing, list):
        return numbers(thing[0], params)
    found = {}
    if isinstance(thing, np.ndarray | float):
        found["value"] = np.array(thing)
    if isinstance(thing, kb.Solution):
        found["amplitudes"] = thing.amplitudes((4,) * len(thing.r))
    if type(thing).__name__ == "BoundaryState":
        found["wave"] = thing.wave((4,) * len(thing.boundary))
    for name, value in getattr(thing, "__dict__", {}).items():
        if (
            isinstance(value, np.ndarray | float)
            and np.asarray(value).dtype.kind in "fc"
        ):
            found[name] = np.array(value)
    return found


def tilt(site, t):
    return t * site.pos[0]


def edited(builder, *edits):
    for edit in edits:
        edit(builder)
    return builder


def of_systems():
    """Yield the name of each example, its parameters, and a function that makes it."""
    devices = kb.devices
    metal = {"coupling": 0.5, "metal_hopping": 2.0}
    edits = kb.add_disorder, devices.add_hopping_disorder, devices.add_gate

    def dirty():
        device = kb.models.honeycomb_stack().device((3, 3), 2)
        return edited(
            device, *edits, lambda b: devices.add_magnetic_field(b, (0, 0, 1))
        )

    def renamed():
        device = kb.models.honeycomb_stack().device((3, 3), 2, leads=False)
        return edited(device, kb.add_disorder).substituted(W="V")

    def contacted():
        device = kb.models.honeycomb_stack().device((3, 3), 2, leads=False)
        devices.add_contacts(device, **metal)
        return device

    def by_hand(reach):
        lattice = kwant.lattice.chain(norbs=1)
        wire = kwant.Builder(kwant.TranslationalSymmetry([1]))
        wire[lattice(0)], wire[lattice(0), lattice(reach)] = 0.1, 1
        return edited(kb.attach_leads(wire, 4), kb.add_disorder)

    def own_model():
        lattice = kwant.lattice.general([[1]], [[0], [0.5]], norbs=1)
        a, b = lattice.sublattices
        chain = kwant.Builder(kwant.TranslationalSymmetry([1]))
        chain[a(0)], chain[b(0)] = 0, tilt
        chain[a(0), b(0)], chain[b(0), a(1)] = 0.5, 1
        return kb.Model(chain, A=a, codim=1, params={"t": 1.0})

    def slanted():
        haldane = kb.models.haldane()
        cut = {"periods": [(1, 0), (1, 1)], "params": haldane.params}
        model = kb.Model(haldane.template, codim=1, **cut)
        model.boundary_states(2.7)  # It leaves behind whatever a model keeps.
        return model

    stack = kb.models.honeycomb_stack().params
    yield "Linear", {}, lambda: kb.Linear(t=np.eye(2))
    yield "Model", {}, kb.models.breathing_kagome
    yield "Model, of blocks", {}, lambda: kb.models.chiral_hinge()
    yield "Model, with surface bonds", {}, kb.models.pyrochlore_kane_mele
    yield "Model, of a builder", {}, own_model
    yield "Model, with other periods", {}, slanted
    yield "Builder", stack, dirty
    yield "Builder, finalized", stack, lambda: dirty().finalized()
    yield "Builder, renamed", stack | {"V": 2}, renamed
    yield "Builder, with contacts", stack, contacted
    yield "Builder, by hand", {}, lambda: by_hand(1)
    yield "Builder, with far hoppings", {}, lambda: by_hand(2)
    yield (
        "Builder, lossy",
        {"u": -1.0},
        lambda: edited(kb.models.qwz().device(3, 2), devices.add_loss),
    )


def of_results():
    """Return functions that make the results, by name."""
    models, topology, transport = kb.models, kb.topology, kb.transport
    kagome, stack = models.breathing_kagome(t1=0.3), models.honeycomb_stack()
    flake, device = kagome.build((2, 2)), stack.device((3, 3), 2)
    dirty = edited(stack.device((3, 3), 2), kb.add_disorder)
    corner, energies, momenta = kagome.A[0](0, 0), [0.05, 0.15], [0.1, 0.4, 0.9]
    broken = kagome.build((2, 2))
    broken[corner, kagome.A[0](1, 0)] = 0.2
    p, q = {"params": kagome.params}, {"params": stack.params}
    path = kb.k_path([("Γ", 0), ("X", np.pi)], points=4)

    def chern_insulator(*periods):
        cubic = kwant.lattice.cubic(norbs=2)
        slab = kwant.Builder(kwant.TranslationalSymmetry(*periods) if periods else None)
        cells = np.ndindex((1, 1, 2) if periods else (4, 4, 1))
        lattice = cubic if periods else kwant.lattice.square(norbs=2)
        dim = lattice.lattice_dim
        slab[(lattice(*cell[:dim]) for cell in cells)] = np.diag([-1, 1])
        for step, hopping in (
            ((1, 0, 0), [[1, 1j], [1j, -1]]),
            ((0, 1, 0), [[1, 1], [-1, -1]]),
        ):
            slab[kwant.HoppingKind(step[:dim], lattice)] = np.array(hopping) / 2
        return slab

    def lossy():
        params = stack.params | STRENGTHS
        system = edited(stack.device((3, 3), 2), kb.devices.add_loss)
        return kb.conductance(system, 0.15, params=params, check_hermiticity=False)

    def edge_without_closed_form():
        lattice = kwant.lattice.square(norbs=2)
        bulk = kwant.Builder(kwant.TranslationalSymmetry(*lattice.prim_vecs))
        bulk[lattice(0, 0)] = np.diag([-1, 1])
        bulk[lattice(0, 0), lattice(1, 0)] = np.array([[1, 1j], [1j, -0.8]]) / 2
        bulk[lattice(0, 0), lattice(0, 1)] = np.array([[1, 1], [-1, -1]]) / 2
        return kb.Model(bulk, codim=1).boundary_states(0.3)

    return {
        "Spectrum": lambda: kb.spectrum(flake, locate=True, **p),
        "Bands": lambda: kb.bands(flake, ("t1", [0.2, 0.5]), locate=True, **p),
        "Bands, along a path": lambda: kb.bands(stack.build((3, 3)), ("k", path), **q),
        "KPath": lambda: path,
        "ExactState": lambda: kb.exact_states(flake, **p),
        "Solution": kagome.solve,
        "Solution, on a simplex": lambda: kb.Model(
            kagome.template, A=kagome.A, codim=2, outline="simplex", **p
        ).solve(),
        "Solution, without A": lambda: models.qwz().solve(0.3),
        "BoundaryState": lambda: models.qwz().boundary_states(0.3),
        "BoundaryState, with A": lambda: models.ssh(t1=0.5).boundary_states()[0],
        "BoundaryState, on a corner": lambda: models.bbh().boundary_states()[0],
        "BoundaryState, without a closed form": edge_without_closed_form,
        "BoundaryState, on a hinge without one": lambda: (
            models.chiral_hinge().boundary_states(3.0, params={"delta2": 0.7})[0]
        ),
        "BoundaryBands": lambda: kb.bands(models.qwz(), ("k", momenta)),
        "SpectralFunction": lambda: kb.spectroscopy.spectral_function(
            models.qwz(), energies, k=momenta, broadening=0.1
        ),
        "Diagnosis": lambda: kb.diagnose(broken, **p),
        "Overlay": lambda: kb.overlay(flake, **p),
        "BoundaryModes": lambda: kb.boundary_modes(kagome, (3, 3)),
        "SurfaceMap": lambda: kb.surface_map(
            models.strong_ti(), kx=momenta, ky=momenta
        ),
        "Evolution": lambda: kb.evolve(
            flake, np.eye(len(flake.sites()))[0], times=[0, 1, 2], **p
        ),
        "LocalDensity": lambda: kb.ldos(flake, energies, broadening=0.1, **p),
        "Response": lambda: kb.spectroscopy.response(
            flake, 0.1, corner, broadening=0.1, **p
        ),
        "DensityOfStates": lambda: kb.spectroscopy.density_of_states(
            flake, energies, resolution=0.3, **p
        ),
        "Measurement": lambda: kb.conductance(
            device, energies, over=(next(iter(stack.params)), [0.8, 1]), **q
        ),
        "Number": lossy,
        "ConductanceCurve": lambda: transport.conductance_curve(device, energies, **q),
        "DisorderAverage": lambda: transport.disorder_average(
            dirty, energies, samples=2, params=stack.params | {"W": 1}
        ),
        "Channel": lambda: kb.channels(device, 0.15, **q),
        "HingeChannel": lambda: transport.hinge_channels(stack, 0.15),
        "ChannelOverlay": lambda: transport.channel_overlay(
            device, 0.15, model=stack, **q
        ),
        "HingeTransmission": lambda: transport.hinge_transmission(device, 0.15, **q),
        "ScatteringState": lambda: transport.scattering_state(device, 0.15, **q),
        "WilsonLoop": lambda: topology.wilson_loop(
            models.kagome_chern(), values=momenta
        ),
        "BerryCurvature": lambda: topology.berry_curvature(models.qwz(), points=8),
        "MirrorChern": lambda: topology.mirror_chern_number(models.strong_ti(), axis=0),
        "ParityIndex": lambda: topology.parity_index(models.qwz()),
        "PhaseDiagram": lambda: kb.phase_diagram(
            lambda t1: topology.winding_number(models.ssh(t1=t1)), ("t1", [0.5, 1, 2])
        ),
        "Polarization": lambda: topology.polarization(models.ssh()),
        "NestedWilsonLoop": lambda: topology.nested_wilson_loop(models.bbh()),
        "QuadrupoleMoment": lambda: topology.quadrupole_moment(models.bbh()),
        "CornerCharge": lambda: topology.corner_charge(
            kagome.build((4, 4), outline="simplex"), -0.5, filling=1, **p
        ),
        "ChernMarker": lambda: topology.chern_marker(chern_insulator()),
        "LayerChern": lambda: topology.chern_marker(
            chern_insulator((1, 0, 0), (0, 1, 0))
        ),
    }


def write(commit):
    samples = {}
    results = [(name, {}, make) for name, make in of_results().items()]
    for name, params, make in [*of_systems(), *results]:
        try:
            thing = make()
            samples[name] = pickle.dumps(thing, 4), params, numbers(thing, params)
        except (AttributeError, TypeError, ValueError) as error:
            print(f"Left out {name}: {error}")
    path = Path(__file__).parents[1] / "data" / f"pickles-{commit}.xz"
    path.write_bytes(lzma.compress(pickle.dumps(samples, 4)))


if __name__ == "__main__":
    import write_pickles  # So that the pickles find `tilt` under this module's name.

    write_pickles.write(sys.argv[1])
