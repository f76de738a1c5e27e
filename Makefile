# Each target makes the virtual environment and builds what it needs.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PIP := $(BIN)/python -m pip install --quiet --disable-pip-version-check

SOURCES := setup.py $(shell find csrc -type f) $(wildcard qt/_site/*quickthreads*)
C_FILES := $(shell find csrc tests bench $(wildcard examples) -name '*.[ch]' -o -name '*.cpp')

# gevent would turn the GIL on in a free-threaded build.
NO_GIL = $(shell $(BIN)/python -c 'import sys; print("PYTHON_GIL=0" * ("t" in sys.abiflags))')

.PHONY: build test test-all wheels compat compat-greenlet soak demo bench warnings lint format clean

build: $(VENV)/built

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

# Installs one of pyproject.toml's extras, without building the package once more.
$(VENV)/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -c 'import tomllib; project = tomllib.load(open("$<", "rb"))["project"]; \
	print(*project["dependencies"], *project["optional-dependencies"]["$*"], sep="\n")' >$@.txt
	$(PIP) --requirement $@.txt
	touch $@

# Projects whose tests are in their sdists alone.
$(VENV)/has-sdists: Makefile | $(BIN)/python
	rm -rf $(VENV)/sdists
	$(BIN)/python -m pip download --quiet --disable-pip-version-check --dest $(VENV)/sdists \
	  --no-deps --no-binary eventlet,sqlalchemy eventlet==0.41.4 sqlalchemy==2.1.10
	touch $@

$(VENV)/built: $(SOURCES) | $(BIN)/python
	$(PIP) --editable .
	touch $@

# The quick suite, which touches every part.
test: build $(VENV)/has-test
	$(BIN)/python -m pytest -n auto -m 'not slow' $(ARGS)

test-all: build $(VENV)/has-test
	$(BIN)/python -m pytest $(ARGS)

# For this interpreter, and for any in ALSO.
wheels: $(VENV)/has-wheels
	tools/wheels $(BIN) $(BIN)/python $(ALSO)

# Other projects' tests and programs, on qt.greenlet and on patched threads. compat-greenlet is the
# part that each CPython needs.
compat: build $(VENV)/has-test $(VENV)/has-compat-greenlet $(VENV)/has-compat $(VENV)/has-sdists
	$(BIN)/python -m pytest tests/compat/test_*.py $(ARGS)

compat-greenlet: build $(VENV)/has-test $(VENV)/has-compat-greenlet
	$(BIN)/python -m pytest tests/compat/test_*.py -m 'not once' $(ARGS)

soak: build $(VENV)/has-test
	$(BIN)/python -m tests.soak $(ARGS)

demo: build
	$(BIN)/python examples/pull_parser.py examples/data/library.xml

bench: build $(VENV)/has-bench
	$(NO_GIL) $(BIN)/python -m pytest bench --benchmark-json=$(VENV)/bench.json $(ARGS)

# The C sources, against this interpreter's headers, with warnings as errors. From 3.14 on, also
# against the free-threaded configuration of the same headers.
warnings: | $(BIN)/python
	include=$$($(BIN)/python -c 'import sysconfig; print(sysconfig.get_path("include"))'); \
	free=$$($(BIN)/python -c 'import sys; print("-DPy_GIL_DISABLED=1" * (sys.version_info >= (3, 14)))'); \
	for cc in gcc clang; do \
	  check="$$cc -std=c11 -fsyntax-only -Wall -Wextra -Wshadow -Werror -Icsrc/include -Icsrc"; \
	  $$check -I"$$include" csrc/*/*.c csrc/python/*/*.c || exit; \
	  [ -z "$$free" ] || $$check -I"$$include" $$free csrc/python/*.c csrc/python/*/*.c || exit; \
	done

lint: warnings $(VENV)/has-lint
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	clang-format --dry-run --Werror $(C_FILES)

format: $(VENV)/has-lint
	$(BIN)/ruff check --fix-only
	$(BIN)/ruff format
	clang-format -i $(C_FILES)

include libqt.mk

clean:
	rm -rf build dist qt/*.so qt/include *.egg-info $(VENV)
