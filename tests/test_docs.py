"""The snippets of the README and docs/ run as written, and their links lead somewhere."""

import os
import re
import subprocess
import sys
import sysconfig
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.commands import succeed

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
# A snippet that holds one of these words needs that package.
NEEDS = {"rascil": "rascil", "mpiexec": "mpi4py"}


def snippets(page):
    return re.findall(r"^```(sh|python)\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def run_page(page, folder, environment):
    """Installing is left out. The Python snippets run as one program, after the commands."""
    code = {"sh": [], "python": []}
    for language, text in snippets(page):
        if all(find_spec(package) for word, package in NEEDS.items() if word in text):
            code[language] += [line for line in text.splitlines() if not line.startswith("pip ")]
    path = os.pathsep.join([sysconfig.get_path("scripts"), os.environ["PATH"]])
    for command, lines in ((["sh", "-ec"], code["sh"]), ([sys.executable, "-c"], code["python"])):
        subprocess.run(
            [*command, "\n".join(lines)], cwd=folder, env=environment | {"PATH": path}, check=True
        )


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("docs")
    (folder / "data").symlink_to(ROOT / "data")
    succeed("demo", "--out", folder / "muffin-demo")
    return folder


@pytest.mark.quality
@pytest.mark.parametrize(
    "page", [p for p in PAGES if snippets(p) and p.stem != "casa"], ids=lambda p: p.stem
)
def test_snippets_run(page, folder):
    run_page(page, folder, dict(os.environ))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for target, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists()
        if anchor:
            titles = re.findall(r"^#+ (.*)", linked.read_text(), re.MULTILINE)
            assert anchor in [
                re.sub(r"[^\w -]", "", title.lower()).replace(" ", "-") for title in titles
            ]
