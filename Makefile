PYTHON ?= python3
BIN := .venv/bin
INSTALL := $(BIN)/python -m pip install --quiet --constraint constraints.txt

.PHONY: demo docs test test-slow lint benchmarks gpu compatibility test-oldest test-newest test-cuda-build test-aarch64

demo: .venv/plot.installed
	$(BIN)/python examples/demo.py out
	$(BIN)/amil reproduce --quick --out out

docs: .venv/docs.installed
	$(BIN)/sphinx-build --fail-on-warning --fresh-env --quiet docs build/docs

test: .venv/test.installed .venv/ptxas.found
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m "not slow"

test-slow: .venv/test.installed .venv/ptxas.found
	$(BIN)/pytest --numprocesses 2 --dist worksteal -m slow

lint: .venv/test.installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

BENCHMARKS := headline calls programs compilation eager training device default features accuracy gradients scaling expectations checking fields gpu_kernels release
benchmarks: .venv/benchmarks.installed .venv/ptxas.found
	for name in $(BENCHMARKS); do $(BIN)/python benchmarks/$$name.py || exit 1; done

# For a machine with an NVIDIA GPU. It prints a report to send to the maintainers.
gpu: .venv/test.installed .venv/ptxas.found
	$(BIN)/python benchmarks/gpu.py

# Each part downloads up to several gigabytes. TESTS picks tests, as in TESTS=tests/compiler/test_special_values.py.
compatibility: test-oldest test-newest test-cuda-build test-aarch64

# $(call test_with,name,Python,pip's arguments)
define test_with
$(2) -m venv --clear .venv-$(1)
.venv-$(1)/bin/python -m pip install --quiet $(3) ".[test]"
.venv-$(1)/bin/pytest --numprocesses 2 $(TESTS)
endef

OLDEST_PYTHON ?= python3.10
test-oldest:
	$(call test_with,oldest,$(OLDEST_PYTHON),--constraint constraints-oldest.txt)

test-newest:
	$(call test_with,newest,$(PYTHON))

# On Linux this release is a CUDA build, whose autograd differs even for CPU tensors. It needs no GPU.
test-cuda-build:
	$(call test_with,cuda,$(PYTHON),torch==2.14.1)
	.venv-cuda/bin/python -c "import torch; assert torch.version.cuda, 'this was no CUDA build'"

# It needs Debian's qemu-user and mmdebstrap. Emulation is slow, so it takes the kernels' tests.
test-aarch64:
	PYTHON=$(PYTHON) sh tests/aarch64.sh .venv-aarch64
	.venv-aarch64/python -m pytest $(or $(TESTS),tests/compiler/test_special_values.py tests/plugins/test_authors_vectors.py)

# The tests assemble GPU kernels with ptxas. NVIDIA's wheel has it for these platforms; elsewhere they skip.
PTXAS_WHEEL := nvidia-cuda-nvcc-cu12; sys_platform == 'linux' and platform_machine in 'x86_64 aarch64'
.venv/ptxas.found: constraints.txt | .venv/test.installed
	command -v ptxas || $(INSTALL) "$(PTXAS_WHEEL)"
	touch $@

.venv/%.installed: pyproject.toml constraints.txt | $(BIN)/python
	$(INSTALL) --editable ".[$*]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv .venv
