"""The manual: its code runs, its links lead somewhere, and it has every public name."""

import importlib
import pkgutil
import re

import pytest

import qt
from tests.support import check_python
from tests.toolchain import CSRC, HOST, ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
LAYERS = tuple(sorted({path.parent.name for path in CSRC.glob("*/*.c")} - {"python", "hppa"}))


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```$", page.read_text(), re.DOTALL | re.MULTILINE)


def public_modules():
    found = pkgutil.walk_packages(qt.__path__, "qt.")
    return [qt, *(importlib.import_module(m.name) for m in found if "._" not in m.name)]


@pytest.mark.parametrize("page", [p for p in PAGES if blocks(p, "python")], ids=lambda p: p.name)
def test_python_blocks_run(page):
    check_python("\n".join(blocks(page, "python")))


@pytest.mark.once
@pytest.mark.parametrize(
    "source",
    [
        pytest.param(source, id=page.name)
        for page in PAGES
        for source in blocks(page, "c")
        if "int main" in source
    ],
)
def test_c_programs_run(source, tmp_path):
    (tmp_path / "example.c").write_text(source)
    HOST.check(HOST.build(tmp_path / "example.c", layers=LAYERS))


@pytest.mark.once
@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    prose = re.sub(r"^```.*?^```$|`[^`\n]*`", "", page.read_text(), flags=re.DOTALL | re.MULTILINE)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text().lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings]


@pytest.fixture(scope="module")
def words():
    return set(re.findall(r"\w+", "".join(page.read_text() for page in PAGES)))


@pytest.mark.once
def test_every_public_python_name_is_documented(words):
    names = []
    for module in public_modules():
        for name in module.__all__:
            value = getattr(module, name)
            members = vars(value) if isinstance(value, type) else ()
            names += [f"{module.__name__}.{name}", *(f"{name}.{m}" for m in members)]
    assert [n for n in names if "._" not in n and n.rpartition(".")[2] not in words] == []


@pytest.mark.once
def test_every_public_c_function_is_documented(words):
    headers = "".join(path.read_text() for path in (CSRC / "include").glob("*.h"))
    names = re.findall(r"\b((?:qt|QT|QTsa)_\w*[a-zA-Z0-9])\((?!\*)", headers)
    assert sorted(set(names) - words) == []
