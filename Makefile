PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin

.PHONY: install demo test lint example long lowest cases long-cases bench

install: $(VENV)/.installed

$(VENV)/.installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "raysampler needs Python 3.11 or later: make PYTHON=python3.12")'
	test -x $(BIN)/pip || $(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet --editable ".[dev]"
	touch $@

demo: install
	$(BIN)/raysampler demo

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# What is too slow for `make test`: the marked tests, 200 kills by each way of writing, and 500 damaged stores on each.
long: install
	$(BIN)/pytest -m long
	$(BIN)/python -m scripts.soak
	$(BIN)/python -m scripts.soak --relay
	$(BIN)/python -m scripts.damage
	$(BIN)/python -m scripts.damage --s3

# Install the example plug-in into a folder of its own, and run its tests.
example: install
	$(BIN)/pip install --quiet --no-deps --upgrade --target build/example ./examples/poisson-gamma
	PYTHONPATH="$(abspath build/example)" $(BIN)/pytest examples/poisson-gamma/tests

# Quick tests on the lowest version of every dependency that pyproject.toml allows, in an environment of their own.
LOWEST = .venv-lowest
QUICK = tests/cli tests/analysis/test_plugins.py tests/readers/test_tables.py tests/readers/test_graphs.py \
	tests/numerics/test_kernel_cache.py tests/engine/test_shared_ray.py
lowest: install
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip compile --quiet --python $(LOWEST) --resolution lowest-direct --only-binary :all: \
		--extra s3 --extra geo --output-file $(LOWEST)/pins.txt pyproject.toml
	$(BIN)/uv pip install --quiet --python $(LOWEST) -r $(LOWEST)/pins.txt --editable . pytest hypothesis networkx libpysal
	$(LOWEST)/bin/pytest $(QUICK)

# The reference cases, from a folder with cases/, acceptance/ and tools/: make cases SHARED=...
cases: install
	PATH="$(abspath $(BIN)):$$PATH" scripts/reference_cases.sh $(SHARED)

# The slower ones.
long-cases: install
	PATH="$(abspath $(BIN)):$$PATH" scripts/reference_cases.sh $(SHARED) \
		acceptance/areal_direct acceptance/rollcall_small acceptance/polls_published acceptance/polls_sweden \
		acceptance/barcast_withheld

# The first table of docs/performance.md. The folder also needs data/house, and R needs pscl and MCMCpack.
bench: install
	$(BIN)/pip install --quiet --editable ".[bench]"
	$(BIN)/python benchmarks/ess.py $(SHARED)
	$(BIN)/python benchmarks/rollcall_speed.py $(SHARED)/data/house
	$(BIN)/python benchmarks/scaling.py
	$(BIN)/python benchmarks/engine.py overhead start
