import dataclasses
import inspect
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

import ris_lightning
from ris_lightning.evaluation.checking import MODEL_CHECKS, WEIGHT_CHECKS
from support import ROOT, random_log

PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
RUNNABLE = (
    "README.md", "docs/clone.md", "docs/bandit.md", "docs/dropout.md", "docs/agents.md",
    "docs/large-logs.md", "docs/own-logs.md", "docs/decisions.md", "docs/training.md",
)  # fmt: skip


@pytest.mark.slow
@pytest.mark.parametrize("name", RUNNABLE)
def test_a_page_runs_and_prints_what_it_shows(name):
    """Its sh and python blocks are run in order. Any that start with `make` are left to CI."""
    shutil.copytree(ROOT / "docs/examples", "docs/examples")
    page = (ROOT / name).read_text(encoding="utf-8")
    activated = {**os.environ, "PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    blocks = re.findall(r"^```(sh|python|text)\n(?!make)(.*?)^```", page, re.MULTILINE | re.DOTALL)
    printed = ""
    for language, code in blocks:
        if language == "text":
            assert code.rstrip() in printed
        else:
            program = ["bash", "-ec"] if language == "sh" else [sys.executable, "-c"]
            printed = subprocess.check_output([*program, code], text=True, env=activated)
    assert printed


@pytest.mark.parametrize("name", ris_lightning.__all__)
def test_the_api_page_matches_the_code(name):
    page = (ROOT / "docs/api.md").read_text(encoding="utf-8")
    section, thing = (
        page.split(f"\n## `{name}`\n")[1].split("\n## ")[0],
        getattr(ris_lightning, name),
    )
    if name not in ("Report", "Comparison"):
        bare = [p.replace(annotation=p.empty) for p in inspect.signature(thing).parameters.values()]
        assert f"{name}{inspect.Signature(bare)}" in " ".join(section.split())
    if dataclasses.is_dataclass(thing):
        members = {*dir(thing), *(field.name for field in dataclasses.fields(thing))}
        described = set(re.findall(r"`(\w+)", section))
        assert {member for member in members if not member.startswith("_")} <= described


def test_the_page_of_formats_has_every_key_of_a_report():
    page = (ROOT / "docs/formats.md").read_text(encoding="utf-8")
    report = ris_lightning.evaluate(random_log([2] * 20)).to_dict()
    assert {*report, *report["method"], *report["sensitivity"]} <= set(re.findall(r"`(\w+)`", page))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    links = re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text(encoding="utf-8"))
    for target, anchor in links:
        path = page.parent / target if target else page
        assert path.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", path.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", t.lower()).replace(" ", "-") for t in titles]


def test_the_page_of_warnings_explains_every_check():
    page = (ROOT / "docs/warnings.md").read_text(encoding="utf-8")
    assert set(re.findall(r"^### `(\w+)`", page, re.MULTILINE)) == {
        "blend",
        "values",
        "sample",
        *(name for checks in (WEIGHT_CHECKS, *MODEL_CHECKS.values()) for name in checks),
    }
