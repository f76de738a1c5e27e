"""`python -m qt run`: becomes a command whose Python processes get qt.greenlet, and our threads."""

import argparse
import os
import shutil
import signal
import sys

from qt._site._quickthreads_site import CORES, OFF, SETTING, THREADS, cores_in, setting

_SITE = os.path.join(os.path.dirname(os.path.abspath(__file__)), "_site")


def _environment() -> dict[str, str]:
    inherited = os.environ.get("PYTHONPATH")
    entries = [e for e in inherited.split(os.pathsep) if e != _SITE] if inherited else []
    environment = os.environ | {"PYTHONPATH": os.pathsep.join([_SITE, *entries])}
    if setting() in ("", *OFF):
        environment[SETTING] = "1"
    # As activating the environment would, so that `python` and `gunicorn` are its own.
    folder, name = os.path.split(sys.executable)
    if folder and shutil.which(name) != sys.executable:
        environment["PATH"] = os.pathsep.join([folder, *os.get_exec_path()])
    return environment


def main(prog: str, arguments: list[str]) -> int:
    parser = argparse.ArgumentParser(
        prog=prog,
        usage="%(prog)s [-h] [--threads] [--cores N] COMMAND [ARGUMENT ...]",
        description="Runs a command so that `import greenlet` gives qt.greenlet, in it and in "
        "every Python that it starts.",
        epilog="example: %(prog)s gunicorn -k gevent app:application",
    )
    parser.add_argument("--threads", action="store_true", help="also run them on qt.threads")
    parser.add_argument(
        "--cores",
        metavar="N",
        help="on so many cores, or all; also for `gunicorn -k qt`",
    )
    parser.add_argument("command", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    options = parser.parse_args(arguments)
    arguments = options.command[options.command[:1] == ["--"] :]
    if not arguments or not arguments[0]:
        parser.error("a command is required")
    if options.threads:
        os.environ[THREADS] = "1"
    if options.cores is not None:
        try:
            cores_in(options.cores)
        except ValueError as error:
            parser.error(f"--cores {error}")
        os.environ[CORES] = options.cores

    for number in (signal.SIGPIPE, signal.SIGXFSZ):  # which Python ignores, and exec would pass on
        signal.signal(number, signal.SIG_DFL)
    try:
        os.execvpe(arguments[0], arguments, _environment())
    except OSError as error:
        script = arguments[0].endswith(".py")
        hint = f"; for a script, use `{prog} python {arguments[0]}`" if script else ""
        print(f"{prog}: cannot run {arguments[0]}: {error.strerror}{hint}", file=sys.stderr)
        return 127 if isinstance(error, FileNotFoundError) else 126  # as a shell does
