"""Source as editors save it: encodings, line ends, and characters that only look right."""

import codecs
import re
import unicodedata

from qt.hppa._errors import AssemblyError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# Without a mark, ASCII has its zeros in places that tell.
_UNMARKED = {"x0x0": "utf-16-le", "0x0x": "utf-16-be", "x000": "utf-32-le", "000x": "utf-32-be"}
# Files that were joined have a mark on a later line. The second is a mark that was read as Latin-1.
_LEADING_MARK = re.compile("^(?:\ufeff|\xef\xbb\xbf)+", re.MULTILINE)
_STRAY_BYTES = range(0xDC80, 0xDD00)  # as "surrogateescape" keeps them


def _encoding(content: bytes) -> str:
    for mark, encoding in _MARKS.items():
        if content.startswith(mark):
            return encoding
    return _UNMARKED.get("".join("x" if byte else "0" for byte in content[:4]), "utf-8")


def _decode(content: bytes) -> str:
    if content.startswith(b"\x7fELF"):
        raise AssemblyError("this is a compiled file, not assembly source; use `gcc -S`")
    encoding = _encoding(content)
    try:
        # Any code page will do for comments, and strings keep their bytes.
        text = content.decode(encoding, "surrogateescape" if encoding == "utf-8" else "strict")
    except UnicodeDecodeError as error:
        raise AssemblyError(f"damaged {encoding.upper()} at byte {error.start}") from None
    if "\0" in text:
        raise AssemblyError("this is a binary file, not assembly source: it has NUL bytes")
    return text


def plain_text(source: str | bytes) -> str:
    """The text, without byte-order marks and with a newline between lines."""
    text = source if isinstance(source, str) else _decode(source)
    if re.search("\0[^\0]\0", text):
        raise AssemblyError("this looks like UTF-16 that was read as 8-bit text; load the bytes")
    text = re.sub(r"\r\r?\n|\r|\u2028", "\n", text).removesuffix("\x1a")  # the end of a DOS file
    return _LEADING_MARK.sub("", text)


def require_ordinary(code: str) -> None:
    """Refuses what cannot stand outside of strings and comments, such as a typographic minus."""
    for character in re.findall(r"[^\w\s -~]", code):
        if ord(character) in _STRAY_BYTES:
            byte = ord(character) % 256
            raise ValueError(f"the byte {byte:#x} is not UTF-8; retype it, or save as UTF-8")
        name = f"U+{ord(character):04X} {unicodedata.name(character, '')}".strip()
        raise ValueError(f"the character {name} has no meaning here; retype it in ASCII")


def printable(text: str) -> str:
    """`text` for a message: on one line, and with nothing that a terminal would act on."""
    return "".join(c if c.isprintable() else "?" for c in " ".join(text.split()))
