"""Numbers as spreadsheets and MATLAB write them, with either decimal sign."""

import re
from collections.abc import Iterable

_SPELLINGS = str.maketrans({"−": "-", "–": "-", "∞": "inf", "\xa0": " ", "\u202f": " ", "’": "'"})
_NOT_FINITE = re.compile(r"[+-]?(inf|infinity|nan)")
_PATTERNS = {
    sign: re.compile(
        rf"[+-]?(?=[{sign}]?\d)(\d*|[1-9]\d{{0,2}}([{group} ']\d{{3}})+(?!.*[ed]))"
        rf"([{sign}]\d*)?([ed][+-]?\d+)?"
    )
    for sign, group in ((".", ","), (",", "."))
}


def parse(text: str, decimal: str) -> float | None:
    """``text`` as a number with that decimal sign, or None if it is not one."""
    text = text.translate(_SPELLINGS).strip().lower().removeprefix("'")
    if _NOT_FINITE.fullmatch(text):
        return float(text)
    if not _PATTERNS[decimal].fullmatch(text):
        return None
    digits = re.sub(rf"[^\ded+\-{decimal}]", "", text)
    return float(digits.replace(",", ".").replace("d", "e"))


def decimal_sign(fields: Iterable[tuple[int, str]], source: str, usual: str | None) -> str:
    """The decimal sign of a file, judged from its ``(line, text)`` fields.

    Where every field reads both ways, as 1.234 does, ``usual`` decides if it is the sign in use.
    """
    proofs: dict[str, tuple[int, str]] = {}
    doubts = []
    for line, text in fields:
        if "." in text or "," in text:
            signs = [sign for sign in ".," if parse(text, sign) is not None]
            if len(signs) == 1:
                proofs.setdefault(signs[0], (line, text))
            elif signs:
                doubts.append((line, text))
    if len(proofs) == 2:
        places = " and ".join(f"{text} on line {line}" for line, text in proofs.values())
        raise ValueError(f"{source} mixes decimal points and decimal commas: {places}")
    if proofs:
        return next(iter(proofs))
    for line, text in doubts:
        if usual is None or usual not in text:
            raise ValueError(
                f"{source}, line {line}: {text} may hold a decimal sign or a thousands "
                "separator; state the decimal sign, '.' or ','"
            )
    return usual or "."
