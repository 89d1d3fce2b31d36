"""Pieces of HTML. All text is escaped on its way in."""

import html
from collections.abc import Iterable, Mapping, Sequence

from torchsfp.radiotherapy.report.terminal import printable


def table(headings: Mapping[str, str], rows: Iterable[tuple[str, Sequence[str]]]) -> str:
    """`headings` gives each column's CSS class; a row is its CSS class and its texts."""

    def row(tag: str, kind: str, texts: Iterable[str]) -> str:
        cells = (element(tag, *cell) for cell in zip(texts, headings.values(), strict=True))
        return f"<tr{_class(kind)}>{''.join(cells)}</tr>"

    body = "\n".join(row("td", kind, texts) for kind, texts in rows)
    head = f"<thead>{row('th', '', headings)}</thead>"
    return f'<div class="table"><table>{head}\n<tbody>{body}</tbody></table></div>'


def bullets(texts: Sequence[str], kind: str = "") -> str:
    items = "".join(element("li", text) for text in texts)
    return items and f"<ul{_class(kind)}>{items}</ul>"


def section(title: str, markup: str) -> str:
    return markup and f"<section>{element('h2', title)}\n{markup}</section>"


def element(tag: str, text: str, kind: str = "") -> str:
    return f"<{tag}{_class(kind)}>{escape(text)}</{tag}>"


def _class(kind: str) -> str:
    return kind and f' class="{kind}"'


def escape(text: str) -> str:
    return html.escape(printable(text))
