"""Cuts assembly source into statements, after its comments and its preprocessor lines."""

import re
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

from qt.hppa import _text
from qt.hppa._data import STRING, unescape
from qt.hppa._errors import AssemblyError
from qt.hppa._expression import evaluate_in_c

_LONGEST = 2000  # a line; macros could make it grow without end

_DIRECTIVES = r"(?:define|undef|if|ifdef|ifndef|elif|else|endif|include|error)\b"
_LEXEME = re.compile(
    rf"""{STRING} | ^[^\S\n]*\#(?=[^\S\n]*{_DIRECTIVES})
    | (?P<comment> /\*(?s:.*?)(?:\*/|(?P<open>\Z)) | (?://|[;\#]).* )
    | (?<!\w)'(?P<character>\\.|[ -~])'?""",
    re.MULTILINE | re.VERBOSE,
)
_IDENTIFIER = re.compile(rf"{STRING}|[\w$]+")
_LABEL = re.compile(r"([\w.$]+)\s*:\s*")
_ASSIGNMENT = re.compile(
    r"([\w.$]+)(?:\s*==?(.*)|(?:\s*:\s*|\s+)\.(equ|reg)\s([^,]*))", re.IGNORECASE
)
# A ! ends a statement, unless it is part of an operator or of a floating-point condition.
_STATEMENT = re.compile(rf"(?:{STRING}|fcmp,\w+,[!?<=>]+|!=|[^!])+", re.IGNORECASE)
_PIECE = re.compile(rf'{STRING}|[^,()"]+|.')


class Statement(NamedTuple):
    head: str  # a mnemonic with its completers, a directive, or a label with its colon
    rest: str
    line: int


def _complaint(line: int, text: str, error: ValueError) -> AssemblyError:
    return AssemblyError(
        f"line {line}: {_text.printable(text)[:80]}: {_text.printable(str(error))}"
    )


@contextmanager
def blame(statement: Statement) -> Iterator[None]:
    """Reports a ValueError as the fault of a statement."""
    try:
        yield
    except AssemblyError:
        raise
    except ValueError as error:
        raise _complaint(statement.line, f"{statement.head} {statement.rest}", error) from None


def split(text: str) -> list[str]:
    """Splits at the commas that stand outside of strings and parentheses."""
    parts, depth = [""], 0
    for piece in _PIECE.findall(text):
        depth += (piece == "(") - (piece == ")")
        if piece == "," and depth == 0:
            parts.append("")
        else:
            parts[-1] += piece
    return [part.strip() for part in parts] if text.strip() else []


def statements(text: str, line: int) -> Iterator[Statement]:
    """Those of one line. Each way to give a name a value becomes `.equ` or `.reg`."""
    if len(text) > _LONGEST:
        raise AssemblyError(f"line {line}: longer than {_LONGEST} characters")
    for part in map(str.strip, _STATEMENT.findall(text)):
        while not (assignment := _ASSIGNMENT.fullmatch(part)) and (label := _LABEL.match(part)):
            yield Statement(label[1] + ":", "", line)
            part = part[label.end() :]
        if assignment:
            name, value, directive, operand = assignment.groups()
            part = f".{directive or 'equ'} {name},{value or operand or ''}"
        if words := part.split(None, 1):
            yield Statement(words[0], "".join(words[1:]), line)


def _without_comments(source: str) -> str:
    """Character constants become numbers here, since any character can be one."""

    def replace(lexeme: re.Match[str]) -> str:
        if lexeme["open"] is not None:
            line = source.count("\n", 0, lexeme.start()) + 1
            raise AssemblyError(f"line {line}: this /* has no */")
        if lexeme["comment"]:
            return " " + "\n" * lexeme[0].count("\n")
        return str(unescape(lexeme["character"])[0]) if lexeme["character"] else lexeme[0]

    return _LEXEME.sub(replace, source)


class Conditions:
    """The conditionals that are open, of the preprocessor or of the assembler."""

    def __init__(self) -> None:
        self.lines: list[int] = []  # where each began
        self._taken: list[bool | None] = []  # None if no later branch may be

    @property
    def active(self) -> bool:
        return not self._taken or bool(self._taken[-1])

    def open(self, line: int) -> None:
        """Begins one, of which no branch is taken until `take`."""
        self._taken.append(False if self.active else None)
        self.lines.append(line)

    def next_branch(self) -> bool:
        """Whether it may be taken."""
        if self._taken[-1]:
            self._taken[-1] = None
        return self._taken[-1] is not None

    def take(self) -> None:
        self._taken[-1] = True

    def close(self) -> None:
        del self._taken[-1], self.lines[-1]


class _Preprocessor:
    """The part of C's that assembly files use: macros without parameters, and conditionals."""

    def __init__(self, source: str, defined: Iterable[str]) -> None:
        self.conditions = Conditions()
        self._defines = dict.fromkeys(defined, "1")
        self._has_endif = bool(re.search(r"#[ \t]*endif\b", source))

    def substitute(self, text: str) -> str:
        text = text[: _LONGEST + 1]
        return _IDENTIFIER.sub(lambda name: self._defines.get(name[0], name[0]), text)

    def _is_prose(self, word: str, rest: str) -> bool:
        """Whether `# word rest`, with the space, is a comment, as in "# if it is zero"."""
        if word == "define":
            return bool(re.fullmatch(r"[a-z]*(\s+[A-Za-z].*)?", rest))
        if word == "include":
            return not rest.startswith(("<", '"'))
        if word in ("else", "endif"):
            return bool(rest) or not self.conditions.lines
        if word in ("if", "elif"):
            return not self._has_endif or bool(re.search(r"(?<!defined)\b\s+\w", rest))
        if word == "error":
            return not (self.conditions.lines and rest.startswith('"'))
        return not rest.isidentifier()

    def follow(self, text: str, line: int) -> None:
        """Acts on what comes after a # at the start of a line."""
        _, word, rest = (part.strip() for part in re.split(r"(\w+)", text, maxsplit=1))
        conditions = self.conditions
        if text[0].isspace() and self._is_prose(word, rest):
            return
        if word in ("elif", "else", "endif") and not conditions.lines:
            raise ValueError("no #if is open")
        if word.startswith("if"):
            conditions.open(line)
        if word == "endif":
            conditions.close()
        elif word.startswith(("if", "el")):
            if conditions.next_branch() and self._holds(word, rest):
                conditions.take()
        elif conditions.active:
            self._command(word, rest)

    def _holds(self, word: str, rest: str) -> bool:
        if word in ("ifdef", "ifndef"):
            return (rest in self._defines) == (word == "ifdef")
        rest = re.sub(
            r"\bdefined\b\s*(?:\(\s*(\w+)\s*\)|(\w+))",
            lambda test: str(int((test[1] or test[2]) in self._defines)),
            rest,
        )
        return word == "else" or bool(evaluate_in_c(self.substitute(rest)))

    def _command(self, word: str, rest: str) -> None:
        name, *value = rest.split(None, 1) or [""]
        if word == "define" and name.isidentifier() and not rest.endswith("\\"):
            self._defines[name] = self.substitute("".join(value))[: _LONGEST + 1]
        elif word == "undef":
            self._defines.pop(name, None)
        elif word == "error":
            raise ValueError("the source stops here")
        else:
            raise ValueError("not understood; `gcc -E` expands assembly, and `gcc -S` compiles C")


def preprocess(source: str, defined: Iterable[str]) -> Iterator[Statement]:
    """The statements of a source from `_text.plain_text`."""
    source = _without_comments(source)
    preprocessor = _Preprocessor(source, defined)
    for line, text in enumerate(map(str.strip, source.split("\n")), 1):
        try:
            if text.startswith("#"):
                preprocessor.follow(text[1:], line)
                continue
            if not preprocessor.conditions.active:
                continue
            if not (text.isascii() and text.replace("\t", " ").isprintable()):
                _text.require_ordinary(re.sub(STRING, "", text))
        except ValueError as error:
            raise _complaint(line, text, error) from None
        yield from statements(preprocessor.substitute(text), line)
    if preprocessor.conditions.lines:
        raise AssemblyError(f"line {preprocessor.conditions.lines[-1]}: an #if has no #endif")
