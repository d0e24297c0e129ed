# `make run` and `make test` set up all that they need, in .venv.
PYTHON ?= python3
BIN := .venv/bin

.PHONY: run warm test lint integration oldest benchmarks install openapi lock

run: .venv/run.stamp
	$(BIN)/markowitz serve $(ARGS)

install: .venv/run.stamp

warm: .venv/dev.stamp
	$(BIN)/python -m compileall -q markowitz service api_schemas
	$(BIN)/markowitz warm

test: warm
	$(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile -m "not integration" $(ARGS)

# Needs PostgreSQL, PgBouncer, nginx, a JDK, cc and npm, which .ci/run installs.
integration: .venv/integration.stamp warm
	$(BIN)/pytest -n 2 --dist loadfile -m integration $(ARGS)

# The same tests, in an environment of their own, with each library at its lower bound.
oldest:
	$(PYTHON) -m venv --clear build/oldest
	build/oldest/bin/pip install --quiet --no-deps -r requirements/oldest.txt -r requirements/build.txt
	build/oldest/bin/pip install --quiet --no-deps --no-build-isolation --editable .
	build/oldest/bin/markowitz warm
	@# Old libraries call what the newer ones beneath them have deprecated.
	build/oldest/bin/pytest -n auto --maxprocesses 4 --dist loadfile -m "not integration" \
		-p no:anyio -W ignore::DeprecationWarning -W ignore::PendingDeprecationWarning $(ARGS)

benchmarks: .venv/benchmarks.stamp warm

lint: .venv/dev.stamp
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

openapi: .venv/run.stamp
	$(BIN)/markowitz openapi > openapi.json

LOCK := $(BIN)/uv pip compile --quiet --universal --python-version 3.11 --no-header --no-annotate
OLDEST := $(filter-out --universal,$(LOCK))
ALL := requirements/integration.txt
lock: .venv/integration.stamp
	$(LOCK) pyproject.toml --extra dask --group build --group dev --group integration -o $(ALL) $(ARGS)
	$(LOCK) pyproject.toml --extra dask --group dev -c $(ALL) -o requirements/dev.txt
	$(LOCK) pyproject.toml --extra dask -c $(ALL) -o requirements/run.txt
	$(LOCK) pyproject.toml --extra dask --group dev --group benchmarks -c $(ALL) -o requirements/benchmarks.txt
	$(LOCK) --group build -c $(ALL) -o requirements/build.txt
	mkdir -p build && rm -f build/bounds.txt
	$(OLDEST) pyproject.toml --extra dask --resolution lowest-direct --no-deps -o build/bounds.txt
	$(OLDEST) pyproject.toml --extra dask --group dev -c build/bounds.txt -o requirements/oldest.txt

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit("Python 3.11 or later is needed: make PYTHON=..." if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv

.venv/%.stamp: requirements/%.txt requirements/build.txt pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-deps --no-compile -r $< -r requirements/build.txt
	@# On every core, and without the libraries' own tests. A file that fails is compiled on use.
	@$(BIN)/python -m compileall -qq -j 0 -x '/tests/' .venv/lib 2> /dev/null || true
	$(BIN)/pip install --quiet --no-deps --no-build-isolation --editable .
	touch $@
