"""A document of headings, paragraphs, tables and images, as HTML or Markdown."""

import base64
import html
from collections.abc import Sequence
from dataclasses import dataclass

from lcpg_model.report.table import Table, markdown_text

_STYLE = """
body { font: 15px/1.5 system-ui, sans-serif; color: #1c2430; background: #fff;
       max-width: 76rem; margin: 2rem auto; padding: 0 1rem; }
h2 { margin-top: 2.2rem; border-bottom: 1px solid #d5dae1; }
p { max-width: 52rem; }
div { overflow-x: auto; margin: 1rem 0; }
table { border-collapse: collapse; font-size: 13.5px; font-variant-numeric: tabular-nums; }
th, td { padding: .3rem .6rem; vertical-align: top; }
th { border-bottom: 2px solid #8792a2; }
tbody tr:nth-child(even) { background: #f3f5f8; }
img { display: block; max-width: min(100%, 60rem); margin: 1rem 0; }
"""


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Image:
    name: str  # of its file, where the format cannot embed it
    description: str
    png: bytes


Block = Heading | Table | Image | str


def html_page(title: str, blocks: Sequence[Block]) -> str:
    """One file with no scripts and no outside references."""
    body = "\n".join(map(_html, blocks))
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{html.escape(title)}</title>\n<style>{_STYLE}</style>\n</head>\n"
        f"<body>\n<h1>{html.escape(title)}</h1>\n{body}\n</body>\n</html>\n"
    )


def _html(block: Block) -> str:
    if isinstance(block, Heading):
        return f"<h2>{html.escape(block.text)}</h2>"
    if isinstance(block, Table):
        return f"<div>{block.to_html()}</div>"
    if isinstance(block, Image):
        source = "data:image/png;base64," + base64.b64encode(block.png).decode()
        return f'<img alt="{html.escape(block.description)}" src="{source}">'
    return f"<p>{html.escape(block)}</p>"


def markdown(blocks: Sequence[Block], level: int = 2) -> str:
    """Headings are of the given level, and images are expected in the folder img."""

    def render(block: Block) -> str:
        if isinstance(block, Heading):
            return f"{'#' * level} {markdown_text(block.text)}"
        if isinstance(block, Table):
            return block.to_markdown()
        if isinstance(block, Image):
            return f"![{markdown_text(block.description)}](img/{block.name})"
        return markdown_text(block)

    return "\n\n".join(map(render, blocks)) + "\n"
