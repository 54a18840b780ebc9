"""The README, the manual and the examples, done as a reader would.

A page runs from top to bottom in a folder of its own. Its `python` blocks share their names, and its `sh`
blocks are commands. A `toml` block is a case, or part of one; if its first line is a comment with a file's
name, it is saved under that name instead. A `text` block right after a block has lines of its output.
"""

import contextlib
import doctest
import importlib.util
import inspect
import io
import logging
import re
import shlex
import shutil
import tomllib
from decimal import Decimal

import matplotlib.pyplot as plt
import numpy as np
import pytest
from support import ROOT, launch, python, script

import fracrd
from fracrd.case.source import shipped_cases
from fracrd.cli.main import commands

DOCS = ROOT / "docs"
PAGES = sorted(DOCS.rglob("*.md"))
BLOCK = re.compile(r"^```(python|sh|toml)\n(.*?)^```\n(?:\s*```text\n(.*?)^```)?", re.DOTALL | re.MULTILINE)
NUMBER = r"(-?\d+\.\d+(?:e[-+]\d+)?)"
RUNNABLE = [page for page in PAGES if BLOCK.search(page.read_text(encoding="utf-8"))]

_spec = importlib.util.spec_from_file_location("make_reference", DOCS / "make_reference.py")
reference = importlib.util.module_from_spec(_spec)
_spec.loader.exec_module(reference)


def name_of(page):
    return str(page.relative_to(ROOT))


def blocks(page, language):
    return [code for kind, code, _ in BLOCK.findall(page.read_text(encoding="utf-8")) if kind == language]


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    """A folder with the files that the pages name."""
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    shutil.copy(ROOT / "app/case/shipped/cell.msh", tmp_path)
    monkeypatch.chdir(tmp_path)
    yield tmp_path
    plt.close("all")


@contextlib.contextmanager
def terminal():
    """Collects what a reader would see: both streams, and the warnings."""
    screen, logger = io.StringIO(), logging.getLogger("fracrd")
    handler = logging.StreamHandler(screen)
    logger.addHandler(handler)
    try:
        with contextlib.redirect_stdout(screen), contextlib.redirect_stderr(screen):
            yield screen
    finally:
        logger.removeHandler(handler)


def run_commands(code):
    for line in code.replace("\\\n", " ").splitlines():
        program, *words = shlex.split(line, comments=True) or ["true"]
        if program == "fracrd":  # in this process, which saves seconds of imports
            assert not commands.main(words, standalone_mode=False)
        else:
            done = launch("bash", "-c", line)
            print(done.stdout, done.stderr)


def run_case(code, folder):
    if named := re.match(r"# (\S+\.toml)\n", code):
        (folder / named[1]).write_text(code, encoding="utf-8")
        return
    given = tomllib.loads(code)
    case = {"mesh": {"shape": "interval", "cells": 4}, "time": {"end": 1}} | given
    case["species"] = {name: {"initial": 1} | keys for name, keys in given.get("species", {"u": {}}).items()}
    assert fracrd.solve(case).info["status"] == "finished"


def agrees(shown, printed):
    """To two units of the last digit shown. An estimate of an error, such as 4.9e-05, need only be near."""
    if "e" in shown:
        return 1 / 4 < float(printed) / float(shown) < 4
    return abs(Decimal(printed) - Decimal(shown)) <= 2 * Decimal(10) ** Decimal(shown).as_tuple().exponent


def is_printed(line, output):
    pieces = re.split(NUMBER, " ".join(line.split()))
    found = re.finditer(NUMBER.join(map(re.escape, pieces[::2])), " ".join(output.split()))
    return any(all(map(agrees, pieces[1::2], match.groups())) for match in found)


def test_shown_output_is_compared_by_its_numbers():
    assert is_printed("slope -1.51 in 3", "the slope  -1.5149 in 3 runs")
    assert not is_printed("slope -1.51 in 3", "slope -1.54 in 3")
    assert not is_printed("error 1.0e-05", "error 9.0e-05")


@pytest.mark.parametrize("page", RUNNABLE, ids=name_of)
def test_a_page_runs_and_prints_what_it_shows(checkout, page):
    text, names = page.read_text(encoding="utf-8"), {"__name__": "page"}
    for language, code, shown in BLOCK.findall(text):
        with terminal() as screen:
            if language == "python":
                exec(compile(code, name_of(page), "exec"), names)
            elif language == "sh":
                run_commands(code)
            else:
                run_case(code, checkout)
        for line in shown.splitlines():
            assert is_printed(line, screen.getvalue()), f"{line}\nis not in\n{screen.getvalue()}"
    if page.parent.name == "tutorials":
        assert shown
        assert [path for path in checkout.rglob("*.png") if "examples" not in path.parts]


@pytest.mark.parametrize("name", ["dolfinx", "python"])
def test_snippets_that_promise_to_work_on_several_ranks(checkout, name):
    assert not script("-c", "\n".join(blocks(DOCS / f"how-to/{name}.md", "python")), ranks=2).stderr


def test_the_readme_s_first_command_makes_a_strong_pattern(checkout):
    (first, tests) = (
        shlex.split(line, comments=True) for line in blocks(ROOT / "README.md", "sh")[0].splitlines()
    )
    assert tests == ["./with-env", "pytest"]
    assert "warning" not in launch(ROOT / first[0], *first[1:]).stderr
    results = fracrd.load(checkout / "results" / first[-1])
    assert (results.folder / "pattern.png").exists()
    assert np.ptp(results.state()["u"]) > 10 * np.ptp(results.state(0)["u"])


def test_the_readme_s_python_needs_no_fenicsx(checkout):
    alone = "import sys; assert not {'dolfinx', 'petsc4py', 'mpi4py'} & set(sys.modules)"
    (snippet,) = blocks(ROOT / "README.md", "python")
    done = python("-c", f"{snippet}\n{alone}")
    assert not done.stderr
    assert is_printed(snippet.rpartition("# ")[2], done.stdout)


def test_the_example_data_come_from_their_script(checkout):
    script("examples/recovery/make_data.py")
    made, kept = (
        np.loadtxt(root / "examples/recovery/recovery-synthetic.csv", delimiter=",", skiprows=2)
        for root in (checkout, ROOT)
    )
    assert made == pytest.approx(kept, abs=2e-4)


def test_every_example_is_run_by_some_test():
    sources = [*RUNNABLE, *(ROOT / "tests").rglob("*.py")]
    text = "".join(path.read_text(encoding="utf-8") for path in sources)
    examples = [
        path for path in (ROOT / "examples").rglob("*") if path.suffix in (".py", ".sh", ".toml", ".ipynb")
    ]
    assert not [path.name for path in examples if path.name not in text]


def test_the_reference_is_current():
    stale = [
        path.name for path, text in reference.pages().items() if path.read_text(encoding="utf-8") != text
    ]
    assert not stale, "run ./with-env python docs/make_reference.py"


@pytest.mark.parametrize("name", reference.public_objects())
def test_a_public_name_explains_its_arguments_and_its_example_holds(checkout, name):
    thing = reference.public_objects()[name]
    methods = list(reference.methods(thing).values()) if inspect.isclass(thing) else []
    made_by_users = inspect.isfunction(thing) or not (issubclass(thing, Exception) or thing is fracrd.Results)
    for function in [*[thing] * made_by_users, *methods]:
        for argument in set(inspect.signature(function).parameters) - {"self"}:
            assert re.search(rf"\b{argument}\b", function.__doc__), f"{function.__name__}: {argument}"
    assert ">>>" in thing.__doc__
    names, runner = {"fracrd": fracrd, "np": np, thing.__name__: thing}, doctest.DocTestRunner(verbose=False)
    for one in [thing, *methods]:
        runner.run(doctest.DocTestParser().get_doctest(inspect.getdoc(one), dict(names), name, None, 0))
    assert not runner.failures


def test_the_gallery_shows_every_shipped_case():
    gallery = (DOCS / "gallery.md").read_text(encoding="utf-8")
    assert not [name for name in shipped_cases() if f"(images/{name}.png)" not in gallery]


def test_the_index_lists_every_page_and_every_image_is_shown():
    index = (DOCS / "index.md").read_text(encoding="utf-8")
    assert [page.name for page in PAGES if f"({page.relative_to(DOCS)})" not in index] == ["index.md"]
    manual = "".join(page.read_text(encoding="utf-8") for page in [ROOT / "README.md", *PAGES])
    assert not [image.name for image in (DOCS / "images").iterdir() if f"images/{image.name})" not in manual]


@pytest.mark.parametrize("page", [ROOT / "README.md", *PAGES], ids=name_of)
def test_links_and_named_sources_exist(page):
    text = page.read_text(encoding="utf-8")
    for path, anchor in re.findall(r"\]\(([^)#:]*)(?:#([^)]*))?\)", BLOCK.sub("", text)):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", line).lower().replace(" ", "-") for line in headings]
    for path in re.findall(r"[` ]((?:app|memory|meshes|tests|benchmarks|examples|docs)/[\w./-]*)`", text):
        assert (ROOT / path).exists(), path
