# Each target sets up its own virtual environment under .venv/ on first use.
PYTHON ?= python3
PARALLEL = -n auto --maxprocesses 4 --dist worksteal
RESULTS = .benchmarks/results.json

.PHONY: demo test test-long test-oldest lint docs bench bench-quick dist clean
.PRECIOUS: .venv/%/ready

demo: .venv/demo/ready
	.venv/demo/bin/python docs/demo.py

test: .venv/test/ready
	.venv/test/bin/python -m pytest $(PARALLEL) $(PYTEST_ARGS)

test-long: .venv/test/ready
	.venv/test/bin/python -m pytest $(PARALLEL) -m long $(PYTEST_ARGS)

# Pins every "name>=version" of setup.cfg to that version.
test-oldest:
	$(PYTHON) -m venv .venv/oldest
	sed -n 's/^ *\([a-z0-9-]*\)>=/\1==/p' setup.cfg > .venv/oldest/pins.txt
	.venv/oldest/bin/python -m pip install --quiet --constraint .venv/oldest/pins.txt --editable '.[test]'
	.venv/oldest/bin/python -m pytest $(PARALLEL) -m '' $(PYTEST_ARGS)

lint: .venv/lint/ready
	.venv/lint/bin/ruff check .
	.venv/lint/bin/ruff format --check .
	.venv/lint/bin/lint-imports --no-cache
	.venv/lint/bin/mypy
	.venv/lint/bin/mypy tests/api/typed_script.py

docs: .venv/docs/ready
	.venv/docs/bin/python -m sphinx -j auto -W --keep-going -q docs docs/_build/html

bench: .venv/bench/ready
	mkdir -p .benchmarks
	.venv/bench/bin/python -m pytest benchmarks -q --benchmark-quiet --benchmark-json=$(RESULTS)
	.venv/bench/bin/python benchmarks/report.py $(RESULTS) docs/measured

bench-quick: .venv/bench/ready
	mkdir -p .benchmarks
	.venv/bench/bin/python -m pytest benchmarks -q -m quick --benchmark-quiet --benchmark-json=$(RESULTS)
	.venv/bench/bin/python benchmarks/report.py $(RESULTS) .benchmarks/quick --quick

dist: .venv/lint/ready
	rm -rf dist
	.venv/lint/bin/python -m build
	.venv/lint/bin/twine check --strict dist/*

clean:
	rm -rf .venv .benchmarks build dist docs/_build docs/gallery docs/reference docs/reproduction

.venv/%/ready: setup.cfg
	$(PYTHON) -m venv .venv/$*
	.venv/$*/bin/python -m pip install --quiet --editable '.$(if $(filter demo,$*),,[$*])'
	touch $@
