PYTHON ?= python3
VENV ?= .venv
DEMO_REPORT ?= build/demo-report.html
BIN := $(VENV)/bin
# One more than the cores, since many tests wait for the programs that they start.
WORKERS ?= $(shell cores=$$(env -u OMP_NUM_THREADS nproc); echo $$((cores < 7 ? cores + 1 : 8)))
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check --constraint constraints.txt

.PHONY: help demo test test-fast test-deployment test-versions lint benchmarks installer clean

help:
	@echo "make demo       train on simulated parts, see an alarm arrive over MQTT, and get the part's report"
	@echo "make test       install what the tests need, then run ruff, mypy and pytest"
	@echo "make test-fast  the tests that need no torch, broker or browser, in under a minute"
	@echo "make test-versions  the readers' tests on the newest Python and packages, and on the oldest allowed"
	@echo "make test-deployment  the installer, unit and playbook under systemd in a container; needs root"
	@echo "make lint       ruff and mypy alone"
	@echo "make benchmarks measure speed and memory; CASES='paper default' chooses some"
	@echo "make installer  build the offline installer for an industrial PC, in dist/"
	@echo "make clean      remove the environment and all that was built"

demo: $(VENV)/demo-installed
	@$(BIN)/python -m blast_training.demo $(DEMO_REPORT)

test: lint
	sh tests/install-tools.sh $(VENV)
	$(BIN)/python -m compileall -q agent offline_training
	$(BIN)/pytest --numprocesses $(WORKERS) --dist loadgroup --quiet $(PYTEST_ARGS)

test-fast: $(VENV)/test-installed
	$(BIN)/pytest -p tests.support.fast --numprocesses auto --maxprocesses 4 --quiet -rfE $(PYTEST_ARGS)

test-versions: | $(BIN)/pip
	$(INSTALL) uv
	PYTEST_ARGS="$(PYTEST_ARGS)" sh tests/versions.sh $(VENV) $(ENDS)

test-deployment: $(VENV)/test-installed
	sh tests/install-tools.sh $(VENV)
	$(BIN)/pytest tests/container/under_systemd.py tests/container/node_red.py $(PYTEST_ARGS)

lint: $(VENV)/test-installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

benchmarks: $(VENV)/test-installed
	$(BIN)/python -m benchmarks.speed $(CASES)

installer: | $(BIN)/pip
	$(BIN)/python deploy/build_installer.py $(INSTALLER_ARGS)

clean:
	rm -rf $(VENV) build dist tests/*/node_modules

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or later is needed: make PYTHON=python3.11 ...")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/demo-installed: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing packages into $(VENV). The first time takes some minutes: PyTorch is large."
	$(INSTALL) --editable ".[train,demo]"
	@touch $@

$(VENV)/test-installed: $(VENV)/demo-installed tests/requirements.txt
	$(INSTALL) --editable ".[genicam,opcua]" --requirement tests/requirements.txt
	@touch $@
