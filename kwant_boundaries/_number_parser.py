"""Read numbers as people type them on a command line, or paste them from a paper.

A text such as ``−2π/3`` is first rewritten as a Python expression. Its syntax tree is
then evaluated by hand, so that nothing but arithmetic can run. What could be read in
two ways is refused.
"""

from __future__ import annotations

import ast
import cmath
import operator
import re
from collections.abc import Callable

_TYPOGRAPHIC_SIGNS = str.maketrans(
    dict.fromkeys("\N{MINUS SIGN}\N{EN DASH}\N{HYPHEN}\N{NON-BREAKING HYPHEN}", "-")
    | dict.fromkeys("×·⋅", "*")
    | {"π": "pi", "√": "sqrt", "^": "**"}
)
# A number without a sign, such as 1, .5 or 1e-3.
_LITERAL = r"(?:\d[\d_]*\.?\d*|\.\d+)(?:e[+-]?\d+)?"
_OPERATORS: dict[type, Callable[..., complex]] = {
    ast.UAdd: operator.pos,
    ast.USub: operator.neg,
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}


def is_negative(text: str) -> bool:
    """Tell whether a word starts like a negative number, rather than an option."""
    return bool(re.match(r"-([\d.,(]|pi|sqrt|inf|nan|[ij]$)", _plain(text)))


def read_number(text: str) -> complex:
    """Read a finite number, such as ``-1,3``, ``2pi/3`` or ``sqrt(3)/2``.

    The result is an int if it is written as one, and else a float if it is real.
    """
    plain, text = _plain(text), text.strip()
    if re.fullmatch(r"[+-]?\d{1,300}", plain):
        return int(plain)
    # 1,000 is one in much of Europe, and a thousand elsewhere.
    if re.search(r"(?<![\d.,])[1-9]\d{0,2},\d{3}(?!\d)", plain):
        raise ValueError(
            f"the comma in {text!r} may mark decimals or thousands. Write "
            f"{text.replace(',', '.')} or {text.replace(',', '')}"
        )
    plain = re.sub(r",(?=\d)", ".", plain)
    # 1/2pi may mean (1/2) pi or 1/(2 pi).
    if re.search(rf"(/|\*\*)-?{_LITERAL}(?![\d.e])[a-z(]", plain):
        raise ValueError(f"{text!r} can be read in two ways. Use brackets, and *")
    try:
        # Floats overflow at once, where a tower of integer powers would never end.
        plain = re.sub(_LITERAL, lambda match: repr(float(match[0])), plain)
        # Add the brackets and the signs of multiplication that print leaves out.
        plain = re.sub(rf"sqrt({_LITERAL})", r"sqrt(\1)", plain)
        plain = re.sub(r"(?<=[\d)])(?=pi|sqrt|[ij(])", "*", plain)
        value = complex(_evaluate(ast.parse(plain, mode="eval").body))
    except (SyntaxError, ValueError, ArithmeticError, RecursionError):
        value = cmath.nan
    if not cmath.isfinite(value):
        raise ValueError(
            f"{text!r} is not a finite number, such as 0.3, 1e-3 or -2pi/3"
        )
    return value if value.imag else value.real


def split_numbers(text: str) -> list[str]:
    """Split a word such as ``(0.3,0.9)`` into its numbers. In ``0,3`` there is one."""
    text = text.strip().strip(",;[]")
    # The shell may have split a tuple at its spaces, into words such as "(0.3," and
    # "0.9)". Drop its brackets, but keep those that belong to a formula.
    is_opened, is_closed = text.startswith("("), text.endswith(")")
    unmatched = text.count("(") - text.count(")")
    is_tuple = bool(is_opened and is_closed and re.search("[,;]", text))
    if is_tuple or (is_opened and unmatched > 0):
        text = text[1:]
    if is_tuple or (is_closed and unmatched < 0):
        text = text[:-1]
    # A single comma after a whole number is a decimal comma, unless there is a point.
    is_decimal = text.count(",") == 1 and re.search(r",\d", text) and "." not in text
    if is_decimal and not is_tuple and not re.search(r"[^-+\d].*,", _plain(text)):
        return re.split("[; ]+", text)
    separators = "[; ]+" if ";" in text else "[, ]+"
    return [word for word in re.split(separators, text) if word]


def _plain(text: str) -> str:
    """Replace typographic signs by those of Python."""
    return text.strip().lower().translate(_TYPOGRAPHIC_SIGNS).replace("np.", "")


def _evaluate(node: ast.expr) -> complex:
    """Evaluate numbers, pi, i, sqrt and the five operations, and refuse all else."""
    match node:
        case ast.Constant(value=float(value)):
            return value
        case ast.Name(id="pi"):
            return cmath.pi
        case ast.Name(id="i" | "j"):
            return 1j
        case ast.Call(func=ast.Name(id="sqrt"), args=[argument], keywords=[]):
            # Adding 0 turns an imaginary part of -0 into 0, so that sqrt(-4) is 2i.
            return cmath.sqrt(_evaluate(argument) + 0)
        case ast.UnaryOp(op, operand) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_evaluate(operand))
        case ast.BinOp(left, op, right) if type(op) in _OPERATORS:
            return _OPERATORS[type(op)](_evaluate(left), _evaluate(right))
    raise ValueError("This is not arithmetic.")
