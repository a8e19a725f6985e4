"""Formulas in the parameters' names. They are walked, never run: a saved file may hold one."""

import ast
import functools
import itertools
import keyword
import operator
import re
import unicodedata
from collections.abc import Callable
from typing import Any

from jaxtyping import Float, Shaped

from binarycal._errors import InputError
from binarycal._text import listed, quoted

FUNCTIONS = ("log", "log10", "exp", "sqrt")
_WORD = re.compile(r"""'[^']*'|"[^"]*"|\w+""")  # or a name in quotes
_ARITHMETIC: dict[type, Callable[..., Any]] = {
    ast.Add: operator.add,
    ast.Sub: operator.sub,
    ast.Mult: operator.mul,
    ast.Div: operator.truediv,
    ast.Pow: operator.pow,
}
_LOGIC: dict[type, Callable[..., Any]] = {
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.NotEq: operator.ne,
    ast.And: operator.and_,
    ast.Or: operator.or_,
}


def evaluated(
    text: str, names: list[str], theta: Float[Any, "names *points"], *, is_constraint: bool
) -> Shaped[Any, "*points"]:
    """In the array library of `theta`. Only a constraint may compare, and it takes one point."""
    xp = theta.__array_namespace__()
    operations = _ARITHMETIC | _LOGIC if is_constraint else _ARITHMETIC
    subject = "The constraint" if is_constraint else "The formula"
    logic = ", < <= > >= !=, `and` and `or`" if is_constraint else ""
    cure = (
        f"Write it with the parameters {listed(names)}, numbers, + - * / **, "
        f"{', '.join(FUNCTIONS)}{logic}. A name that is no plain word goes in quotes."
    )
    # Python's parser rewrites some letters of a word, such as the micro sign.
    places = {unicodedata.normalize("NFKC", name): at for at, name in enumerate(names)}
    places |= {name: at for at, name in enumerate(names)}
    # It also keeps some words for itself, such as lambda.
    reserved = {*keyword.kwlist} & {*names} - {"and", "or"}
    source = _WORD.sub(lambda word: repr(word[0]) if word[0] in reserved else word[0], text.strip())

    def value(node: ast.AST) -> Any:
        match node:
            case ast.Name(id=name) | ast.Constant(value=str(name)) if name in places:
                return theta[places[name]]
            case ast.Constant(value=int() | float() as number):
                return xp.asarray(float(number), theta.dtype)
            case ast.UnaryOp(op=ast.USub(), operand=operand):
                return -value(operand)
            case ast.Call(func=ast.Name(id=name), args=[inner], keywords=[]) if name in FUNCTIONS:
                return getattr(xp, name)(value(inner))
            case ast.BinOp(left=left, op=op, right=right) if type(op) in operations:
                return operations[type(op)](value(left), value(right))
            case ast.BoolOp(op=joint, values=parts) if type(joint) in operations:
                return functools.reduce(operations[type(joint)], map(value, parts))
            case ast.Compare(left=left, ops=ops, comparators=rest) if all(
                type(op) in operations for op in ops
            ):
                pairs = zip(ops, itertools.pairwise(map(value, [left, *rest])), strict=True)
                return xp.stack([operations[type(op)](*pair) for op, pair in pairs]).all()
            case ast.BinOp(op=ast.BitXor()):
                raise InputError(f"{subject} cannot use ^. Write ** for a power.")
        part = ast.get_source_segment(source, node)
        raise InputError(f"{subject} cannot use {quoted(part)}. {cure}")

    try:
        return value(ast.parse(source, mode="eval").body)
    except InputError:
        raise
    except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
        raise InputError(f"{subject} {quoted(text)} cannot be read. {cure}") from None
