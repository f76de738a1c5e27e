"""The manual: its code runs, its links lead somewhere, and it has every public name."""

import importlib
import pkgutil
import re

import pytest

import qt
from tests.support import certificate, check_python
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
    found = blocks(page, "python")
    for source in found if page.name == "recipes.md" else ["\n".join(found)]:
        check_python(source)


def test_https_recipe_fetches(tmp_path):
    server = f"""
import http.server, threading
class Handler(http.server.BaseHTTPRequestHandler):
    def do_GET(self): self.wfile.write(b"HTTP/1.0 200 OK\\r\\n\\r\\n" + self.path.encode())
server = http.server.HTTPServer(("127.0.0.1", 0), Handler)
context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
context.load_cert_chain({str(path := certificate(tmp_path))!r})
server.socket = context.wrap_socket(server.socket, server_side=True)
threading.Thread(target=server.serve_forever, daemon=True).start()
print(threads.run(fetch_all, [f"https://localhost:{{server.server_port}}/{{n}}" for n in "ab"]))
"""
    recipe = blocks(ROOT / "docs/recipes.md", "python")[0]
    env = {"SSL_CERT_FILE": str(path), "no_proxy": "*"}
    assert check_python(recipe + server, env=env) == "[b'/a', b'/b']\n"


def test_pytest_recipe_gives_each_test_a_run(tmp_path):
    (tmp_path / "conftest.py").write_text(blocks(ROOT / "docs/recipes.md", "python")[-1])
    test = "def test(tmp_path): assert __import__('qt').threads.spawn(tmp_path.exists).join()"
    (tmp_path / "test_it.py").write_text(test)
    assert "1 passed" in check_python(f"import pytest; pytest.main([{str(tmp_path)!r}])")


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
