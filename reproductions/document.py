"""A document of headings, paragraphs, tables and images, as HTML or Markdown."""

from collections.abc import Sequence
from dataclasses import dataclass

from lcpg_model.report.page import element, html_page, image
from lcpg_model.report.table import Table, markdown_text


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Image:
    name: str  # of its file, where the format cannot embed it
    description: str
    png: bytes


Block = Heading | Table | Image | str


def html(title: str, blocks: Sequence[Block]) -> str:
    def render(block: Block) -> str:
        if isinstance(block, Heading):
            return element("h2", block.text)
        if isinstance(block, Table):
            return f"<div>{block.to_html()}</div>"
        if isinstance(block, Image):
            return image(block.description, block.png)
        return element("p", block)

    return html_page(title, map(render, blocks))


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
