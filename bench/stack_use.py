"""`python bench/stack_use.py [NAME]`: the high-water mark of common Python work, in bytes.

Each piece of work gets a fresh process, so that it includes its imports.
"""

import subprocess
import sys

import qt

WORK = {
    "an empty function": "pass",
    "print": "import os; print(1.5, file=open(os.devnull, 'w'))",
    "import json": "import json",
    "import asyncio": "import asyncio",
    "json, nested 20 deep": "import json; json.dumps(json.loads('[' * 20 + ']' * 20))",
    "re, compile and match": r"import re; re.match(r'((a|b)+\d{2,}(?=c))*', 'ab12c' * 1000)",
    "compile of argparse.py": "import argparse as m; compile(open(m.__file__).read(), '', 'exec')",
    "ssl, a handshake's first flight": """
import ssl
context = ssl.create_default_context()
try:
    context.wrap_bio(ssl.MemoryBIO(), ssl.MemoryBIO(), server_hostname="a").do_handshake()
except ssl.SSLWantReadError:
    pass
""",
    "100 levels of Python calls": "def f(n): return n and f(n - 1)\nf(100)",
    "100 levels through map": "def f(n): return n and next(map(f, [n - 1]))\nf(100)",
    "100 levels through a sort key": "def f(n): return n and sorted([n - 1], key=f)\nf(100)",
}


def measure_here(name: str) -> int:
    fiber = qt.Fiber(exec)
    stack = fiber.stack
    assert stack
    fiber.switch(compile(WORK[name], name, "exec"), {})
    return stack.high_water()


def measure(name: str) -> int:
    return int(subprocess.check_output([sys.executable, __file__, name]))


if __name__ == "__main__":
    if len(sys.argv) > 1:
        print(measure_here(sys.argv[1]))
    else:
        for each in WORK:
            print(f"{each:32}{measure(each):10,}")
