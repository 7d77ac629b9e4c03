"""The papers' experiments as ready studies, reported beside the published figures."""

from abcjax.reproduce.reproduction import Reproduction

__all__ = ["Reproduction"]
