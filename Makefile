# PYTHON makes the virtual environment; everything else runs inside that.
PYTHON ?= python3
VENV ?= .venv
PY = $(VENV)/bin/python
INSTALL = sh install.sh --venv $(VENV) $(INSTALL_OPTIONS)

# $(WITH)NAME is a stamp: the package and its extra NAME are installed. It is written
# last, so an interrupted set-up is taken up again.
WITH = $(VENV)/.installed-

.NOTPARALLEL:
.PHONY: help setup demo test test-newest mumps lint figures bench docs tutorials \
	check-tutorials check-docs dist check-dist

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "make %-16s %s\n", $$1, $$2}' Makefile

setup: $(WITH)test ## Install Kwant, the package and the test tools into .venv

demo: $(WITH)base ## Show a kagome corner state and a honeycomb hinge wire
	$(PY) -m kwant_boundaries

test: $(WITH)test ## Run the tests
	OPENBLAS_NUM_THREADS=1 $(PY) -m pytest --numprocesses auto --maxprocesses 4 $(TESTS)

# Each version has its own environment, which pip fills with the newest NumPy and SciPy.
test-newest: ## Run the tests on the machine's newest supported Python, without MUMPS
	@sh tools/newest_python.sh | if read -r version python; then \
		echo "Testing on Python $$version ($$python), without MUMPS."; \
		$(MAKE) test VENV=.venv-$$version PYTHON="$$python" \
			INSTALL_OPTIONS=--without-mumps; \
	else echo "No supported Python was found: the tests without MUMPS did not run."; fi

mumps: ## Install MUMPS (Debian or Ubuntu, as root or with sudo) and rebuild Kwant
	sh tools/install_mumps.sh
	$(PY) -c 'import kwant.solvers.mumps' 2>/dev/null || \
		$(INSTALL) --rebuild --kwant-only $(PYTHON)
	$(PY) -W ignore -c 'import kwant.solvers.mumps; print("Kwant uses MUMPS.")'

lint: $(WITH)lint ## Check style and types
	$(PY) -m ruff check .
	$(PY) -m ruff format --check .
	$(PY) -m mypy kwant_boundaries

figures: $(WITH)base ## Redraw the pictures of the manual
	$(PY) docs/figures.py

bench: $(WITH)base ## Time the package against plain Kwant scripts
	$(PY) benchmarks/run.py

docs: $(WITH)docs ## Build the manual, with all examples executed, in docs/_build/html
	rm -rf docs/reference
	$(PY) -m sphinx -W --keep-going -E docs docs/_build/html

tutorials: $(WITH)tutorials ## Open the tutorials in Jupyter
	PATH="$(abspath $(VENV))/bin:$$PATH" jupyter lab tutorials \
		$(if $(filter 0,$(shell id -u)),--allow-root)

check-tutorials: $(WITH)tutorials ## Execute the tutorials, leaving them unchanged
	$(PY) tools/check_tutorials.py

check-docs: $(WITH)test ## Run the Python examples of the README and the manual
	$(PY) tools/check_docs.py $(PAGES)

dist: $(WITH)dist ## Build a wheel and an sdist in dist/
	rm -rf dist
	$(PY) -m build

check-dist: dist ## Install from the wheel and from git in fresh environments
	sh tools/check_dist.sh $(PYTHON)

$(WITH)%: setup.cfg pyproject.toml install.sh
	$(INSTALL) --editable $(if $(filter base,$*),,--extras $*) $(PYTHON)
	@touch $(WITH)base $@
