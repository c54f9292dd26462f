"""The manual's examples run as they are written, and its links lead somewhere."""

import re
import shutil
from pathlib import Path

import numpy as np
import pytest

import tse_jax
from tse_jax.grid.powerflow import power_flow

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# A whole program starts with its imports; the other blocks are fragments.
PROGRAMS = {
    f"{page.stem}-{i}": code
    for page in PAGES
    for i, code in enumerate(
        re.findall(r"```python\n((?:import|from) .*?)```", page.read_text(), re.S)
    )
}


@pytest.fixture
def examples(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(ROOT / "examples", tmp_path / "examples"))


@pytest.mark.parametrize("name", PROGRAMS)
def test_a_program_runs_and_its_estimates_are_sound(examples, name):
    exec(PROGRAMS[name], made := {})
    if "result" in made:
        result = made["result"]
        assert result.vm.notnull().all() and not result.sizes.get("rejection")
        exact = abs(power_flow(tse_jax.read_network("grid.m")))
        assert np.abs(result.vm.isel(time=0) - exact).max() < 0.005


def test_the_api_page_has_every_public_name():
    rows = re.findall(r"^\| (`.*?) \|", (ROOT / "docs/api.md").read_text(), re.M)
    assert set(re.findall(r"`(\w+)", " ".join(rows))) == set(tse_jax.__all__)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_to_a_page_and_a_heading(page):
    for path, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        text = (page.parent / (path or page.name)).read_text()
        headings = re.findall(r"^#+ (.*)", text, re.M)
        anchors = [re.sub(r"[^\w -]", "", h.lower()).replace(" ", "-") for h in headings]
        assert anchor in ("", *anchors), f"{path}#{anchor}"
