# Each target makes the environment that it needs, under .venv/.
PYTHON ?= python3
# The libraries are installed uncompiled, so each process would otherwise compile them anew.
unexport PYTHONDONTWRITEBYTECODE
PYTEST = OPENBLAS_NUM_THREADS=1 $(<D)/bin/python -m pytest --quiet --numprocesses auto
.PHONY: example test test-oldest lint docs simulations speed real-data figures

.venv/example/ready: EXTRAS :=
.venv/dev/ready: EXTRAS := [test,lint,docs]
.venv/oldest/ready: EXTRAS := [test]
.venv/oldest/ready: PINS := --constraint .ci/oldest.txt
.venv/oldest/ready: .ci/oldest.txt

.venv/%/ready: pyproject.toml
	$(PYTHON) -m venv --clear $(@D)
	$(@D)/bin/python -m pip install --quiet --disable-pip-version-check --no-compile $(PINS) --editable ".$(EXTRAS)"
	touch $@

example: .venv/example/ready
	$(<D)/bin/python examples/pbcseq.py build/example

test: .venv/dev/ready
	$(PYTEST)

# Old libraries differ in how they read data and write results, and bear on no estimator more than
# another. So this leaves out the repeats over estimators, the grid's pairs, and the tests that start
# new processes.
test-oldest: .venv/oldest/ready
	$(PYTEST) --ignore tests/test_properties.py --ignore tests/test_benchmarks.py \
		-k "not (iterated- or onestep-ar1 or scores-exchangeable or scores-ar1 or unstructured \
		or cauchit or loglog or test_example or fresh_process or any_n_jobs or in_parallel \
		or cap_on_memory or multiprocessing or random_term or reaches_the_quantities \
		or dense or reweighting or agrees_roughly or short_cuts or changes_no_bit or narrowing \
		or (checks_plots and not all) or explicit_refits \
		or (test_grid and +) or whole_analysis or derivatives_in)"

lint: .venv/dev/ready
	$(<D)/bin/ruff check .
	$(<D)/bin/ruff format --check .
	$(<D)/bin/mypy
	$(<D)/bin/lint-imports --no-cache

docs: .venv/dev/ready
	$(<D)/bin/sphinx-build --fail-on-warning --keep-going --quiet docs build/docs

simulations: .venv/example/ready
	$(<D)/bin/python -m benchmarks.paper
	$(<D)/bin/python -m benchmarks.estimators
	$(<D)/bin/python -m benchmarks.inference
	$(<D)/bin/python -m benchmarks.visits
	$(<D)/bin/python -m benchmarks.imputation
	$(<D)/bin/python -m benchmarks.small_samples
	$(<D)/bin/python -m benchmarks.trials
	$(<D)/bin/python -m benchmarks.populations
	$(<D)/bin/python -m benchmarks.protocols
	$(<D)/bin/python -m benchmarks.structure
	$(<D)/bin/python -m benchmarks.mixed
	$(<D)/bin/python -m benchmarks.deaths
	$(<D)/bin/python -m benchmarks.planning

speed: .venv/example/ready
	$(<D)/bin/python -m benchmarks.speed
	$(<D)/bin/python -m benchmarks.questions_speed
	$(<D)/bin/python -m benchmarks.mixed_speed
	$(<D)/bin/python -m benchmarks.deaths_speed

real-data: .venv/example/ready
	$(<D)/bin/python -m benchmarks.real_data
	$(<D)/bin/python -m benchmarks.forecasts

figures: .venv/example/ready
	$(<D)/bin/python -m benchmarks.figures
