PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-long coverage test-deployments test-upgrade test-go test-java test-node test-containers test-models go-stubs node released faults fuzz soak lint format generate bench release-protos pins

demo: $(VENV)/.product
	$(BIN)/warmside demo $(if $(KEEP),--keep) $(if $(FOLDER),"$(FOLDER)")

# Three processes even on two cores, because many tests wait for a lease to run out.
SIDE_BY_SIDE := --numprocesses 3 --dist loadfile
SUITE := not (deployments or go or java or node)
test: $(VENV)/.tools
	$(BIN)/pytest $(SIDE_BY_SIDE) -m "$(SUITE) and not long" $(ARGS)

test-long: $(VENV)/.tools
	$(BIN)/pytest $(SIDE_BY_SIDE) -m "$(SUITE) and long" $(ARGS)

coverage: $(VENV)/.tools
	$(BIN)/python tools/measure_coverage.py $(SIDE_BY_SIDE) -m "$(SUITE)" --timeout 300 $(ARGS)

# deploy/, failovers, and the suites of values, views, events and the ledger again, on other deployments of Redis and Postgres.
ENGINES ?= sentinel cluster debian
ON_EVERY_ENGINE := values/test_values values/test_tiers values/test_grpc_contract \
  values/test_no_expiry values/test_compare_and_set values/test_switching_stores \
  compute/test_get_or_compute compute/test_memoize ledger/test_locks ledger/test_idempotency ledger/test_counters \
  media/test_hot_files media/test_events media/test_slots media/test_objects
test-deployments: $(VENV)/.tools
	$(BIN)/pytest --numprocesses 2 -m deployments $(ARGS)
	set -e; for engines in $(ENGINES); do \
	  TEST_ENGINES=$$engines $(BIN)/pytest --numprocesses 2 --dist loadfile -m "not breaks_stores" $(ARGS) \
	    $(ON_EVERY_ENGINE:%=tests/system/%.py); \
	done

# Every release, oldest first. What each has stored must open, and the last one's apps must work.
RELEASES := b604539 a7fb607
RELEASED_SOURCE := build/source-$(lastword $(RELEASES))
$(RELEASES:%=build/source-%): build/source-%:
	mkdir -p build && git archive --prefix $(@F)/ --output $@.tar $* && tar xf $@.tar -C build

build/release-%/.installed: | build/source-%
	rm -rf $(@D) && $(PYTHON) -m venv $(@D)
	cd build/source-$* && ../release-$*/bin/pip install --quiet --constraint constraints.txt '.[all]'
	@touch $@

released: $(RELEASES:%=build/release-%/.installed)

test-upgrade: $(VENV)/.tools released
	RELEASES="$(RELEASES)" $(BIN)/pytest --numprocesses 2 $(ARGS) tests/upgrade

node:
	cd clients/node && npm ci --ignore-scripts --no-audit --no-fund && npm run build
	mkdir -p build && cd clients/node && npm pack --silent --pack-destination ../../build

test-node: node $(VENV)/.tools
	cd clients/node && npm run lint && npm test
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m node $(ARGS)

go-stubs: $(VENV)/.tools
	cd tests/go && $(abspath $(BIN))/buf generate

test-go: $(VENV)/.tools
	! gofmt -l clients/go tests/go | grep .
	cd tests/go && go vet ./... warmside/... && go tool staticcheck ./... warmside/...
	rm -rf build/go && cd tests/go && $(abspath $(BIN))/buf generate --output ../../build/go/tests/go
	diff --recursive build/go/clients/go/gen clients/go/gen
	cd clients/go && go test ./... && GOOS=windows CGO_ENABLED=0 go build ./...
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m go $(ARGS)

test-java: $(VENV)/.tools
	mvn --batch-mode --no-transfer-progress --file clients/java checkstyle:check
	$(BIN)/pytest -m java $(ARGS)

# It needs root, podman, runc and debootstrap, and otherwise says that it skips.
test-containers: $(VENV)/.tools
	$(BIN)/python -m tests.containers

test-models: $(VENV)/.tools
	$(BIN)/pytest --numprocesses 2 $(ARGS) tests/models

faults: $(VENV)/.tools
	$(BIN)/python -m tests.faults $(ARGS)

# Ten minutes, unless ARGS has another -max_total_time.
fuzz: $(VENV)/.tools
	$(BIN)/pip install --quiet 'atheris>=3'
	mkdir -p build/fuzz
	$(BIN)/python -m tests.faults.fuzz -max_total_time=600 -max_len=600 -artifact_prefix=build/ $(ARGS) build/fuzz

soak: $(VENV)/.tools
	$(BIN)/python -m tests.faults.soak $(ARGS)

lint: $(VENV)/.tools $(RELEASED_SOURCE)
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports
	$(BIN)/buf lint
	$(BIN)/buf breaking --against tools/released-protos.binpb
	$(BIN)/buf format --diff --exit-code
	$(BIN)/python tools/check_api.py $(RELEASED_SOURCE)/clients/python
	$(BIN)/python tools/generate.py --check
	$(BIN)/python tools/reference.py --check

format: $(VENV)/.tools
	$(BIN)/ruff format .
	$(BIN)/ruff check --fix --output-format concise .
	$(BIN)/buf format --write

generate: $(VENV)/.tools
	$(BIN)/python tools/generate.py
	$(BIN)/python tools/reference.py

bench: $(VENV)/.tools
	$(BIN)/python -m tests.benchmarks $(ARGS)

# At a release: makes the present contract the one that `buf breaking` guards.
release-protos: $(VENV)/.tools
	$(BIN)/buf build --exclude-source-info --output tools/released-protos.binpb

# Moves every pin to the newest version that works together with the others.
pins:
	rm -rf build/pins && $(PYTHON) -m venv build/pins
	build/pins/bin/pip install --quiet --editable '.[all,dev]'
	{ echo '# The versions that development and CI use. Written by `make pins`.'; \
	  build/pins/bin/pip freeze --exclude-editable; } > constraints.txt

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "Python 3.11 or later is needed: make PYTHON=python3.11")'
	$(PYTHON) -m venv $(VENV)

$(VENV)/.product: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[all]'
	@touch $@

$(VENV)/.tools: pyproject.toml constraints.txt | $(BIN)/python
	$(BIN)/pip install --quiet --constraint constraints.txt --editable '.[all,dev]'
	@touch $@ $(VENV)/.product
