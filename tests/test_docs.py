"""The README and the manual: their examples run, and the links, flags and defaults that they name are real."""

import argparse
import re
import runpy
import shlex
import tomllib
from itertools import pairwise

import pytest
from support import ROOT, code_blocks, page_text

import lymph_mpi as lm
from lymph_mpi.case.document import example_texts, parse_override
from lymph_mpi.case.settings import DECLARED
from lymph_mpi.cli.main import _parser
from lymph_mpi.parallel.communicator import world
from lymph_mpi.running.discretising import check_without_mesh
from lymph_mpi.running.run import read_case

MANUAL, GALLERY = (
    sorted(f"{folder}/{path.name}" for path in (ROOT / folder).glob("*.md")) for folder in ("docs", "docs/gallery")
)
PAGES = ["README.md", *MANUAL, *GALLERY]
# Blocks without a model are single sections.
CASES = {
    f"{page}-{number}": text
    for page in PAGES
    for number, text in enumerate(code_blocks(page, "toml"))
    if "model" in tomllib.loads(text)
}


def prose(page):
    return re.sub(r"```.*?```", "", page_text(page), flags=re.DOTALL)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def flags_in(text):
    return set(re.findall(r"(?<![\w-])--[a-z][a-z-]*", text))


def commands_of(parser):
    groups = [action.choices for action in parser._actions if isinstance(action, argparse._SubParsersAction)]
    return groups[0] if groups else {}


def flags_of(parser):
    """With those of the commands below it."""
    return set(parser._option_string_actions).union(*map(flags_of, commands_of(parser).values()))


@pytest.mark.parametrize("name", CASES)
def test_the_cases_run(name, tmp_path):
    (tmp_path / "case.toml").write_text(CASES[name], "utf-8")
    result = lm.run(tmp_path / "case.toml", quiet=True)
    assert result.finished
    adapt = tomllib.loads(CASES[name]).get("adapt", {})
    assert all(norms["l2"] < adapt.get("tolerance", 1e-5) for norms in result.summary.get("errors", {}).values())
    if adapt:
        assert len(result.summary["degrees"]) > 1
        assert result.summary["estimate"] < adapt.get("tolerance", 1)


def test_the_readme_has_a_case_and_lists_every_page():
    assert "README.md-0" in CASES
    assert [page for page in [*MANUAL, "docs/gallery/README.md"] if f"]({page}) |" not in prose("README.md")] == []


@pytest.mark.parametrize("name", [*example_texts(), "wall"])
def test_the_gallery_shows_each_example(name):
    assert f"]({name}.md)" in prose("docs/gallery/README.md")
    assert f"](pictures/{name}.webp)" in prose(f"docs/gallery/{name}.md")
    assert (ROOT / f"docs/gallery/pictures/{name}.webp").stat().st_size <= 40_000
    assert name in runpy.run_path(str(ROOT / "scripts/gallery_pictures.py"))["RECIPES"]


@pytest.mark.parametrize("page", GALLERY)
def test_the_changes_that_the_gallery_suggests_are_valid(page, monkeypatch):
    monkeypatch.chdir(ROOT / "examples")
    for line in "".join(code_blocks(page, "sh")).replace("\\\n", " ").splitlines():
        if line.startswith("lymph-mpi run") and not re.search(r"images\.|cell_model\.", line):  # run elsewhere
            words = shlex.split(line)
            overrides = dict(parse_override(text) for flag, text in pairwise(words) if flag == "--set")
            case = read_case(world(), words[2], overrides)
            if "file" not in case.document["mesh"]:
                check_without_mesh(world(), case)


@pytest.mark.parametrize("page", [page for page in PAGES if code_blocks(page, "python")])
def test_the_python_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    exec(compile("\n".join(code_blocks(page, "python")), page, "exec"), {})


@pytest.mark.parametrize("page", PAGES)
def test_links_lead_somewhere(page):
    def is_broken(link):
        name, _, anchor = link.partition("#")
        target = (ROOT / page).parent / name if name else ROOT / page
        return not target.exists() or (anchor and anchor not in anchors(target))

    assert set(filter(is_broken, re.findall(r"\]\((?!https?:)([^)\s]+)\)", prose(page)))) == set()


@pytest.mark.parametrize("page", PAGES)
def test_whole_commands_parse(page):
    for line in "".join(code_blocks(page, "sh")).replace("\\\n", " ").splitlines():
        line = re.sub(r"scripts/run( -n \d+)?", "lymph-mpi run", line)
        if found := re.match(r"[^#]*?lymph-mpi (.*)", line):
            _parser().parse_args(shlex.split(re.split(" -- | > ", found[1])[0], comments=True))


@pytest.mark.parametrize("page", PAGES)
def test_flags_in_the_text_exist(page):
    """A flag after a command must be that command's. One that stands alone may also belong to a script."""
    program = _parser()
    scripts = [*ROOT.glob("scripts/*"), *ROOT.glob("scripts/*/*.py"), *ROOT.glob("slurm/*.sbatch")]
    known = flags_of(program).union(*(flags_in(page_text(path)) for path in scripts if path.is_file()))
    for span in re.findall(r"`([^`]+)`", prose(page)):
        parser, words = program, span.removeprefix("lymph-mpi ").split()
        while words and words[0] in commands_of(parser):
            parser = commands_of(parser)[words.pop(0)]
        if parser is not program:
            assert flags_in(span) <= flags_of(parser), span
        elif span.startswith(("--", "lymph-mpi ")):
            assert span.startswith(("--", "lymph-mpi --")) and flags_in(span) <= known, span


def test_the_tables_of_keys_follow_their_declarations():
    rewritten = runpy.run_path(ROOT / "scripts/key_tables.py")["rewritten"]
    assert [page for page in PAGES if rewritten(page_text(page)) != page_text(page)] == [], "run scripts/key_tables.py"
    assert set(re.findall(r"<!-- keys: (\w+)", "".join(map(page_text, PAGES)))) == set(DECLARED)


def test_the_manual_names_all_that_is_public():
    assert set(lm.__all__) <= set(re.findall(r"`(\w+)[`(]", page_text("docs/python-api.md")))
