# Each target sets up a virtual environment of its own under .venv/, the first time it runs.
PYTHON ?= python3
export PIP_DISABLE_PIP_VERSION_CHECK = 1

EXTRAS_demo = demo
EXTRAS_dev = dev
EXTRAS_bench = bench

.PHONY: demo check test peers lint bench clean
.PRECIOUS: .venv/%/installed

demo: .venv/demo/installed
	@exec .venv/demo/bin/gfs-sim demo $(ARGS)

check: lint
	.venv/dev/bin/pytest -n auto --maxprocesses 4 -q -m 'not slow' $(ARGS)

test: .venv/dev/installed
	.venv/dev/bin/pytest -n auto --maxprocesses 4 $(ARGS)

# Home Assistant, Zigbee2MQTT and ESPHome, for tests/peers. It needs micromamba, and installs
# once for all checkouts: into PEERS_FOLDER, or else ~/.cache/gfs-stream/peers.
peers:
	@$(PYTHON) tests/peers/programs.py

lint: .venv/dev/installed
	.venv/dev/bin/ruff check .
	.venv/dev/bin/ruff format --check .
	.venv/dev/bin/mypy
	.venv/dev/bin/lint-imports

bench: .venv/bench/installed
	.venv/bench/bin/python -m benchmarks.speed $(ARGS)

clean:
	rm -rf .venv

.venv/%/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Python 3.11 or newer is needed: try make PYTHON=python3.11")'
	@echo "Installing into .venv/$*, which takes a minute or two the first time"
	@$(PYTHON) -m venv .venv/$*
	@.venv/$*/bin/python -m pip install --quiet --editable '.[$(EXTRAS_$*)]'
	@touch $@
