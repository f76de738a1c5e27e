"""A sample of GCC's own tests. hppa_torture.py runs them all."""

import collections

import pytest

from tests.hppa import hppa_torture
from tests.toolchain import lacking, need

pytestmark = pytest.mark.once

# Those that jump between frames, grow a frame, or need what few others do.
ALWAYS = {"nestfunc-3", "nestfunc-5", "nestfunc-6", "built-in-setjmp", "pr60003", "comp-goto-2"}
ALWAYS |= {
    "920501-7",
    "vla-dealloc-1",
    "alloca-1",
    "20010122-1",
    "complex-5",
    "fp-cmp-8",
    "alias-2",
}


@pytest.fixture(scope="module")
def programs(tmp_path_factory):
    need("hppa-linux-gnu-gcc", "tar", "xz")
    if not hppa_torture.ARCHIVE.exists():
        lacking("gcc-12-source is not installed")
    found = hppa_torture.programs(tmp_path_factory.mktemp("torture"))
    assert {program.stem for program in found} >= ALWAYS
    return found


@pytest.mark.parametrize(
    ("flags", "first", "stride"),
    [("-O0", 0, 16), ("-O2", 8, 16), ("-O1 -g3", 1, 64), ("-O3 -g", 2, 64), ("-Os -fPIC", 3, 64)],
)
@pytest.mark.slow
def test_programs_that_need_no_other_function_pass(programs, flags, first, stride):
    sample = {*programs[first::stride], *(p for p in programs if p.stem in ALWAYS)}
    names = collections.defaultdict(list)
    for program in sorted(sample):
        names[hppa_torture.outcome(program, flags)].append(program.name)
    passed = names.pop(hppa_torture.PASSED)
    names.pop(hppa_torture.NEEDS_MORE, None)
    names.pop(hppa_torture.NOT_FOR_HPPA, None)
    assert names == {}
    assert len(passed) > 0.8 * len(sample)
