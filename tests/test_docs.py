"""The README and the manual, done as a reader would."""

import re
import shlex
import shutil
import tomllib

import pytest
from support import ROOT, launch, python

import fracrd
from fracrd.case import schema
from fracrd.case.source import shipped_cases
from fracrd.cli.main import commands

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
ALONE = """
import sys
assert not {"dolfinx", "petsc4py", "mpi4py"} & set(sys.modules)
"""


def blocks(page, *languages):
    text = (ROOT / page).read_text(encoding="utf-8")
    return re.findall(rf"```({'|'.join(languages)})\n(.*?)```", text, re.DOTALL)


@pytest.mark.parametrize(
    ("page", "ranks", "check"),
    [
        ("README.md", 1, ALONE),
        ("docs/calculus.md", 1, ALONE),
        ("docs/dolfinx.md", 2, ""),
        ("docs/python.md", 2, ""),
    ],
    ids=["readme", "calculus", "dolfinx", "python"],
)
def test_every_snippet_runs(tmp_path, page, ranks, check):
    snippets = [code for _, code in blocks(page, "python")]
    assert snippets
    assert not python("-c", "\n".join([*snippets, check]), ranks=ranks, cwd=tmp_path).stderr


def test_the_readme_commands(tmp_path):
    lines = [line for _, block in blocks("README.md", "sh") for line in block.splitlines()]
    jobs = [shlex.split(line, comments=True) for line in lines]
    jobs.remove(["./with-env", "pytest"])
    for wrapper, *words in jobs:
        launch(ROOT / wrapper, *words, *["--set=time.end=5"] * ("brusselator-2d" in words), cwd=tmp_path)
    line, plane = (fracrd.load(tmp_path / "results" / f"brusselator-{kind}") for kind in ("1d", "2d"))
    assert (line.info["steps"], plane.info["ranks"]) == (50_000, 2)
    assert (line.folder / "pattern.png").exists()
    assert (plane.folder / "pattern.png").exists()


def test_the_tutorial_prints_what_it_shows(tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    for language, block in blocks("docs/tutorial.md", "sh", "text"):
        for line in block.splitlines():
            if language == "sh":
                done = launch(*shlex.split(line), cwd=tmp_path)
            else:
                assert line in done.stdout + done.stderr


def test_the_sample_case_runs(tmp_path):
    ((_, text),) = blocks("docs/case-file.md", "toml")
    results = fracrd.run(tomllib.loads(text), tmp_path, overrides={"output.pictures": False}, quiet=True)
    assert results.summary["moment"][0] == pytest.approx(2 * 20 * 40 * 20, rel=0.01)


def test_every_key_command_and_shipped_case_is_documented():
    tables = [*schema.Table.__subclasses__(), schema.SpeciesTable]
    reference = (ROOT / "docs" / "case-file.md").read_text(encoding="utf-8")
    assert not [
        key
        for table in tables
        for key in table.model_fields
        if not re.search(rf"(`|{{ |NAME\.){key}\b", reference)
    ]
    manual = "".join(page.read_text(encoding="utf-8") for page in PAGES)
    assert not [name for name in commands.commands if f"fracrd {name}" not in manual]
    assert not [name for name in shipped_cases() if name not in manual]


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", page.read_text(encoding="utf-8")):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", line).lower().replace(" ", "-") for line in headings]
