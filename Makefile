PYTHON ?= python3
BIN := .venv/bin
# The tests start Python some hundred times, and import a small part of what is installed.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: run test acceptance lint docs benchmark

run: .venv/run.installed
	$(BIN)/cpid run sweeps/cost_prior.toml --store results/cost_prior.zarr
	@$(BIN)/cpid report results/cost_prior.zarr --output results/cost_prior.html

# The two test processes already fill both cores.
test acceptance: export OPENBLAS_NUM_THREADS = 1

test: .venv/dev.installed
	$(BIN)/python -m pytest -n 2 --dist loadfile

acceptance: .venv/dev.installed
	$(BIN)/python -m pytest -n 2 --dist loadfile -m acceptance

lint: .venv/dev.installed
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy

docs: .venv/dev.installed
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build --strict

benchmark: .venv/bench.installed
	$(BIN)/python -m benchmarks

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/run.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --editable .
	@touch $@

.venv/%.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/pip install --quiet --no-compile --editable ".[$*]"
	@touch $@
