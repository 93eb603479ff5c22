"""The manual's generated tables are up to date, and its links resolve."""

import re
from pathlib import Path

import pytest

from scripts import reference

ROOT = Path(__file__).parents[1]
PAGES = sorted((*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")))


def read_prose(page):
    return re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)


def get_anchors(page):
    headings = re.findall(r"^#+ (.*)", read_prose(page), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("name", reference.RENDERERS)
def test_generated_pages_are_up_to_date(name):
    assert (reference.DOCS_DIRECTORY / name).read_text() == reference.render_page(name), "run `make docs`"


def test_every_route_and_flag_is_documented():
    assert "` |  |" not in reference.render_commands() + re.sub(r"\| [^|]*\|\n", "|\n", reference.render_routes())


def test_every_link_resolves_to_file_and_heading():
    links = [(page, target) for page in PAGES for target in re.findall(r"\]\((?!https?:)([^)]+)\)", read_prose(page))]
    broken = []
    for page, target in links:
        path, _, anchor = target.partition("#")
        file = page.parent / path if path else page
        if not file.exists() or (anchor and anchor not in get_anchors(file)):
            broken.append(f"{page.name}: {target}")
    assert len(links) > 100 and not broken


def test_readme_lists_every_page():
    linked_pages = set(re.findall(r"\]\(docs/([\w-]+\.md)\)", (ROOT / "README.md").read_text()))
    assert linked_pages == {page.name for page in ROOT.glob("docs/*.md")}
