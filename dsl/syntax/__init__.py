"""From text to a syntax tree."""

from . import tree
from .parser import parse, parse_part
from .show import show
from .tokens import RESERVED, UNIT_WORDS, UNITS, Token, normalise, tokenise

__all__ = ["RESERVED", "UNITS", "UNIT_WORDS", "Token", "normalise", "parse", "parse_part", "show", "tokenise", "tree"]
