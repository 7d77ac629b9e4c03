"""GitHub-flavoured Markdown."""

import re
from collections.abc import Sequence

from abcjax.report.document import Bold, Document, Figure, Heading, Paragraph, Table, one_line


def render(document: Document, images: Sequence[str]) -> str:
    """``images`` holds the path of each figure's file; without them, figures are left out."""
    paths = iter(images)
    parts = [f"# {_escape(document.title)}"]
    for block in document.blocks:
        match block:
            case Heading(text):
                parts.append(f"## {_escape(text)}")
            case Paragraph(text):
                parts.append(_paragraph(text))
            case Table():
                parts += [_paragraph(block.caption), _table(block), *map(_paragraph, block.notes)]
            case Figure(name, caption) if images:
                parts += [f"![{name}]({next(paths)})", _paragraph(caption)]
    return "\n\n".join(parts) + "\n"


def _escape(text: str) -> str:
    return re.sub(r"[\\`*_\[\]<>|&~$#]", r"\\\g<0>", one_line(text).strip())


def _paragraph(text: str) -> str:
    """Escaped, and never taken for a list item."""
    return re.sub(r"^(\d*)([-+.)])(?=\s|$)", r"\1\\\2", _escape(text))


def _table(table: Table) -> str:
    def line(row: Sequence[str]) -> str:
        entries = (f"**{_escape(e)}**" if isinstance(e, Bold) else _escape(e) for e in row)
        return f"| {' | '.join(entries)} |"

    rule = "|" + "---|" * len(table.header)
    return "\n".join([line(table.header), rule, *map(line, [*table.rows, *table.footer])])
