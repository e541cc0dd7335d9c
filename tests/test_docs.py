"""The manual's examples run, each page's in order, in a database and a folder where the demo has run."""

import re
from pathlib import Path

import pytest

from tests.bench import cli

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]


def examples(page):
    return re.findall(r"^```(console|python|sql)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.name)
def test_examples(toured, page):
    for language, code in examples(page):
        if language == "python":
            exec(code, {})
        elif language == "sql":
            rows = toured.rows(code)
            assert rows or not code.startswith("SELECT"), code
        else:
            for command, shown in re.findall(r"^\$ mapaccord (.*)\n((?:[^$].*\n)*)", code, re.MULTILINE):
                result = cli(re.sub(r"\S+/\*\.\w+", lambda found: " ".join(map(str, Path().glob(found[0]))), command))
                assert result.exit_code == 0, result.output
                assert shown in result.stdout


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for target, anchor in re.findall(r"\]\((?!https:)([^)#]*)#?([^)]*)\)", page.read_text()):
        linked = page.parent / target if target else page
        assert linked.exists(), target
        assert not anchor or anchor in anchors(linked), anchor


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(), re.MULTILINE)
    return [re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings]


def test_the_readme_leads_to_every_page():
    assert [page.name for page in PAGES[1:] if f"(docs/{page.name})" not in PAGES[0].read_text()] == []


def test_the_diagrams_show_every_table(bench):
    drawn = re.findall(r"```mermaid(.*?)```", (ROOT / "docs/schema.md").read_text(), re.DOTALL)
    tables = set(bench.column("SELECT tablename FROM pg_tables WHERE schemaname = 'mapaccord'"))
    assert tables - set(" ".join(drawn).split()) == {"alembic_version"}
