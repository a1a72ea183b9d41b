# Each target builds the environment it needs. Choose another Python with PYTHON=python3.13.
PYTHON ?= python3
VENV ?= .venv

.PHONY: demo docs lint soak test test-hosts test-newest test-oldest test-quick tests

demo: .venv-demo/installed
	.venv-demo/bin/rvmd demo --overwrite

docs: $(VENV)/installed
	$(VENV)/bin/mkdocs build --strict

# The linters use one core, so they run beside the tests.
test: $(VENV)/installed
	$(MAKE) -j 2 lint tests

lint: docs
	$(VENV)/bin/ruff check .
	$(VENV)/bin/ruff format --check .
	$(VENV)/bin/mypy
	$(VENV)/bin/lint-imports

tests: $(VENV)/installed
	$(VENV)/bin/python -m compileall -q rvmd_dask  # once, for the many processes that the tests start
	$(VENV)/bin/pytest -q -n 2 --dist worksteal

# For the inner loop: no linters, and no test of several seconds.
test-quick: $(VENV)/installed
	$(VENV)/bin/pytest -q -n 2 --dist worksteal -m "not slow"

# A scheduler and five workers in six network namespaces. It needs Linux, root and iproute2.
test-hosts: $(VENV)/installed
	$(VENV)/bin/python -m tests.hosts

# The command through seeded faults, 20 times.
soak: $(VENV)/installed
	$(VENV)/bin/python -m tests.soak

# The tests on the lower bounds in pyproject.toml.
test-oldest:
	$(PYTHON) -m venv --clear .venv-oldest
	sed -n '/^dependencies/,/^all/p' pyproject.toml | grep -oE '"[^"]+>=[^"]+"' \
		| sed -E 's/"//g; s/\[.*\]//; s/>=/==/' > .venv-oldest/bounds.txt
	.venv-oldest/bin/pip install --quiet -c .venv-oldest/bounds.txt -e ".[dev]"
	.venv-oldest/bin/pytest -q -n 2

# The tests on the newest release of every library. Those come first to the newest Python, so
# name one, as with NEWEST=python3.14.
NEWEST ?= python3.13
test-newest:
	$(NEWEST) -m venv --clear .venv-newest
	.venv-newest/bin/pip install --quiet uv
	.venv-newest/bin/uv pip install --quiet --compile-bytecode --python .venv-newest -e ".[dev]"
	.venv-newest/bin/pytest -q -n 2

.venv-demo/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet -e ".[plot]"
	touch $@

# pip would take minutes over these 180 packages.
$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet uv
	$(@D)/bin/uv pip install --quiet --compile-bytecode --python $(@D) -e ".[dev]"
	touch $@
