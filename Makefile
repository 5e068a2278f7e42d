PYTHON ?= python3

.PHONY: demo test lint

demo: .venv-demo/installed
	mkdir -p out
	.venv-demo/bin/jaxsched schedule jaxsched/assets/inception_v1.json --num_devices=2 \
		--bandwidth=1e9 --sampler=gflownet --output=out/result.json --plot=out/gantt.png

test: .venv/installed
	.venv/bin/pytest -n 2 --dist loadfile --no-loadscope-reorder

lint: .venv/installed
	.venv/bin/ruff check .
	.venv/bin/ruff format --check .
	.venv/bin/mypy

.venv-demo/installed: EXTRA = plot
.venv/installed: EXTRA = dev
.venv/installed .venv-demo/installed: pyproject.toml
	$(PYTHON) -m venv $(@D)
	$(@D)/bin/pip install --quiet --editable ".[$(EXTRA)]"
	touch $@
