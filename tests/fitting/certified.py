"""NIST's certified regressions: their data, models and answers."""

import re
from pathlib import Path
from typing import NamedTuple

import numpy as np

FOLDER = Path(__file__).with_name("nist")


def models(xp):
    exp, pi = xp.exp, np.pi

    def saturation(x, b):
        return b[0] * (1 - exp(-b[1] * x))

    def chwirut(x, b):
        return exp(-b[0] * x) / (b[1] + b[2] * x)

    def wave(x, period, cosine, sine):
        return cosine * xp.cos(2 * pi * x / period) + sine * xp.sin(2 * pi * x / period)

    def gauss(x, b):
        peaks = sum(b[n] * exp(-(((x - b[n + 1]) / b[n + 2]) ** 2)) for n in (2, 5))
        return b[0] * exp(-b[1] * x) + peaks

    def rational(x, b):
        terms = len(b) // 2 + 1
        below = 1 + sum(b[terms + n] * x ** (n + 1) for n in range(terms - 1))
        return sum(b[n] * x**n for n in range(terms)) / below

    def lanczos(x, b):
        return sum(b[n] * exp(-b[n + 1] * x) for n in (0, 2, 4))

    return {
        "Bennett5": lambda x, b: b[0] * (b[1] + x) ** (-1 / b[2]),
        "BoxBOD": saturation,
        "Chwirut1": chwirut,
        "Chwirut2": chwirut,
        "DanWood": lambda x, b: b[0] * x ** b[1],
        "ENSO": lambda x, b: b[0] + wave(x, 12, *b[1:3]) + wave(x, *b[3:6]) + wave(x, *b[6:9]),
        "Eckerle4": lambda x, b: b[0] / b[1] * exp(-0.5 * ((x - b[2]) / b[1]) ** 2),
        **{f"Gauss{n}": gauss for n in (1, 2, 3)},
        "Hahn1": rational,
        "Kirby2": rational,
        **{f"Lanczos{n}": lanczos for n in (1, 2, 3)},
        "MGH09": lambda x, b: b[0] * (x**2 + x * b[1]) / (x**2 + x * b[2] + b[3]),
        "MGH10": lambda x, b: b[0] * exp(b[1] / (x + b[2])),
        "MGH17": lambda x, b: b[0] + b[1] * exp(-x * b[3]) + b[2] * exp(-x * b[4]),
        "Misra1a": saturation,
        "Misra1b": lambda x, b: b[0] * (1 - (1 + b[1] * x / 2) ** -2),
        "Misra1c": lambda x, b: b[0] * (1 - (1 + 2 * b[1] * x) ** -0.5),
        "Misra1d": lambda x, b: b[0] * b[1] * x / (1 + b[1] * x),
        "Nelson": lambda x, b: b[0] - b[1] * x[0] * exp(-b[2] * x[1]),
        "Rat42": lambda x, b: b[0] / (1 + exp(b[1] - b[2] * x)),
        "Rat43": lambda x, b: b[0] / (1 + exp(b[1] - b[2] * x)) ** (1 / b[3]),
        "Roszman1": lambda x, b: b[0] - b[1] * x - xp.arctan(b[2] / (x - b[3])) / pi,
        "Thurber": rational,
    }


class Certified(NamedTuple):
    x: np.ndarray
    y: np.ndarray
    answer: np.ndarray
    stderr: np.ndarray
    squares: float

    def boxes(self, count, seed=0):
        """Lopsided bounds: the answer divided, and multiplied, by factors from 3 to 30."""
        factors = np.random.default_rng(seed).uniform(3, 30, (count, len(self.answer), 2))
        return np.sort(self.answer[:, None] * factors ** [-1, 1])

    def is_reached(self, squares):
        """To six digits. Lanczos1's sum is itself at the rounding error of its data."""
        return squares <= self.squares * (1 + 1e-6) + 1e-28 * (self.y**2).sum()

    def errors_agree(self, x, stderr):
        """To three digits. Terms may swap, so parameters are paired by their values."""
        ours = np.take_along_axis(stderr, np.argsort(abs(x)), -1)
        return np.isclose(ours, self.stderr[np.argsort(abs(self.answer))], 1e-3, 0).all(-1)


def read(name):
    text = (FOLDER / f"{name}.dat").read_text("ascii")
    answer, stderr = np.array(re.findall(r"^ *b\d+ = +\S+ +\S+ +(\S+) +(\S+)", text, re.M), float).T
    y, *x = np.loadtxt(text.splitlines()[60:], unpack=True)
    squares = float(re.search(r"Residual Sum of Squares: +(\S+)", text)[1])
    return Certified(np.squeeze(x), np.log(y) if name == "Nelson" else y, answer, stderr, squares)
