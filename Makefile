PYTHON ?= python3
PRESET ?= cpu
OFFLINE = unshare $$([ "$$(id -u)" = 0 ] || echo -r) -n
# Packages are installed without bytecode, and only the modules in use get theirs.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-slow lint tpu gpu

demo: .venv-demo/installed
	mkdir -p out
	.venv-demo/bin/jaxsched schedule examples/perception.csv --kinds=gpu,gpu,cpu,cpu --bandwidth=8 \
		--output=out/result.json --plot=out/gantt.png --report=out/report.html

test: .venv/installed
	.venv/bin/pytest -n 2 --dist worksteal -m "not slow"

test-slow: .venv/installed
	.venv/bin/pytest -n 2 --dist worksteal -m slow

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

# The TPU compiler, without a TPU. It has an environment of its own, and no network.
tpu: .venv-tpu/installed
	$(OFFLINE) .venv-tpu/bin/python -m experiments.compilers.tpu_estimates --preset=$(PRESET) $(FLAGS)

# The same for XLA's GPU compiler.
gpu: .venv-gpu/installed
	$(OFFLINE) .venv-gpu/bin/python -m experiments.compilers.gpu_counts --preset=$(PRESET) $(FLAGS)

.venv-demo/installed: EXTRA = plot
.venv-tpu/installed: EXTRA = tpu
.venv-gpu/installed: EXTRA = gpu-compiler
.venv/installed: EXTRA = dev
.venv/installed .venv-demo/installed .venv-tpu/installed .venv-gpu/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --no-compile --editable ".[$(EXTRA)]"
	touch $@
