PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/pip install --quiet --constraint constraints.txt --editable
PYTEST := OMP_NUM_THREADS=1 $(BIN)/pytest --quiet --numprocesses 2 --dist worksteal

.PHONY: run test lint pytest test-slow test-saelens test-deepinv test-oldest bench docs

# Each run gets a folder of its own, because results are never overwritten.
run: .venv/.run
	$(BIN)/torch-iista train --config configs/self_tuning.yaml \
		--out runs/$$(date +%Y%m%d-%H%M%S)

# Side by side, since the static checks would leave a core idle.
test: .venv/.dev
	$(MAKE) --jobs 2 lint pytest

lint: .venv/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/lint-imports
	$(BIN)/mypy

pytest: .venv/.dev
	$(PYTEST) -m "not slow"

test-slow: .venv/.dev
	$(PYTEST) -m slow

# SAELens is a large install, so its tests have a target of their own.
test-saelens: .venv/.dev .venv/.saelens
	$(BIN)/pytest --quiet tests/test_saelens.py

# deepinv needs a torchvision that matches PyTorch, so it gets an environment of its own.
test-deepinv:
	$(PYTHON) -m venv .venv/deepinv
	.venv/deepinv/bin/pip install --quiet torch==2.14.1 torchvision==0.29.1 pytest hypothesis \
		torchkbnufft "mri-nufft[finufft]" --editable ".[deepinv,images]"
	.venv/deepinv/bin/pytest --quiet tests/test_deepinv.py

# The tests again, on the oldest PyTorch that pyproject.toml admits.
test-oldest:
	$(PYTHON) -m venv .venv/oldest
	.venv/oldest/bin/pip install --quiet "torch==2.7.*" --editable ".[dev]"
	OMP_NUM_THREADS=1 .venv/oldest/bin/pytest --quiet --numprocesses 2 --dist worksteal

bench: .venv/.bench .venv/.saelens
	$(BIN)/python -m benchmarks

docs: .venv/.docs
	$(BIN)/mkdocs build --strict

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) .
	touch $@

.venv/.dev .venv/.bench .venv/.saelens .venv/.docs: .venv/.%: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) ".[$*]"
	touch $@
