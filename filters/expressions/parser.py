"""From the text of an expression to instructions. Python's `ast` reads the text, and nothing ever executes it."""

from __future__ import annotations

import ast
import functools
import itertools
import math
import warnings
import weakref
from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, NoReturn

import numpy as np

from navfilter.filters.errors import FilterError, choices, quote
from navfilter.filters.expressions import machine as m

MAX_CHARACTERS = 2000
MAX_DEPTH = 100
MAX_INSTRUCTIONS = 750  # of one expression, whose values must fit a `local()`
MAX_TOTAL = 50_000  # of the dynamics, or of the sensors

_UNARY = "sqrt exp expm1 log log1p sin cos tan asin acos atan sinh cosh tanh asinh acosh atanh erf erfc abs floor ceil"
_ONE = {name: getattr(m, name.upper()) for name in _UNARY.split()} | {"fabs": m.ABS}
_TWO = {"atan2": m.ATAN2, "pow": m.POWER, "fmod": m.FMOD, "copysign": m.COPYSIGN}
_MANY = {"min": m.MIN, "max": m.MAX, "hypot": m.HYPOT}
_SCALED = {"degrees": 180 / math.pi, "radians": math.pi / 180}
_BASES = {"log2": 2.0, "log10": 10.0}
FUNCTIONS = sorted([*_ONE, *_TWO, *_MANY, *_SCALED, *_BASES, "trunc"])
_OPERATORS = {
    ast.Add: m.ADD,
    ast.Sub: m.SUBTRACT,
    ast.Mult: m.MULTIPLY,
    ast.Div: m.DIVIDE,
    ast.FloorDiv: m.DIVIDE,
    ast.Mod: m.MODULO,
    ast.Pow: m.POWER,
}
_COMPARISONS = {ast.Lt: m.LESS, ast.LtE: m.LESS_EQUAL, ast.Eq: m.EQUAL, ast.NotEq: m.UNEQUAL}
_REVERSED = {ast.Gt: m.LESS, ast.GtE: m.LESS_EQUAL}

Instruction = tuple[float, int, int, int, int]
Names = Mapping[str, Instruction]


def names_of(
    states: Iterable[str], constants: Mapping[str, float], inputs: Iterable[str] | None = None
) -> Names:
    """What an expression may refer to. Only one that has `inputs` has `dt`. A state named `e` hides the constant."""
    numbers = {"pi": math.pi, "e": math.e, "tau": math.tau, **constants}
    names = {name: (value, m.NUMBER, 0, 0, 0) for name, value in numbers.items()}
    if inputs is not None:
        names |= {"dt": (0.0, m.STEP, 0, 0, 0)}
        names |= {name: (0.0, m.INPUT, i, 0, 0) for i, name in enumerate(inputs)}
    return names | {name: (0.0, m.STATE, i, 0, 0) for i, name in enumerate(states)}


class Expression(NamedTuple):
    """A number or a text, and its place in the model. A `variance` must not be negative."""

    text: str | float
    path: str
    variance: bool = False


class _Parser:
    """`spans` has, for each instruction, the bytes of the text that it comes from."""

    def __init__(self, expression: Expression, names: Names) -> None:
        self.path, self.names = expression.path, names
        self.instructions: list[Instruction] = []
        self.spans: list[tuple[int, int]] = []
        given = expression.text
        if len(text := given if isinstance(given, str) else repr(given)) > MAX_CHARACTERS:
            message = f"the expression has {len(text)} characters, and the limit is {MAX_CHARACTERS}"
            raise FilterError("too_large", message, self.path)
        self.margin = len(text) - len(text.lstrip())
        self.text = "".join(" " if each.isspace() else each for each in text.strip())
        self.node = self._tree()
        result = self._visit(self.node, 1)
        if expression.variance:
            self._emit(m.VARIANCE, result)

    def _tree(self) -> ast.expr:
        try:
            for column, each in enumerate(self.text, 1):
                if each == "#" or not each.isprintable():
                    raise SyntaxError(f"{each!r} has no meaning here", ("", 1, column, ""))
            with warnings.catch_warnings(action="ignore"):
                return ast.parse(self.text, mode="eval").body
        except SyntaxError as error:
            column = self.margin + (error.offset or len(self.text) + 1)
            message = f"{error.msg[:100]}, at column {column} of {quote(self.text)}"
            raise FilterError("bad_expression", message, self.path) from None
        except (RecursionError, MemoryError):
            raise self._too_deep() from None

    def _too_deep(self) -> FilterError:
        return FilterError("too_large", f"the expression is nested more than {MAX_DEPTH} deep", self.path)

    def place(self, start: int, end: int) -> str:
        """A part of the text and its column, for a message."""
        data = self.text.encode()
        return f"{quote(data[start:end].decode())} at column {self.margin + len(data[:start].decode()) + 1}"

    def _refuse(self, problem: str, node: ast.expr | None = None) -> NoReturn:
        node = node or self.node
        message = f"{self.place(node.col_offset, node.end_col_offset or 0)} {problem}"
        raise FilterError("bad_expression", message, self.path)

    def _emit(self, code: int, a: int = 0, b: int = 0, c: int = 0, number: float = 0.0) -> int:
        if len(self.instructions) == MAX_INSTRUCTIONS:
            message = f"the expression has more than {MAX_INSTRUCTIONS} numbers, names and operations"
            raise FilterError("too_large", message, self.path)
        self.instructions.append((number, code, a, b, c))
        self.spans.append((self.node.col_offset, self.node.end_col_offset or 0))
        return len(self.instructions) - 1

    def _number(self, value: float) -> int:
        return self._emit(m.NUMBER, number=value)

    def _visit(self, node: ast.expr, depth: int) -> int:
        if depth > MAX_DEPTH:
            raise self._too_deep()
        outer, self.node = self.node, node
        result, self.node = self._translate(node, depth + 1), outer
        return result

    def _translate(self, node: ast.expr, depth: int) -> int:
        visit = functools.partial(self._visit, depth=depth)
        match node:
            case ast.Constant(value=int() | float() as value):
                return self._number(value) if value <= 1e308 else self._refuse("is too large a number")
            case ast.Name() | ast.Attribute():
                if (name := _dotted(node)) not in self.names:
                    self._refuse(f"is an unknown name; {choices(name, list(self.names)[::-1])}")
                number, code, index, *_ = self.names[name]
                return self._emit(code, index, number=number)
            case ast.UnaryOp(op=ast.UAdd()):
                return visit(node.operand)
            case ast.UnaryOp(op=ast.USub()):
                return self._emit(m.NEGATE, visit(node.operand))
            case ast.UnaryOp(op=ast.Not()):
                return self._emit(m.EQUAL, visit(node.operand), self._number(0))
            case ast.BinOp(op=ast.BitXor()):
                self._refuse("has ^; a power is written **")
            case ast.BinOp(op=ast.Pow(), right=ast.Constant(value=2)):
                return self._emit(m.MULTIPLY, base := visit(node.left), base)
            case ast.BinOp() if type(node.op) in _OPERATORS:
                result = self._emit(_OPERATORS[type(node.op)], visit(node.left), visit(node.right))
                return self._emit(m.FLOOR, result) if isinstance(node.op, ast.FloorDiv) else result
            case ast.BoolOp():
                join = self._both if isinstance(node.op, ast.And) else self._either
                return functools.reduce(join, map(visit, node.values))
            case ast.Compare() if all(type(op) in _COMPARISONS | _REVERSED for op in node.ops):
                pairs = itertools.pairwise([visit(each) for each in (node.left, *node.comparators)])
                return functools.reduce(self._both, map(self._compare, node.ops, pairs))
            case ast.IfExp():
                return self._emit(m.CHOOSE, visit(node.test), visit(node.body), visit(node.orelse))
            case ast.Call(keywords=[]):
                if (name := _dotted(node.func)) not in FUNCTIONS:
                    self._refuse(f"is an unknown function; {choices(name, FUNCTIONS)}", node.func)
                return self._call(name, [visit(each) for each in node.args])
        return self._refuse(
            "is not allowed: an expression has numbers, names, arithmetic, comparisons and functions"
        )

    def _both(self, a: int, b: int) -> int:
        return self._emit(m.CHOOSE, a, b, a)

    def _either(self, a: int, b: int) -> int:
        return self._emit(m.CHOOSE, a, a, b)

    def _compare(self, op: ast.cmpop, pair: tuple[int, int]) -> int:
        if type(op) in _REVERSED:
            return self._emit(_REVERSED[type(op)], pair[1], pair[0])
        return self._emit(_COMPARISONS[type(op)], *pair)

    def _call(self, name: str, arguments: list[int]) -> int:
        if name in _BASES and len(arguments) == 1:
            name, arguments = "log", [arguments[0], self._number(_BASES[name])]
        if name == "log" and len(arguments) == 2:
            return self._emit(m.DIVIDE, *(self._emit(m.LOG, each) for each in arguments))
        wanted = 2 if name in _TWO or name in _MANY else 1
        if len(arguments) < wanted or (len(arguments) > wanted and name not in _MANY):
            more = " or more" if name in _MANY else ""
            self._refuse(f"has {len(arguments)} arguments, and {name} takes {wanted}{more}")
        if name in _SCALED:
            return self._emit(m.MULTIPLY, arguments[0], self._number(_SCALED[name]))
        if name == "trunc":
            return self._emit(m.COPYSIGN, self._emit(m.FLOOR, self._emit(m.ABS, arguments[0])), arguments[0])
        if name in _ONE:
            return self._emit(_ONE[name], arguments[0])
        return functools.reduce(functools.partial(self._emit, (_TWO | _MANY)[name]), arguments)


def _dotted(node: ast.expr) -> str:
    """A name such as `range.offset`, or "" if the node is none."""
    parts = []
    while isinstance(node, ast.Attribute):
        parts.append(node.attr)
        node = node.value
    return ".".join([node.id, *parts[::-1]]) if isinstance(node, ast.Name) else ""


class Listing:
    """Some expressions, parsed. A mistake raises FilterError with its place. `code` is for the machine."""

    def __init__(self, expressions: Sequence[Expression], names: Names) -> None:
        self._parsed: list[_Parser] = []
        starts = [0]
        for each in expressions:
            self._parsed.append(_Parser(each, names))
            starts.append(starts[-1] + len(self._parsed[-1].instructions))
            if starts[-1] > MAX_TOTAL:
                message = f"the expressions have more than {MAX_TOTAL} numbers, names and operations in all"
                raise FilterError("too_large", message, each.path)
        instructions = np.array([row for each in self._parsed for row in each.instructions], m.INSTRUCTION)
        self.code = m.Code(instructions=instructions, starts=np.array(starts, np.int64), identity=id(self))
        self.code.__dict__["listing"] = LISTINGS[id(self)] = self  # the code keeps its listing alive

    def states(self, which: int) -> set[int]:
        """The states that one expression reads."""
        return {a for _, code, a, *_ in self._parsed[which].instructions if code == m.STATE}

    def fault(self, instruction: int, operand: float) -> tuple[str, str]:
        """The message and the path for what `machine.blame` recorded. A negative instruction blames the whole Q."""
        if instruction < 0:
            path = self._parsed[-1].path.rsplit(".", 2)[0]
            return "at this epoch Q is not symmetric and positive semi-definite", path
        which = int(np.searchsorted(self.code.starts, instruction, side="right")) - 1
        parsed, own = self._parsed[which], instruction - int(self.code.starts[which])
        place, code = parsed.place(*parsed.spans[own]), parsed.instructions[own][1]
        if code == m.VARIANCE:
            return f"the variance {place} is negative at this epoch: {operand:g}", parsed.path
        if math.isinf(operand):
            return f"{place} has no finite derivative at this epoch's state", parsed.path
        return f"{place} is outside its domain at this epoch, where it is given {operand:g}", parsed.path


LISTINGS: weakref.WeakValueDictionary[int, Listing] = weakref.WeakValueDictionary()
