PYTHON ?= python3
BIN := .venv/bin
# With CPU=1, a new environment gets a torch without CUDA, which saves several GB on Linux.
CPU ?=
TORCH_INDEX ?= https://download.pytorch.org/whl/cpu

.PHONY: demo test lint gpu

demo: .venv/installed
	$(BIN)/lred demo

test: .venv/installed
	$(BIN)/pytest -q

lint: .venv/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# Runs the CUDA tests, then prints rows for docs/speed.md. It stops at once if no GPU can be used.
gpu: .venv/installed
	$(BIN)/lred scan fixtures/demo/clean.onnx --device cuda --detector graph --no-cache
	$(BIN)/pytest -q -k on_cuda
	$(BIN)/python -m benchmarks.speed --device cuda --cases demo resnet18-224 resnet50

# Before 23.3, pip rejects wheels on PyTorch's index over the spelling of their names.
.venv/installed: pyproject.toml
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or newer is needed: run make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet 'pip>=23.3'
	$(if $(CPU),$(BIN)/pip install --quiet torch torchvision --index-url $(TORCH_INDEX))
	$(BIN)/pip install --quiet --editable '.[dev]'
	touch $@
