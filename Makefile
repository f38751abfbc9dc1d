# Each target sets up what it needs in $(VENV). To choose the interpreter: make demo PYTHON=python3.12
PYTHON ?= python3
VENV ?= .venv
RUN = $(VENV)/bin/python

.PHONY: demo test check bench clean

demo: $(VENV)/.has-base
	@mkdir -p out
	$(RUN) -m flowtape optimize williams-otto --report out/williams-otto.html
	$(RUN) -m flowtape check williams-otto
	$(RUN) -m flowtape graph williams-otto --expand reactor --output out/williams-otto.svg

# One thread for each test process, or the linear algebra of one starves the others.
test: $(VENV)/.has-test
	OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(RUN) -m pytest -q -n auto --maxprocesses 8 --dist worksteal $(OPTIONS)

check: $(VENV)/.has-check
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy --strict

bench: $(VENV)/.has-bench
	$(RUN) -m benchmarks

clean:
	rm -rf .venv out build dist *.egg-info .mypy_cache .ruff_cache .pytest_cache .hypothesis

$(VENV)/.created:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "flowtape needs Python 3.11 or newer. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv $(VENV)
	@touch $@

$(VENV)/.has-base: EXTRAS =
$(VENV)/.has-test: EXTRAS = [test]
$(VENV)/.has-check: EXTRAS = [test,check]
$(VENV)/.has-bench: EXTRAS = [bench]
$(VENV)/.has-base $(VENV)/.has-test $(VENV)/.has-check $(VENV)/.has-bench: pyproject.toml | $(VENV)/.created
	@echo "Installing flowtape$(EXTRAS) and its dependencies in $(VENV)"
	@$(RUN) -m pip install --quiet --disable-pip-version-check --editable '.$(EXTRAS)'
	@touch $@
