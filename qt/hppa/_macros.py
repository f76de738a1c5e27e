"""What the assembler does before it assembles: macros, loops and conditionals."""

import operator
import re
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from qt.hppa import _source
from qt.hppa._data import STRING
from qt.hppa._errors import AssemblyError
from qt.hppa._source import Conditions, Statement, blame, split
from qt.hppa._symbols import Symbols

# Macros can grow without end, in number and in depth.
_MOST_STATEMENTS = 300_000
_DEEPEST = 50

_CLOSERS = {".macro": ".endm", ".irp": ".endr", ".irpc": ".endr", ".rept": ".endr"}
_SIGN_TESTS = {".if": operator.ne, ".elseif": operator.ne} | {
    f".if{name}": getattr(operator, name) for name in ("eq", "ne", "lt", "le", "gt", "ge")
}
_GAP = re.compile(rf'({STRING})|(?<=[\w)"$.])\s+(?=[\w"$.(]|%\w)')


class _Macro(NamedTuple):
    defaults: dict[str, str | None]  # by parameter; None if it is required
    takes_the_rest: bool
    body: list[Statement]


def _arguments(text: str) -> list[str]:
    """Commas separate them, and so do spaces that stand beside no operator."""
    return split(_GAP.sub(lambda gap: gap[1] or ",", text))


def _body(opener: Statement, statements: Iterator[Statement]) -> list[Statement]:
    closer, depth, body = _CLOSERS[opener.head.lower()], 1, list[Statement]()
    for statement in statements:
        head = statement.head.lower()
        depth += (_CLOSERS.get(head) == closer) - (head == closer)
        if depth == 0:
            return body
        body.append(statement)
    raise ValueError(f"has no {closer}")


def _macro(parameters: list[str], body: list[Statement]) -> _Macro:
    defaults: dict[str, str | None] = {}
    for parameter in parameters:
        name, _, default = map(str.strip, parameter.partition("="))
        defaults[name.partition(":")[0]] = None if name.endswith(":req") else default.strip('"')
    return _Macro(defaults, any(name.endswith(":vararg") for name in parameters), body)


def _match(macro: _Macro, arguments: list[str]) -> dict[str, str]:
    values, names = macro.defaults.copy(), list(macro.defaults)
    if macro.takes_the_rest:
        arguments[len(names) - 1 :] = [",".join(arguments[len(names) - 1 :])]
    if len(arguments) > len(names):
        raise ValueError(f"takes {len(names)} arguments")
    for name, argument in zip(names, arguments, strict=False):
        keyword, equals, value = map(str.strip, argument.partition("="))
        if equals and keyword in values:
            values[keyword] = value.strip('"')
        elif argument:
            values[name] = argument.strip('"')
    if missing := [name for name, value in values.items() if value is None]:
        raise ValueError(f"needs a value for {missing[0]}")
    return {name: value or "" for name, value in values.items()}


class Expander:
    """It is lazy, so that a count or a condition can use an earlier symbol."""

    def __init__(self, symbols: Symbols) -> None:
        self._symbols = symbols
        self._macros: dict[str, _Macro] = {}
        self._budget = _MOST_STATEMENTS
        self._calls = 0

    def expand(self, statements: Iterator[Statement], depth: int = 0) -> Iterator[Statement]:
        conditions = Conditions()
        for statement in statements:
            head = statement.head.lower()
            if head in (".else", ".elseif", ".endif") or re.fullmatch(r"\.if[a-z]*", head):
                with blame(statement):
                    self._follow(conditions, head, statement)
            elif not conditions.active:
                continue
            elif head == ".exitm" and depth:
                return
            elif head == ".purgem":
                self._macros.pop(statement.rest.lower(), None)
            elif head in _CLOSERS or head in self._macros:
                with blame(statement):
                    if depth > _DEEPEST:
                        raise ValueError(f"macros are nested more than {_DEEPEST} deep")
                    expansion = self._open(statement, statements)
                yield from self.expand(iter(expansion), depth + 1)
            else:
                yield statement
        if conditions.lines:
            raise AssemblyError(f"line {conditions.lines[-1]}: an .if has no .endif")

    def _follow(self, conditions: Conditions, head: str, statement: Statement) -> None:
        if head.startswith(".if"):
            conditions.open(statement.line)
        elif not conditions.lines:
            raise ValueError("no .if is open")
        if head == ".endif":
            conditions.close()
        elif conditions.next_branch() and self._holds(head, statement.rest):
            conditions.take()

    def _holds(self, head: str, rest: str) -> bool:
        if head in _SIGN_TESTS:
            return bool(_SIGN_TESTS[head](self._symbols.constant(rest), 0))
        match head, split(rest):
            case ".else", _:
                return True
            case ".ifdef" | ".ifndef" | ".ifnotdef", [name]:
                return (name in self._symbols) == (head == ".ifdef")
            case ".ifb" | ".ifnb", operands:
                return bool(operands) == (head == ".ifnb")
            case ".ifc" | ".ifeqs" | ".ifnc" | ".ifnes", [left, right]:
                return (left == right) == (head in (".ifc", ".ifeqs"))
        raise ValueError("unknown condition, or wrong operands")

    def _open(self, opener: Statement, statements: Iterator[Statement]) -> list[Statement]:
        head, arguments = opener.head.lower(), _arguments(opener.rest)
        if head not in _CLOSERS:
            values = _match(self._macros[head], arguments) | {"@": str(self._calls)}
            self._calls += 1
            return self._bind(self._macros[head].body, values)
        if not arguments:
            raise ValueError("needs an operand")
        name, *others = arguments
        body = _body(opener, statements)
        if head == ".macro":
            self._macros[name.lower()] = _macro(others, body)
            return []
        rounds: Iterable[dict[str, str]]
        if head == ".rept":
            rounds = ({} for _ in range(self._symbols.constant(opener.rest)))
        else:
            items = [other.strip('"') for other in others]
            rounds = ({name: item} for item in (items if head == ".irp" else "".join(items)))
        return [part for values in rounds for part in self._bind(body, values)]

    def _bind(self, body: list[Statement], values: dict[str, str]) -> list[Statement]:
        def replace(reference: re.Match[str]) -> str:
            if reference[1] not in values:
                return reference[0]  # it may be an inner loop's
            return values[reference[1]]

        bound: list[Statement] = []
        self._budget -= 1
        for head, rest, line in body:
            text = re.sub(r"\\(\w+|@)(?:\\\(\))?", replace, f"{head} {rest}")
            bound += _source.statements(text, line)
            self._budget -= 1 + len(text) // 40
            if self._budget < 0:
                break
        if self._budget < 0:
            raise ValueError(f"expands to more than {_MOST_STATEMENTS} statements")
        return bound
