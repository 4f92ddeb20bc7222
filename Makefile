PYTHON ?= python3
VENV ?= .venv
NODES ?= 1
BIN := $(VENV)/bin

.PHONY: bench demo docs quick studies test test-debezium lint kafka install

demo: $(VENV)/.runtime
	@$(BIN)/streambma demo

# Three processes for two cores, since the tests on Kafka spend much of their time waiting.
test: $(VENV)/.dev
	$(BIN)/pytest --durations=25 -n 3 --dist loadfile -m "not (alone or study)"
	$(BIN)/pytest --durations=5 -m alone

studies: $(VENV)/.dev
	$(BIN)/pytest --durations=10 -n 2 -m study

# Needs Java, Maven and PostgreSQL's server (Debian: postgresql).
test-debezium: $(VENV)/.dev
	$(BIN)/pytest tests/services/test_debezium.py

quick: lint
	$(BIN)/pytest -q -n 2 --dist loadfile -m "not (kafka or slow or study)"

docs: $(VENV)/.dev
	$(BIN)/python docs/generate.py

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

# Needs Java, Maven and R's BMS (Debian: r-cran-bms).
bench: $(VENV)/.dev
	@$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[bench]'
	$(BIN)/python benchmarks/speed_defaults.py
	$(BIN)/python benchmarks/speed_models.py
	$(BIN)/python benchmarks/speed_methods.py
	$(BIN)/python benchmarks/speed_files.py
	$(BIN)/python benchmarks/speed_glum.py
	$(BIN)/python benchmarks/any_order.py
	$(BIN)/python benchmarks/speed_kafka.py
	$(BIN)/python benchmarks/backfill.py
	$(BIN)/python benchmarks/growth.py
	$(BIN)/python benchmarks/against_release.py

kafka:
	$(PYTHON) infra/kafka/launch.py --nodes $(NODES)

install: $(VENV)/.runtime

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.runtime: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing streambma into $(VENV)"
	@$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e .
	@touch $@

$(VENV)/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	@echo "Installing streambma and its test tools into $(VENV)"
	@$(BIN)/pip install --quiet --disable-pip-version-check -c constraints.txt -e '.[dev]'
	@touch $@ $(VENV)/.runtime
