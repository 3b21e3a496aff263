"""The catalogue page, the gallery, and the script that draws their pictures."""

import json
import re
import runpy
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

import kwant_boundaries as kb

DOCS = Path(__file__).parents[2] / "docs"


@pytest.fixture(scope="module")
def script():
    return runpy.run_path(str(DOCS / "figures.py"))


def page(name):
    return (DOCS / name).read_text(encoding="utf-8")


def test_every_figure_is_stored_and_shown(script):
    text = page("gallery.md") + page("catalogue.md")
    assert set(re.findall(r"images/(\S+)\.png", text)) == set(script["FIGURES"])
    assert set(script["FIGURES"]) <= {path.stem for path in DOCS.glob("images/*.png")}


def test_tutorials_are_stored_without_outputs():
    notebooks = sorted(DOCS.parent.glob("tutorials/*.ipynb"))
    assert notebooks
    for path in notebooks:
        cells = json.loads(path.read_text(encoding="utf-8"))["cells"]
        assert not any(cell.get("outputs") for cell in cells), path.name


def test_script_writes_the_figure_asked_for(script, tmp_path):
    script["main"](["model-ssh", "-o", str(tmp_path)])
    [path] = tmp_path.iterdir()
    with Image.open(path) as image:
        assert path.name == "model-ssh.png"
        assert len(image.getcolors()) > 50


def test_hinges_are_marked_where_their_states_are(script):
    model, shape = kb.models.pyrochlore_kane_mele(), (4, 4)
    result = script["bands"](model, shape, ("k", [1.3, 1.4]))
    ax, section = script["with_hinges"](result, model, shape, "").axes
    marks = {line.get_color(): line.get_xydata()[0] for line in section.lines[1:]}
    colors = {round(x.get_ydata()[0], 9): x.get_color() for x in ax.lines}
    for state in kb.exact_states(model.build(shape), k=1.3, params=model.params):
        peak = state.layout.positions[state.layout.weights(state.vector).argmax()]
        assert marks[colors[round(state.energy, 9)]] == pytest.approx(peak[:2])


@pytest.mark.parametrize("name", kb.models.__all__)
def test_catalogue_states_the_defaults(name):
    [call] = re.findall(rf"`({name}\(.*?\))`", page("catalogue.md"))
    stated = eval(call, {name: dict})
    stated.pop("dim", None)
    assert stated == getattr(kb.models, name)().params


def test_catalogue_formulas_of_the_chain_models():
    k = 0.7
    z = np.exp(-1j * k)
    layer, stack = kb.models.kagome_chern(), kb.models.pyrochlore_all_in_all_out()
    for solution in layer.solve(k) + stack.solve(k):
        u, w = solution.phi
        r = [-(u + x * w) / (u + x * w * z) for x in (1j, -1j)]
        assert solution.r == pytest.approx(r[: len(solution.r)])
        assert abs(solution.energy) == pytest.approx(2**0.5 * np.cos(k / 2))
    layer, stack = kb.models.kagome_kane_mele(), kb.models.pyrochlore_kane_mele()
    for solution in layer.solve(k) + stack.solve(k):
        down = int(np.abs(solution.phi).argmax() % 2)
        u, w = solution.phi[down::2]
        energy = np.hypot(1 / 6 + (-1) ** down * np.sin(k) / 4, np.cos(k / 2))
        assert abs(solution.energy) == pytest.approx(energy)
        assert solution.r[0] == pytest.approx(-(u + w) / (u + w * z))
        assert solution.r[1:] in [(), (np.inf if down else 0,)]
