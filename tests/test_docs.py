"""Every `sh` and `python` block of the manual runs as written, in order, in an empty folder for each page."""

import argparse
import importlib
import re
import sys
from pathlib import Path

import pytest

from safedmd.cli.main import COMMANDS, build_parser
from support.pages import run_page
from support.paths import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
MANUAL = "\n".join(page.read_text(encoding="utf-8") for page in PAGES)
# test_install.py runs the tutorial, from a wheel. The others have no snippet.
NOT_RUN = ("tutorial", "terms", "outputs", "method", "formats", "code-map")
LONG = ("paper", "reports", "simulators", "tracking")
PACKAGES = ["designer", "designer.report", "designer.paper", "runtime", "sim", "protocol", "examples"]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.long] * (page.stem in LONG))
        for page in PAGES
        if page.stem not in NOT_RUN
    ],
)
def test_the_snippets_run(page, tmp_path):
    assert run_page(page, tmp_path, Path(sys.executable).parent) > 0


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!https?:)([^)#\s]*)#?([^)\s]*)\)", page.read_text(encoding="utf-8")):
        file = page.parent / target if target else page
        assert file.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", file.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]
    assert page.name == "README.md" or f"docs/{page.name}" in PAGES[0].read_text(encoding="utf-8")


@pytest.mark.parametrize("command", COMMANDS)
def test_every_flag_is_in_the_manual(command):
    (commands,) = (
        action for action in build_parser(command)._actions if isinstance(action, argparse._SubParsersAction)
    )
    for action in commands.choices[command]._actions:
        assert not action.option_strings or any(flag in MANUAL for flag in action.option_strings), action.option_strings


@pytest.mark.parametrize("package", PACKAGES)
def test_every_public_name_is_in_the_manual(package):
    assert [name for name in importlib.import_module(f"safedmd.{package}").__all__ if f"`{name}" not in MANUAL] == []
