"""Pipes, terminals and any other descriptor, and the buffered files above them."""

import errno
import io
import os
import select
import stat
import termios
from functools import partial
from typing import Any

from qt.threads._patch import _native
from qt.threads._patch.plan import Function, afterwards, diverts, write_all
from qt.threads._scheduler import wait_readable, wait_writable

_BLOCKS = object()


def _blocks(*_: object) -> object:
    return _BLOCKS


def _patience_of(file: Any) -> float | None:
    """A terminal can be told how long a read waits."""
    if not os.isatty(file if isinstance(file, int) else file.fileno()):
        return None
    _, _, _, modes, _, _, characters = termios.tcgetattr(file)
    if modes & termios.ICANON or characters[termios.VMIN]:
        return None
    return float(characters[termios.VTIME] / 10)


def _read(original: Function, file: Any, /, *args: Any) -> Any:
    if args and type(args[0]) is int and args[0] <= 0:
        return original(file, *args)
    patience = _patience_of(file)
    while True:
        try:
            wait_readable(file, patience)
        except TimeoutError:
            if patience is None:
                raise
            return b"" if args and type(args[0]) is int else 0
        if (result := _native.if_read_blocks(_blocks, original, file, *args)) is not _BLOCKS:
            return result


def _read_all(original: Function, file: io.FileIO, /, size: int | None = -1) -> Any:
    if size is not None and size >= 0:
        return _native.if_read_blocks(_read, original, file, size)
    if not file.readable():
        return original(file)
    return b"".join(iter(partial(os.read, file.fileno(), 1 << 16), b""))


def _write(original: Function, file: Any, data: Any, /) -> Any:
    """All of it, as a blocking write does."""
    if isinstance(file, io.FileIO) and not file.writable():
        return original(file, data)
    fd = file.fileno() if isinstance(file, io.FileIO) else file

    def write(rest: memoryview) -> int:
        while True:
            try:
                return _write_some(fd, rest)
            except BlockingIOError:
                wait_writable(fd)

    return write_all(write, data)


def _write_some(fd: int, data: Any) -> int:
    try:
        return _native.write_nowait(fd, data)
    except OSError as error:
        if error.errno not in (errno.EOPNOTSUPP, errno.ENOSYS):
            raise
    if not _is_writable(fd):
        raise BlockingIOError
    is_stream = stat.S_ISFIFO(os.fstat(fd).st_mode) or os.isatty(fd)
    return os.writev(fd, [data[: select.PIPE_BUF] if is_stream else data])


def _is_writable(fd: int) -> bool:
    poller = select.poll()
    poller.register(fd, select.POLLOUT)
    return bool(poller.poll(0))


@diverts(os, "sendfile")
def _sendfile(original: Function, out_fd: int, in_fd: int, offset: int | None, count: int) -> Any:
    """It has no way to try without blocking, so where it could block we copy."""
    if count <= 0 or not os.get_blocking(out_fd) or stat.S_ISREG(os.fstat(out_fd).st_mode):
        return original(out_fd, in_fd, offset, count)
    start = os.lseek(in_fd, 0, os.SEEK_CUR) if offset is None else offset
    sent = os.write(out_fd, os.pread(in_fd, min(count, 1 << 18), start))
    if offset is None:
        os.lseek(in_fd, start + sent, os.SEEK_SET)
    return sent


diverts(os, "read readv readinto eventfd_read")(partial(_native.if_read_blocks, _read))
diverts(io.FileIO, "readinto")(partial(_native.if_read_blocks, _read))
diverts(io.FileIO, "read readall")(partial(_native.if_reads_can_block, _read_all))
diverts(os, "write")(partial(_native.if_write_blocks, _write))
diverts(io.FileIO, "write")(partial(_native.if_write_blocks, _write))

for _kind in io.BufferedReader, io.BufferedWriter, io.BufferedRandom:
    diverts(_kind, "read read1 readinto readinto1 readline peek write flush close detach")(
        _native.in_turn
    )


@afterwards
def _iterate_in_turn() -> None:
    _native.iterate_in_turn(io.BufferedReader)
