# Each target installs what it needs into .venv, once for each change of pyproject.toml.
PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python
# MOSEK stays off the environment's path: unlicensed, it breaks CVXPY's default solve().
MOSEK_FOLDER = $(VENV)/mosek-for-tests

option = $(if $(2),--$(1) $(2))
DATA_OPTION = $(if $(DATA),--data "$(patsubst ~/%,$(HOME)/%,$(DATA))")
REPRODUCE = $(strip $(DATA_OPTION) $(call option,only,$(ONLY)) $(call option,sizes,$(SIZES)) \
	$(call option,seeds,$(SEEDS)) $(call option,time-limit,$(TIME_LIMIT)) \
	$(call option,memory-limit,$(MEMORY_LIMIT)) $(call option,solver,$(SOLVER)) $(ARGS))

.PHONY: help demo docs frameworks test test-mosek bench reproduce reproduce-full clean
.NOTPARALLEL:

help:
	@echo 'make demo            solve a small nonconvex model'
	@echo 'make test            lint, check imports and types, run the tests (ARGS= goes to pytest)'
	@echo 'make test-mosek      test the route to MOSEK, which needs no licence (ARGS= goes to pytest)'
	@echo 'make frameworks      install PyTorch, JAX and cvxpylayers, whose tests are otherwise skipped'
	@echo 'make docs            build the manual in build/site'
	@echo 'make bench           run the benchmarks (DATA=folder ONLY="name ..." ARGS=)'
	@echo "make reproduce       rebuild the paper's tables and figures in build/report"
	@echo '                     (DATA= ONLY= SIZES= SEEDS= TIME_LIMIT= MEMORY_LIMIT= SOLVER= ARGS=)'
	@echo "make reproduce-full  the same on the paper's whole grid"
	@echo 'make clean           remove the environment and caches; keep reports and saved runs'
	@echo 'PYTHON= names the interpreter, which must be Python 3.11 or later.'

demo: $(VENV)/.core
	$(RUN) examples/demo.py

# On Linux, PyPI's PyTorch is a CUDA build of several GB. PIP_EXTRA_INDEX_URL can name a CPU one.
frameworks: $(VENV)/.extra-test
	$(RUN) -m pip install --quiet --disable-pip-version-check torch==2.13.0 'jax>=0.8' 'cvxpylayers>=1'

test: $(VENV)/.extra-test
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(VENV)/bin/lint-imports --no-cache
	$(RUN) -m mypy
	$(RUN) -m pytest -n 2 $(ARGS)

test-mosek: $(VENV)/.extra-test $(MOSEK_FOLDER)/.installed
	PYTHONPATH="$(MOSEK_FOLDER)" $(RUN) -m pytest -rs tests/mosek_route $(ARGS)

docs: $(VENV)/.extra-docs
	$(RUN) -m mkdocs build

bench: $(VENV)/.extra-bench
	$(RUN) -m benchmarks $(strip $(DATA_OPTION) $(call option,only,$(ONLY)) $(ARGS))

reproduce: $(VENV)/.extra-reproduce
	$(RUN) -m reproductions $(REPRODUCE)

reproduce-full: $(VENV)/.extra-reproduce
	$(RUN) -m reproductions --full $(REPRODUCE)

clean:
	rm -rf .venv build/lib build/bdist.* dist *.egg-info .mypy_cache .pytest_cache .ruff_cache
	find . -name __pycache__ -type d -prune -exec rm -rf {} +

$(VENV)/.created:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || { \
		echo "Python 3.11 or later is needed, and '$(PYTHON)' is older or missing." >&2; \
		echo "Name another, as in: make demo PYTHON=python3.12" >&2; exit 1; }
	$(PYTHON) -m venv $(VENV)
	@touch $@

$(VENV)/.core: pyproject.toml $(VENV)/.created
	$(RUN) -m pip install --quiet --disable-pip-version-check --editable .
	@touch $@

# Where pip finds no wheel, nothing is marked as installed, and the tests skip themselves.
$(MOSEK_FOLDER)/.installed: pyproject.toml $(VENV)/.created
	$(RUN) -m pip install --quiet --disable-pip-version-check --no-deps --only-binary :all: \
		--upgrade --target "$(MOSEK_FOLDER)" 'mosek>=11,<12' && touch $@ \
		|| echo 'MOSEK could not be installed here, so its tests are skipped.' >&2

$(VENV)/.extra-%: pyproject.toml $(VENV)/.created
	$(RUN) -m pip install --quiet --disable-pip-version-check --editable '.[$*]'
	@touch $@
