PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# XLA's compiler spends about a fifth of its time in glibc's malloc, so use mimalloc if it is there.
ALLOCATOR ?= $(firstword $(wildcard /usr/lib/*/libmimalloc.so.2))
# A file's tests share compiled programs, so each file goes to one worker.
PYTEST := $(if $(ALLOCATOR),LD_PRELOAD=$(ALLOCATOR)) $(BIN)/python -m pytest \
	-n 2 --dist loadfile $(ARGS)

.PHONY: demo test test-slow test-quick test-all lint notebooks docs bench

demo: $(VENV)/installed
	$(BIN)/delayjax demo

test: $(VENV)/installed-test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/installed-test
	$(PYTEST) -m slow

test-quick: $(VENV)/installed-test
	$(PYTEST) -m every_version

test-all: $(VENV)/installed-test
	$(PYTEST)

lint: $(VENV)/installed-lint $(VENV)/installed-test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/pyright --pythonpath $(BIN)/python

notebooks: $(VENV)/installed-notebooks
	PATH="$(abspath $(BIN)):$$PATH" jupyter execute notebooks/*.ipynb

docs: $(VENV)/installed-docs
	$(BIN)/mkdocs build --strict

bench: $(VENV)/installed-bench
	$(BIN)/python benchmarks/run.py $(ONLY)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/installed-ci: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test,lint,docs,notebooks]"
	touch $@ $(addprefix $(VENV)/installed-,test lint docs notebooks)

$(VENV)/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
