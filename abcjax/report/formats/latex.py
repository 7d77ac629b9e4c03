"""A LaTeX article whose booktabs tables can be pasted into a paper."""

import math
from collections.abc import Iterator, Sequence

from abcjax.report.document import Bold, Document, Figure, Heading, Paragraph, Table, one_line

_PREAMBLE = r"""\documentclass{article}
\usepackage[a4paper,margin=2cm]{geometry}
\usepackage{booktabs,float,graphicx,iftex}
% \unichar shows a character under XeLaTeX or LuaLaTeX, and its code under pdfLaTeX.
\ifPDFTeX
  \usepackage[T1]{fontenc}
  \usepackage{lmodern}
  \newcommand{\unichar}[1]{[U+#1]}
\else
  \usepackage{fontspec}
  \newcommand{\unichar}[1]{\iffontchar\font"#1 \symbol{"#1}\else[U+#1]\fi}
\fi
\setlength{\parindent}{0pt}
\setlength{\parskip}{1ex}
\setlength{\belowcaptionskip}{1ex}
\raggedbottom
\begin{document}"""

_ESCAPES = {
    **{character: "\\" + character for character in "&%$#_{}"},
    # Braces stop ligatures, and keep the start of a row from being read as an argument of \\.
    **{character: f"{{{character}}}" for character in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "`": r"\textasciigrave{}",
    "±": r"$\pm$",
    "−": r"$-$",
    "×": r"$\times$",
    "–": r"\textendash{}",
    "†": r"\dag{}",
    "²": r"$^2$",
    "α": r"$\alpha$",
    "γ": r"$\gamma$",
    "ε": r"$\varepsilon$",
    "χ": r"$\chi$",
}
_ROWS_PER_TABLE = 45
_CHARACTERS_PER_LINE = 150


def render(document: Document, images: Sequence[str]) -> str:
    """``images`` holds the path of each figure's file; without them, figures are left out."""
    paths = iter(images)
    parts = [_PREAMBLE, rf"{{\LARGE {_escape(document.title)}\par}}"]
    for block in document.blocks:
        match block:
            case Heading(text):
                parts.append(rf"\section*{{{_escape(text)}}}")
            case Paragraph(text):
                parts.append(_escape(text))
            case Table():
                parts += _tables(block)
            case Figure(_, caption) if images:
                size = r"width=0.9\linewidth,height=0.8\textheight,keepaspectratio"
                lines = [
                    r"\begin{figure}[H]\centering",
                    rf"\includegraphics[{size}]{{{next(paths)}}}",
                    rf"\caption{{{_escape(caption)}}}",
                    r"\end{figure}",
                ]
                parts.append("\n".join(lines))
    return "\n\n".join([*parts, r"\end{document}"]) + "\n"


def _escape(text: str) -> str:
    def escape(character: str) -> str:
        typesettable = character < "\x7f" or "À" <= character <= "ÿ"
        fallback = character if typesettable else rf"\unichar{{{ord(character):04X}}}"
        return _ESCAPES.get(character, fallback)

    escaped = "".join(map(escape, one_line(text)))
    for character in "-,'":
        while character * 2 in escaped:
            escaped = escaped.replace(character * 2, f"{character}{{}}{character}")
    return escaped


def _tables(table: Table) -> Iterator[str]:
    """The table in pieces that fit a page."""
    keys, columns = list(range(table.key_columns)), range(table.key_columns, len(table.header))
    width = sum(max(len(row[i]) for row in [table.header, *table.rows]) + 3 for i in columns)
    step = math.ceil(len(columns) / math.ceil(width / _CHARACTERS_PER_LINE))
    for left in range(0, len(columns), step):
        shown = [*keys, *columns[left : left + step]]
        for top in range(0, len(table.rows), _ROWS_PER_TABLE):
            last = top + _ROWS_PER_TABLE >= len(table.rows)
            body = table.rows[top : top + _ROWS_PER_TABLE]
            parts = [[table.header], body, table.footer if last else []]
            blocks = ["\n".join(_row(row, shown) for row in rows) for rows in parts if rows]
            yield "\n".join(
                [
                    r"\begin{table}[H]\centering\small",
                    rf"\caption{{{_escape(table.caption)}{' (continued)' * bool(left or top)}}}",
                    r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
                    rf"\begin{{tabular}}{{{'l' * len(shown)}}}",
                    r"\toprule",
                    "\n\\midrule\n".join(blocks),
                    r"\bottomrule",
                    r"\end{tabular}}",
                    r"\par\smallskip\raggedright\footnotesize",
                    *map(_escape, table.notes),
                    r"\end{table}",
                ]
            )


def _row(row: Sequence[str], shown: Sequence[int]) -> str:
    entries = [
        rf"\textbf{{{_escape(row[i])}}}" if isinstance(row[i], Bold) else _escape(row[i])
        for i in shown
    ]
    return " & ".join(entries) + r" \\"
