"""One renderer per format, and the choice between them."""

import os
from pathlib import Path

from abcjax.report import axes
from abcjax.report.document import Document, Figure
from abcjax.report.formats import csv, html, latex, markdown, terminal
from abcjax.text.files import safe_filename

SUFFIXES = {"terminal": ".txt", "markdown": ".md", "latex": ".tex", "csv": ".csv", "html": ".html"}


class Printable:
    """A document that can be shown or saved in any format."""

    def __init__(self, document: Document) -> None:
        self._document = document

    def render(self, format: str = "terminal", *, ansi: bool = False) -> str:
        """Return the text. Only HTML holds its plots within it; see ``save``.

        Args:
            format: ``"terminal"``, ``"markdown"``, ``"latex"``, ``"csv"`` or ``"html"``.
            ansi: Whether the terminal format shows the best in bold type, and not with a star.
        """
        return self._render(_checked(format), [], ansi)

    def save(self, path: str | os.PathLike[str], format: str | None = None) -> Path:
        """Write a file, and return its path.

        Args:
            path: The file. The plots of Markdown and LaTeX go into a folder beside it.
            format: As for ``render``; by default, that of the file's suffix.
        """
        file = Path(path)
        format = _checked(format or format_of(file))
        file.parent.mkdir(parents=True, exist_ok=True)
        images = []
        if kind := {"markdown": "svg", "latex": "pdf"}.get(format):
            folder = f"{safe_filename(file.stem)}-figures"
            figures = [block for block in self._document.blocks if isinstance(block, Figure)]
            for number, figure in enumerate(figures, 1):
                images.append(f"{folder}/{number:02}-{figure.name}.{kind}")
                (file.parent / folder).mkdir(exist_ok=True)
                (file.parent / images[-1]).write_bytes(axes.image(figure.draw(), kind))
        file.write_text(self._render(format, images, ansi=False), encoding="utf-8", newline="")
        return file

    def __str__(self) -> str:
        return self.render()

    def _repr_html_(self) -> str:
        return html.fragment(self._document)

    def _render(self, format: str, images: list[str], ansi: bool) -> str:
        match format:
            case "markdown":
                return markdown.render(self._document, images)
            case "latex":
                return latex.render(self._document, images)
            case "csv":
                return csv.render(self._document)
            case "html":
                return html.render(self._document)
        return terminal.render(self._document, ansi)


def format_of(path: Path) -> str:
    """The format that the suffix of ``path`` stands for."""
    for format, suffix in SUFFIXES.items():
        if path.suffix.lower() == suffix:
            return format
    choices = ", ".join(SUFFIXES.values())
    raise ValueError(f"cannot tell the format of {path}; name one, or end the name in {choices}")


def _checked(format: str) -> str:
    if format not in SUFFIXES:
        raise ValueError(f"unknown format {format!r}; choose from {', '.join(SUFFIXES)}")
    return format
