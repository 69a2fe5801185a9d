PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test test-napari lint docs gallery signatures

demo: .venv/has-product
	$(BIN)/pathline demo -o demo

test: .venv/has-test
	$(BIN)/pytest -q -n 2 --no-loadscope-reorder --dist loadfile --ignore tests/napari

test-napari: .venv/has-test .venv/has-napari
	$(if $(shell command -v xvfb-run),xvfb-run -a) $(BIN)/pytest -q tests/napari

docs: .venv/has-docs
	$(BIN)/mkdocs build

gallery: .venv/has-product
	$(BIN)/python docs/gallery/draw.py

signatures: .venv/has-product
	$(BIN)/python tests/compiled/jobs.py src/pathline/compiled/signatures.json

lint: .venv/has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/has-product: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e .
	touch $@

.venv/has-%: pyproject.toml | $(BIN)/python
	$(BIN)/pip install -q -e ".[$*]"
	touch $@
