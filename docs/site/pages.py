"""MkDocs hooks. The pages are written to be read in the repository, and these make the same text work as a site.

The README becomes the home page, each source file that a page links to gets a page, and so does each public name.
"""

import html
import inspect
import json
import posixpath
import re
from pathlib import Path

from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from public import GROUPS, PUBLIC, members_of

from sparsegrid.solvers.modelling.parameters import parameter_fields

ROOT = Path(__file__).resolve().parents[2]
LINK = re.compile(r"(?<=\]\()(?!https?:|#)[^)#\s]+(?=[^)]*\))|(?<=<img src=\")(?!https?:)[^\"]+")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)
LANGUAGES = {".py": "python", ".mod": "matlab", ".json": "json", ".slurm": "bash", ".pbs": "bash", ".cff": "yaml"}


def short(path: str) -> str:
    return path.rpartition(".")[2]


def reference_text(path: str) -> str:
    """MkDocs fills in the docstrings. A built-in model shows its parameters, not the methods that every model has.

    A search lists these pages after those of the manual.
    """
    value, members, table = PUBLIC[path], list(members_of(PUBLIC[path])), ""
    if path in GROUPS["sparsegrid.models"]:
        rows = [f"| `{each.name}` | {each.default} | {each.metadata['doc']} |" for each in parameter_fields(value)]
        members, table = [], "\n".join(["| Parameter | Default | Meaning |", "|---|---|---|", *rows])
    is_called = "\nParameters\n" in inspect.getdoc(value)
    options = {"members": members, "inherited_members": members, "merge_init_into_class": is_called}
    return f"---\nsearch: {{boost: 0.05}}\n---\n::: {path}\n    options: {json.dumps(options)}\n\n{table}"


def on_config(config: MkDocsConfig) -> None:
    reference = [{group: [{short(path): f"reference/{path}.md"} for path in paths]} for group, paths in GROUPS.items()]
    config.nav = [*config.nav, {"Reference": reference}]


def on_files(files: Files, config: MkDocsConfig) -> None:
    pages = {"index.md": (ROOT / "README.md").read_text()}
    texts = {"": pages["index.md"]} | {"docs": "".join(file.content_string for file in files.documentation_pages())}
    linked = [ROOT / folder / target for folder, text in texts.items() for target in LINK.findall(text)]
    while linked:
        path = linked.pop().resolve()
        if path.exists() and (place := place_of(path)).startswith("source/") and place not in pages:
            inside = sorted(p for p in path.glob("*") if p.name[0] not in "._") if path.is_dir() else []
            pages[place] = source_page(path, inside)
            linked += inside
    pages |= {f"reference/{path}.md": reference_text(path) for path in PUBLIC}
    for place, content in pages.items():
        files.append(File.generated(config, place, content=content))


def place_of(path: Path) -> str:
    """Where a file of the repository is in the site."""
    name = path.resolve().relative_to(ROOT).as_posix()
    if name.startswith("docs/") and path.suffix != ".py":
        return name.removeprefix("docs/")
    return "index.md" if name == "README.md" else f"source/{name}.md"


def source_page(path: Path, inside: list[Path]) -> str:
    listing = "\n".join(f"- [{file.name}]({path.name}/{file.name}.md)" for file in inside)
    body = listing if path.is_dir() else f"````{LANGUAGES.get(path.suffix, 'text')}\n{path.read_text()}````"
    return f"---\nsearch: {{exclude: true}}\n---\n# {path.relative_to(ROOT)}\n\n{body}"


def on_page_markdown(markdown: str, page: Page, **_: object) -> str:
    place = page.file.src_uri
    if place.startswith(("source/", "reference/")):
        return markdown
    folder = ROOT if place == "index.md" else (ROOT / "docs" / place).parent

    def moved(link: re.Match[str]) -> str:
        target = folder / link[0]
        return posixpath.relpath(place_of(target), posixpath.dirname(place) or ".") if target.exists() else link[0]

    markdown = LINK.sub(moved, markdown)
    if place == "api.md":
        pages = {short(path): f"reference/{path}.md" for path in PUBLIC}
        markdown = re.sub(r"(?<!\[)`(\w+)`", lambda n: f"[{n[0]}]({pages[n[1]]})" if n[1] in pages else n[0], markdown)
    return markdown


def on_page_content(content: str, **_: object) -> str:
    """Formulas become MathML, which browsers show with no script and no network."""

    def mathml(found: re.Match[str]) -> str:
        latex = html.unescape(found[2]).replace("'", "′")  # as a superscript, most fonts make a prime too small to see
        return convert(latex, display="block" if found[1] == "div" else "inline")

    return FORMULA.sub(mathml, content)
