"""A LaTeX article whose booktabs tables can be pasted into a paper."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence

from abcjax.report import fonts
from abcjax.report.document import (
    Bold,
    Document,
    Figure,
    Heading,
    Paragraph,
    Table,
    one_line,
    stacked,
    text_width,
    wrapped,
)

_PREAMBLE = r"""\documentclass{article}
\usepackage[a4paper,margin=2cm]{geometry}
\usepackage{booktabs,float,graphicx,iftex}
% \unichar shows a character under XeLaTeX or LuaLaTeX, and its code under pdfLaTeX.
\ifPDFTeX
  \usepackage[T1]{fontenc}
  \usepackage{lmodern}
  \DeclareRobustCommand{\unichar}[2]{[U+#2]}
\else
  \usepackage{fontspec}
  \newcommand{\tryfont}[2]{\iffontchar\font"#2 \else\IfFontExistsTF{#1}{\fontspec{#1}}{}\fi}
  \DeclareRobustCommand{\unichar}[2]{{FONTS\iffontchar\font"#2 #1\else[U+#2]\fi}}
\fi
\setlength{\parindent}{0pt}
\setlength{\parskip}{1ex}
\setlength{\belowcaptionskip}{1ex}
\raggedbottom\sloppy
\begin{document}"""
_UNUSUAL = re.compile(r"\\unichar\{(.)\}")
_NEEDS_XELATEX = "% !TeX program = xelatex\n"
# For a document that is compiled on another machine: TeX Live's, Linux's, Windows's and macOS's.
_USUAL_FONTS = ("FandolSong-Regular.otf", "Noto Sans CJK SC", "SimSun", "Songti SC")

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
    "§": r"\S{}",
    "²": r"$^2$",
    "α": r"$\alpha$",
    "γ": r"$\gamma$",
    "ε": r"$\varepsilon$",
    "χ": r"$\chi$",
}
_LINES_PER_TABLE = 50
_CHARACTERS_PER_LINE = 135


def render(document: Document, images: Sequence[str]) -> str:
    """``images`` holds the path of each figure's file; without them, figures are left out."""
    paths = iter(images)
    parts = [rf"{{\LARGE {_escape(document.title)}\par}}"]
    for block in document.blocks:
        match block:
            case Heading(text):
                parts.append(rf"\section*{{{_escape(text)}}}")
            case Paragraph(text):
                parts.append(_escape(text))
            case Table():
                parts += _tables(block)
            case Figure(_, caption) if images:
                size = r"width=0.95\linewidth,height=0.85\textheight,keepaspectratio"
                lines = [
                    r"\begin{figure}[H]\centering",
                    rf"\includegraphics[{size}]{{{next(paths)}}}",
                    rf"\caption{{{_escape(caption)}}}",
                    r"\end{figure}",
                ]
                parts.append("\n".join(lines))
    body = "\n\n".join([*parts, r"\end{document}"]) + "\n"
    return f"{_preamble(frozenset(re.findall(_UNUSUAL, body)))}\n\n{body}"


def needs_xelatex(text: str) -> bool:
    return text.startswith(_NEEDS_XELATEX)


def _preamble(unusual: frozenset[str]) -> str:
    """Write the preamble, with fonts for characters beyond Latin-1; warn if there are none."""
    installed, absent = fonts.covering(unusual)
    fonts.warn_of(absent & fonts.lacking("".join(absent)))
    names = [font.family for font in installed if re.fullmatch(r"[\w .-]+", font.family)]
    names += _USUAL_FONTS if unusual else ()
    tries = "".join(f"%\n    \\tryfont{{{name}}}{{#2}}" for name in dict.fromkeys(names))
    return _NEEDS_XELATEX * bool(unusual) + _PREAMBLE.replace("FONTS", tries)


def _escape(text: str) -> str:
    def escape(character: str) -> str:
        typesettable = character < "\x7f" or "À" <= character <= "ÿ"
        fallback = (
            character if typesettable else rf"\unichar{{{character}}}{{{ord(character):04X}}}"
        )
        return _ESCAPES.get(character, fallback)

    escaped = "".join(map(escape, one_line(text)))
    for character in "-,'":
        while character * 2 in escaped:
            escaped = escaped.replace(character * 2, f"{character}{{}}{character}")
    return escaped


def _tables(table: Table) -> Iterator[str]:
    """The table in pieces that fit a page. A wide one has its figures one below the other."""
    wide = table.width() > _CHARACTERS_PER_LINE and not table.prose
    header = [wrapped(entry, 12) if wide else [entry] for entry in table.header]
    body, footer = (
        [_lines(table, row, wide) for row in rows] for rows in (table.rows, table.footer)
    )
    keys, columns = list(range(table.key_columns)), range(table.key_columns, len(header))
    widths = [
        max(text_width(line) for row in [header, *body] for line in row[i]) + 2
        for i in range(len(header))
    ]
    room = max(_CHARACTERS_PER_LINE - sum(widths[i] for i in keys), 40)
    pieces = 1 if table.prose else math.ceil(sum(widths[i] for i in columns) / room)
    step = math.ceil(len(columns) / pieces)
    height = max(len(lines) for row in body for lines in row)
    pages = math.ceil(
        sum(max(map(len, row)) + 0.2 * (height > 1) for row in body) / _LINES_PER_TABLE
    )
    length = math.ceil(len(body) / pages)
    gap = "\n\\addlinespace[2pt]\n" if height > 1 else "\n"
    for left, top in itertools.product(range(0, len(columns), step), range(0, len(body), length)):
        shown, continued = [*keys, *columns[left : left + step]], bool(left or top)
        parts = [[header], body[top : top + length], footer if top + length >= len(body) else []]
        blocks = [gap.join(_row(row, shown) for row in rows) for rows in parts if rows]
        yield "\n".join(
            [
                r"\begin{table}[H]\centering"
                + (r"\footnotesize\setlength{\tabcolsep}{4pt}" if wide else r"\small"),
                r"\addtocounter{table}{-1}" * continued
                + rf"\caption{{{_escape(table.caption)}{' (continued)' * continued}}}",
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


def _lines(table: Table, row: Sequence[str], wide: bool) -> list[list[str]]:
    """The lines of each entry."""
    if table.prose:
        return [wrapped(row[0], 24), *([entry] for entry in row[1:-1]), wrapped(row[-1], 62)]
    return [
        stacked(entry) if wide and i >= table.key_columns else [entry]
        for i, entry in enumerate(row)
    ]


def _row(row: Sequence[Sequence[str]], shown: Sequence[int]) -> str:
    def entry(text: str) -> str:
        # Between two means, a mark on the line would read as a sum.
        marked = re.fullmatch(r"(\S*\d) ([+=−])", text)
        code = (
            _escape(marked[1]) + f"$^{{{marked[2].replace('−', '-')}}}$"
            if marked
            else _escape(text)
        )
        return rf"\textbf{{{code}}}" if isinstance(text, Bold) else code

    lines = itertools.zip_longest(*(row[index] for index in shown), fillvalue="")
    return "\n".join(" & ".join(map(entry, line)) + r" \\" for line in lines)
