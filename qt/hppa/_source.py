"""Turns assembly source into plain statements: comments, the preprocessor, macros and loops."""

import re
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from qt.hppa._errors import AssemblyError

# Macros can grow without end, in number, in length and in depth.
_MOST_STATEMENTS = 300_000
_LONGEST = 2000
_DEEPEST = 50

_STRING = r'"(?:[^"\\\n]|\\.)*"'
_COMMENT = re.compile(rf"{_STRING}|(/\*.*?(?:\*/|\Z)|(?://|;)[^\n]*)", re.DOTALL)
_IDENTIFIER = re.compile(rf"{_STRING}|[\w$]+")
_LABEL = re.compile(r"([\w.$]+):\s*")
_CLOSERS = {".macro": ".endm", ".irp": ".endr", ".rept": ".endr"}


class Statement(NamedTuple):
    head: str  # a mnemonic with its completers, a directive, or a label with its colon
    rest: str
    line: int


@contextmanager
def blame(statement: Statement) -> Iterator[None]:
    """Reports a ValueError as the fault of a statement."""
    try:
        yield
    except AssemblyError:
        raise
    except ValueError as error:
        text = f"{statement.head} {statement.rest}".strip()[:80]
        raise AssemblyError(f"line {statement.line}: {text}: {error}") from None


def split(text: str, separator: str = ",") -> list[str]:
    """Splits at the separators that stand outside of strings and parentheses."""
    parts, depth = [""], 0
    for token in re.findall(rf"{_STRING}|.", text):
        depth += (token == "(") - (token == ")")
        if token == separator and depth == 0:
            parts.append("")
        else:
            parts[-1] += token
    return [part.strip() for part in parts] if text.strip() else []


def _statements(text: str, line: int) -> Iterator[Statement]:
    if len(text) > _LONGEST:
        raise AssemblyError(f"line {line}: longer than {_LONGEST} characters")
    for part in split(text, "!"):
        while label := _LABEL.match(part):
            yield Statement(label[1] + ":", "", line)
            part = part[label.end() :]
        if assignment := re.fullmatch(r"([\w.$]+)\s*=(.*)", part):
            part = f".equ {assignment[1]},{assignment[2]}"
        if words := part.split(None, 1):
            yield Statement(words[0], "".join(words[1:]), line)


def preprocess(source: str, defined: Iterable[str]) -> Iterator[Statement]:
    """Follows #define without parameters, #ifdef, #ifndef, #else and #endif."""
    defines = dict.fromkeys(defined, "1")
    taken: list[bool] = []

    def substitute(text: str) -> str:
        return _IDENTIFIER.sub(lambda name: defines.get(name[0], name[0]), text[: _LONGEST + 1])

    source = _COMMENT.sub(lambda m: " " + "\n" * m[0].count("\n") if m[1] else m[0], source)
    for line, text in enumerate(source.split("\n"), 1):
        if not text.lstrip().startswith("#"):
            yield from _statements(substitute(text), line) if all(taken) else ()
            continue
        match text.lstrip()[1:].split(None, 2):
            case ["ifdef" | "ifndef" as test, name]:
                taken.append((name in defines) == (test == "ifdef"))
            case ["else"] if taken:
                taken[-1] = not taken[-1]
            case ["endif"] if taken:
                taken.pop()
            case ["define", name, *value] if name.isidentifier():
                if all(taken):
                    defines[name] = substitute("".join(value).strip())[: _LONGEST + 1]
            case ["APP" | "NO_APP"]:  # GCC's marks around inline assembly
                pass
            case _:
                raise AssemblyError(f"line {line}: {text.strip()[:80]}: not understood")
    if taken:
        raise AssemblyError("an #ifdef has no #endif")


def _body(opener: Statement, statements: Iterator[Statement]) -> list[Statement]:
    closer, depth, body = _CLOSERS[opener.head.lower()], 1, list[Statement]()
    for statement in statements:
        head = statement.head.lower()
        depth += (_CLOSERS.get(head) == closer) - (head == closer)
        if depth == 0:
            return body
        body.append(statement)
    raise ValueError(f"has no {closer}")


class Expander:
    """Expands .macro, .irp and .rept. It is lazy, so that a count can use an earlier .equ."""

    def __init__(self, evaluate: Callable[[str], int]) -> None:
        self._evaluate = evaluate
        self._macros: dict[str, tuple[list[str], list[Statement]]] = {}
        self._budget = _MOST_STATEMENTS

    def expand(self, statements: Iterator[Statement], depth: int = 0) -> Iterator[Statement]:
        for statement in statements:
            head = statement.head.lower()
            if head not in _CLOSERS and head not in self._macros:
                yield statement
                continue
            with blame(statement):
                if depth > _DEEPEST:
                    raise ValueError(f"macros are nested more than {_DEEPEST} deep")
                expansion = self._open(statement, statements)
            yield from self.expand(iter(expansion), depth + 1)

    def _open(self, opener: Statement, statements: Iterator[Statement]) -> list[Statement]:
        head = opener.head.lower()
        arguments = [argument.strip('"') for argument in split(opener.rest)]
        if head in self._macros and head not in _CLOSERS:
            names, body = self._macros[head]
            if len(arguments) != len(names):
                raise ValueError(f"takes {len(names)} arguments")
            return self._bind(body, dict(zip(names, arguments, strict=True)))
        if not arguments:
            raise ValueError("needs an operand")
        body = _body(opener, statements)
        if head == ".macro":
            name, *names = re.split(r"[\s,]+", opener.rest.strip())
            self._macros[name.lower()] = names, body
            return []
        rounds: Iterable[dict[str, str]]
        if head == ".irp":
            rounds = ({arguments[0]: value} for value in arguments[1:])
        else:
            rounds = ({} for _ in range(self._evaluate(opener.rest)))
        return [part for values in rounds for part in self._bind(body, values)]

    def _bind(self, body: list[Statement], values: dict[str, str]) -> list[Statement]:
        bound: list[Statement] = []
        self._budget -= 1
        for head, rest, line in body:
            text = re.sub(r"\\(\w+)", lambda m: values.get(m[1], m[0]), f"{head} {rest}")
            bound += _statements(text, line)
            self._budget -= 1 + len(text) // 40
            if self._budget < 0:
                break
        if self._budget < 0:
            raise ValueError(f"expands to more than {_MOST_STATEMENTS} statements")
        return bound
