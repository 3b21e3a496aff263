"""What a piece of the user's code does, and which names can affect its result."""

import dis
import functools
from dataclasses import dataclass, field
from types import CodeType
from typing import Any, NamedTuple

_VARIABLES = {"LOAD_GLOBAL", "LOAD_NAME", "LOAD_DEREF", "LOAD_CLASSDEREF"}
_VARIABLES |= {"LOAD_FROM_DICT_OR_GLOBALS", "LOAD_FROM_DICT_OR_DEREF"}
_VARIABLES |= {"LOAD_FAST", "LOAD_FAST_CHECK", "LOAD_FAST_AND_CLEAR"}
_JUMPS = frozenset(dis.hasjrel + dis.hasjabs)
# These depend on how a notebook is split into cells, or do nothing that matters.
_NOISE = {"PUSH_NULL", "NOP", "EXTENDED_ARG", "PRECALL", "RESUME", "NOT_TAKEN"}
_EXPRESSIONS = ("LOAD_", "BINARY_", "UNARY_", "BUILD_", "FORMAT_", "CONVERT_", "CALL")
_TESTS = ("COMPARE_OP", "IS_OP", "CONTAINS_OP", "TO_BOOL")
_COLLECTORS = {"append", "appendleft", "add", "extend", "update", "clear", "discard"}
_COLLECTORS |= {"remove"}
_QUERIES = {"len", "get", "abs", "any", "all", "exists", "is_set", "isclose"}
_QUERIES |= {"int", "float", "round", "count", "is_file", "isfile", "allclose"}
# Both swallow an exception with no "except" in the code.
_CATCHERS = {"suppress", "StopIteration"}
_EXITS = {"exit", "_exit", "kill", "abort", "raise_signal"}
_REFLECTION = {"getattr", "attrgetter", "vars", "__dict__", "asdict", "astuple"}
_REFLECTION |= {"locals", "eval", "exec"}


class Step(NamedTuple):
    """An instruction. The argument of a jump is the index of its target."""

    op: str
    arg: Any


@dataclass
class Usage:
    """How a piece of code uses each variable and each attribute, by name.

    A use is "write" if it only stores into the value, "collect" if it calls a method
    such as ``append``, "guard" if it only decides whether to raise or exit, and
    otherwise "read".
    """

    locals: dict[str, set[str]] = field(default_factory=dict)
    variables: dict[str, set[str]] = field(default_factory=dict)
    attributes: dict[str, set[str]] = field(default_factory=dict)
    catches: bool = False
    reflects: bool = False


@functools.lru_cache(maxsize=256)
def listing(code: CodeType) -> tuple[list[Step], list[tuple[int, ...]]]:
    """Return the instructions and exception handlers of `code`, without positions."""
    bytecode = dis.Bytecode(code)
    index: dict[int, int] = {}
    kept: list[dis.Instruction] = []
    for instruction in bytecode:
        index[instruction.offset] = len(kept)
        if instruction.opname.count("_FAST") == 2:  # Two instructions in one.
            ops = instruction.opname.replace("FAST_", "FAST ").split()
            for op, name in zip(ops, instruction.argval, strict=True):
                kept.append(instruction._replace(opname=op, argval=name))
        elif instruction.opname not in _NOISE:
            kept.append(instruction)

    steps = []
    for instruction in kept:
        op, arg = instruction.opname, instruction.argval
        if instruction.opcode in _JUMPS:
            arg = index[arg]
        elif instruction.opcode in dis.hasconst and instruction.arg is not None:
            arg = code.co_consts[instruction.arg]
        steps.append(Step("LOAD_ATTR" if op == "LOAD_METHOD" else op, arg))
    handlers: list[tuple[int, ...]] = [
        tuple(index.get(i, len(kept)) for i in (entry.start, entry.end, entry.target))
        for entry in bytecode.exception_entries  # type: ignore[attr-defined]
    ]
    return steps, handlers


@functools.lru_cache(maxsize=256)
def usage(code: CodeType) -> Usage:
    """Classify the uses of names in `code`, and in the functions defined inside it."""
    steps, _ = listing(code)
    found = Usage(
        catches=not _CATCHERS.isdisjoint(code.co_names),
        reflects=not _REFLECTION.isdisjoint(code.co_names),
    )
    for i, (op, arg) in enumerate(steps):
        if op in _VARIABLES:
            local = "FAST" in op or (arg in code.co_cellvars and "DEREF" in op)
            table = found.locals if local else found.variables
            table.setdefault(arg, set()).add(_use(steps, i))
        elif op == "LOAD_ATTR":
            found.attributes.setdefault(arg, set()).add(_use(steps, i))
        elif op == "PUSH_EXC_INFO" and steps[i + 1].op != "WITH_EXCEPT_START":
            found.catches = True
        elif isinstance(arg, CodeType):
            inner = usage(arg)
            for name, uses in inner.variables.items():
                local = name in code.co_cellvars and name in arg.co_freevars
                table = found.locals if local else found.variables
                table.setdefault(name, set()).update(uses)
            for name, uses in inner.attributes.items():
                found.attributes.setdefault(name, set()).update(uses)
            found.catches |= inner.catches
            found.reflects |= inner.reflects
    return found


def _use(steps: list[Step], i: int) -> str:
    """Classify what becomes of the value that step `i` loads."""
    match steps[i + 1 : i + 5]:
        case [("LOAD_ATTR", method), *_] if method in _COLLECTORS:
            return "collect"
        case [("STORE_ATTR", _), *_] | [("COPY", 1), ("LOAD_ATTR", _), *_]:
            return "write"  # x.a = ..., x.a += ...
        case [("LOAD_CONST" | "LOAD_FAST" | "LOAD_DEREF", _), *rest]:
            match rest:
                case [("STORE_SUBSCR", _), *_] | [("COPY", 2), ("COPY", 2), _]:
                    return "write"  # x[a] = ..., x[a] += ...
                case [("BINARY_SUBSCR", _), ("LOAD_ATTR", "append"), _]:
                    return "collect"  # x[a].append(...)
                case [("BINARY_OP", _), ("STORE_DEREF" | "STORE_GLOBAL", name), _]:
                    if name == steps[i].arg and steps[i].op in _VARIABLES:
                        return "write"  # x += 1
                case [("BINARY_OP", _), ("SWAP", 2), ("STORE_ATTR", _)]:
                    return "write"  # self.x += 1
    if _doomed(steps, i):
        return "guard"
    onward = _continuations(steps, i)
    return "guard" if onward is not None and len(onward) == 1 else "read"


def _continuations(steps: list[Step], i: int) -> set[int] | None:
    """Return where the code may carry on after the condition that step `i` is in.

    A branch that raises or exits is no continuation, so a condition with just one
    cannot change the result. Returns None if the step is in no plain condition.
    """
    start = end = i
    while start and steps[start - 1].op.startswith(_EXPRESSIONS + _TESTS):
        start -= 1
    while steps[end].op.startswith(_EXPRESSIONS + _TESTS):
        end += 1
    op, target = steps[end]
    calls = sum(step.op.startswith("CALL") for step in steps[start:end])
    if not op.startswith("POP_JUMP") or target <= end:
        return None
    if calls > sum(_names(step, _QUERIES) for step in steps[start:end]):
        return None

    found: set[int] = set()
    for branch in (end + 1, target):
        if not _doomed(steps, branch):
            onward = _continuations(steps, branch)
            found |= onward if onward is not None and len(onward) == 1 else {branch}
    return found


def _doomed(steps: list[Step], start: int) -> bool:
    """Tell whether the code from `start` runs straight into a raise or an exit."""
    for i, step in enumerate(steps[start:], start):
        if step.op == "RAISE_VARARGS":
            return True
        if _names(step, _EXITS) and steps[i - 1].arg in ("os", "sys", "signal"):
            # Only as a statement: in an expression, operands wait on the stack.
            rest = (s.op for s in steps[i:] if not s.op.startswith(_EXPRESSIONS))
            return next(rest) == "POP_TOP"
        if dis.opmap[step.op] in _JUMPS or step.op.startswith(("RETURN", "YIELD")):
            break
    return False


def _names(step: Step, names: set[str]) -> bool:
    return step.op in ("LOAD_ATTR", "LOAD_GLOBAL") and step.arg in names
