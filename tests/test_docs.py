import importlib
import inspect
import re
import shlex
from pathlib import Path

import pytest

from torchsfp import cli

ROOT = Path(__file__).parents[1]
PAGES = {
    str(path.relative_to(ROOT)): path.read_text("utf-8")
    for path in [ROOT / "README.md", *sorted(ROOT.glob("docs/**/*.md"))]
}


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", PAGES[page], re.S | re.M)


# The code on the DICOM page needs an extra, and runs with that extra's tests.
@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python") and p != "docs/dicom.md"])
def test_the_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(blocks(page, "python")), page, "exec"), {"__name__": "page"})


def test_the_commands_are_understood():
    text = "\n".join(block for page in PAGES for block in blocks(page, "sh"))
    commands = re.findall(r"(?:^|-m )torchsfp (.*)", text, re.M)
    assert len(commands) > 4
    for command in commands:
        assert cli._parser().parse_args(shlex.split(command, comments=True)).command


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", PAGES[page]):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"^#+ (.*)", path.read_text("utf-8").lower(), re.M)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


@pytest.mark.parametrize("name", ["torchsfp", "torchsfp.applications", "torchsfp.radiotherapy"])
def test_the_api_page_has_every_public_name_with_its_arguments(name):
    module = importlib.import_module(name)
    listed = dict(re.findall(r"`(\w+)(?:\(([^)]*)\))?`", PAGES["docs/api.md"]))
    assert set(module.__all__) <= set(listed)
    for public in filter(listed.get, module.__all__):
        parameters = inspect.signature(getattr(module, public)).parameters.values()
        assert listed[public] == ", ".join(p.name for p in parameters if p.kind != p.VAR_KEYWORD)
