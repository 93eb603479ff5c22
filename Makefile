# An interpreter of Python 3.15 or later. By default scripts/create-venv looks for one.
PYTHON ?=
VENV ?= .venv
BIN = $(VENV)/bin
AS_ROOT = scripts/as-root
LAB_PACKAGES = nftables mininet openvswitch-switch ffmpeg ethtool iproute2 iputils-ping net-tools
TEST_PACKAGES = $(LAB_PACKAGES) etcd-server openssl
# Ubuntu has Chromium only as a snap; the page's tests are skipped where there is none.
BROWSER_PACKAGES = $(shell grep -qs '^ID=debian' /etc/os-release && echo chromium chromium-driver)
PYTEST_AS_ROOT = $(AS_ROOT) --if-possible $(BIN)/python -m pytest -p no:cacheprovider
FUZZ_SECONDS ?= 600
# FRR's dependencies in the guest, where it is only unpacked.
GUEST_PACKAGES = kmod $(shell scripts/libraries-of frr)
export OBSTA_DATAPATH ?= $(DATAPATH)

.PHONY: help install lab-packages demo lab test-programs test test-unit test-field test-slow test-kernel stateful soak soak-calm test-package docs lint prometheus axe-core check-alerts fuzz package \
	benchmark benchmark-optimum benchmark-campus benchmark-lab benchmark-release testbed replay reproduce

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "%-18s %s\n", $$1, $$2}' Makefile

# Ryu and OBSTA, and these of setup.cfg's extras. Each target lists its extras.
with = $(VENV)/.installed $(addprefix $(VENV)/.extra-,$(1))
LAB = $(call with,lab) lab-packages
UNIT = $(call with,unit lab cluster plot)

install: $(call with,cluster plot) ## Create .venv with Ryu and OBSTA

$(VENV)/.installed: setup.cfg .python-version scripts/create-venv
	@scripts/create-venv $(VENV) $(PYTHON)
	@touch $@

$(VENV)/.extra-%: $(VENV)/.installed
	@scripts/add-extra $(VENV) $*
	@touch $@

lab-packages: ## Install Mininet, Open vSwitch and ffmpeg
	@scripts/system-packages $(LAB_PACKAGES)

demo: $(LAB) ## Stream a video to receivers that join and leave [TOPOLOGY=paper20]
	@$(AS_ROOT) $(BIN)/python -m mininet_scripts.demo $(TOPOLOGY)

lab: $(LAB) ## The Mininet prompt, with the controller running [TOPOLOGY=ring CHANNELS=0 OPTIONS=name=value DATAPATH=user]
	@$(AS_ROOT) $(BIN)/python -m mininet_scripts.play $(or $(TOPOLOGY),ring) $(OPTIONS) --channels $(or $(CHANNELS),0)

test-programs:
	@scripts/system-packages $(TEST_PACKAGES) $(BROWSER_PACKAGES) || echo "Going on without those packages."
	@$(MAKE) --silent --no-print-directory --keep-going prometheus axe-core || echo "Going on without that."

test: $(VENV)/.installed test-programs ## Run the tests; those of the lab are skipped where it cannot run
	@$(MAKE) --silent --no-print-directory $(call with,test)
	$(BIN)/python -m pytest -m 'not lab and not slow' --numprocesses 2 --dist worksteal
	$(PYTEST_AS_ROOT) -m 'lab and not package and not field and not slow and not kernel' --numprocesses 2 --dist worksteal

test-unit: $(UNIT) ## Only the tests that need neither root nor other programs [ONLY=names]
	$(BIN)/python -m pytest -p no:cacheprovider -m 'not lab and not tools and not slow' -k '$(ONLY)'

test-field: $(LAB) $(UNIT) ## Slow tests in the lab: silent link failures, late switches, loops, losses, thousands of streams, a round of the soak
	@scripts/system-packages etcd-server
	$(PYTEST_AS_ROOT) -m 'field and not slow'

test-slow: $(LAB) $(UNIT) ## Tests too slow for CI: a backup encoder, small losses, 100 bridges
	@scripts/system-packages etcd-server
	$(PYTEST_AS_ROOT) -m slow

test-kernel: $(LAB) $(UNIT) ## FRR, igmpproxy, 802.1Q and the kernel datapath, under User-Mode Linux [ONLY=frr]
	@scripts/system-packages $(GUEST_PACKAGES)
	$(AS_ROOT) $(BIN)/python -m mininet_scripts.guest $(abspath $(BIN))/python -m pytest -p no:cacheprovider --color=no \
		--durations 8 -m kernel -k '$(ONLY)' tests/kernel

stateful: $(UNIT) ## Many seeds of the test that mixes all faults on emulated switches [SEEDS=5000]
	OBSTA_SEEDS=$(or $(SEEDS),5000) $(BIN)/python -m pytest -q --numprocesses 2 tests/controller/test_stateful.py

soak: $(LAB) ## Random overlapping faults on Open vSwitch [MINUTES=30 SEED=1]
	@$(AS_ROOT) $(BIN)/python -m benchmarks.soak --minutes $(or $(MINUTES),30) --seed $(or $(SEED),1)

soak-calm: $(LAB) ## Zapping, varying rates and reloads of a large playlist, which must raise no finding [MINUTES=10 SEED=1]
	@$(AS_ROOT) $(BIN)/python -m benchmarks.soak_without_faults --minutes $(or $(MINUTES),10) --seed $(or $(SEED),1)

test-package: $(LAB) $(UNIT) $(call with,package) ## Install the wheel and the git URL in clean environments, and upgrade from the latest release
	$(PYTEST_AS_ROOT) -m package tests/integration/test_package.py --numprocesses 2
	$(PYTEST_AS_ROOT) -m package --ignore tests/integration/test_package.py

docs: $(VENV)/.installed ## Generate the manual's reference tables from the code
	$(BIN)/python scripts/reference.py

lint: $(call with,dev) ## ruff, mypy, and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

prometheus: ## Unpack Debian's Prometheus into build/, unless it is installed
	@for program in prometheus promtool; do \
		command -v $$program >/dev/null || test -x build/prometheus/usr/bin/$$program || (mkdir -p build && cd build && \
			apt-get download -qq $$program && dpkg-deb -x $${program}_*.deb prometheus && rm $${program}_*.deb) || exit; \
	done

axe-core: ## Fetch the accessibility checker for the page's tests into build/, with npm
	@test -f build/axe-core/axe.min.js || (mkdir -p build/axe-core && cd build/axe-core && \
		archive=$$(npm pack --silent axe-core@4) && tar -xzf "$$archive" --strip-components 1 && rm "$$archive")

check-alerts: prometheus ## Check and test the alert rules with promtool
	PATH="$$PATH:build/prometheus/usr/bin" promtool check rules examples/alerts.yml
	PATH="$$PATH:build/prometheus/usr/bin" promtool test rules examples/alerts.test.yml

fuzz: $(call with,fuzz) ## Fuzz the IGMP, MLD, PIM and LLDP parsers with atheris [FUZZ_SECONDS=600]
	$(BIN)/python -m tests.fuzz_packets results/fuzz -max_total_time=$(FUZZ_SECONDS)

package: $(call with,package) ## Build the sdist and the wheel into dist/
	$(BIN)/python -m build

benchmark: $(call with,browser) ## Tree cost, engine speed, table use, throughput and the live map
	$(BIN)/python -m benchmarks.tree_cost
	$(BIN)/python -m benchmarks.twin_cost
	$(BIN)/python -m benchmarks.lineups
	$(BIN)/python -m benchmarks.engine_speed
	$(BIN)/python -m benchmarks.table_use
	$(BIN)/python -m benchmarks.join_cost
	$(BIN)/python -m benchmarks.areas
	$(BIN)/python -m benchmarks.throughput
	$(BIN)/python -m benchmarks.live_map
	$(BIN)/python -m benchmarks.history

benchmark-optimum: $(call with,plot) ## Every algorithm against the lower bound
	$(BIN)/python -m benchmarks.optimum

benchmark-campus: $(call with,browser) ## One controller beside 50 and 500 emulated switches of 48 ports
	$(BIN)/python -m benchmarks.campus
	$(BIN)/python -m benchmarks.help_desk

benchmark-lab: $(LAB) $(call with,cluster) ## Join latency, failures, and reroutes among thousands of streams, in Mininet
	@$(AS_ROOT) $(BIN)/python -m benchmarks.latency
	@$(AS_ROOT) $(BIN)/python -m benchmarks.busy_reroutes
	@$(AS_ROOT) $(BIN)/python -m benchmarks.maintenance
	@$(AS_ROOT) $(BIN)/python -m benchmarks.hp_reroutes
	@$(AS_ROOT) $(BIN)/python -m benchmarks.failover
	@$(AS_ROOT) $(BIN)/python -m benchmarks.node_protection
	@$(AS_ROOT) $(BIN)/python -m benchmarks.twin_failures
	@scripts/system-packages etcd-server
	@$(AS_ROOT) $(BIN)/python -m benchmarks.takeover

benchmark-release: $(LAB) ## Speed and memory beside the latest release, and starts on a busy machine
	@$(AS_ROOT) $(BIN)/python -m benchmarks.regression
	@$(AS_ROOT) $(BIN)/python -m benchmarks.busy_start

testbed: $(LAB) ## The paper's testbed table, in Mininet [PROFILE=hp5406zl]
	@$(AS_ROOT) $(BIN)/python -m mininet_scripts.testbed --profile $(or $(PROFILE),generic)

replay: $(LAB) $(call with,plot) ## A trace and an algorithm of yours, in Mininet [TOPOLOGY=ring TRACE=file ALGORITHM=file.py:Class SOURCE=node FLAGS=--help]
	@$(AS_ROOT) $(BIN)/python -m mininet_scripts.replay '$(or $(TOPOLOGY),ring)' $(if $(TRACE),--trace '$(TRACE)') \
		$(if $(ALGORITHM),--algorithm '$(ALGORITHM)') $(if $(SOURCE),--source '$(SOURCE)') $(FLAGS)

reproduce: $(call with,plot $(if $(SCHEDULER),dask)) ## The paper's simulations, into results/ [USSIGNAL=path SAMPLES=10 JOBS=n SCHEDULER=address]
	$(BIN)/python -m benchmarks.reproduce $(if $(USSIGNAL),--ussignal '$(USSIGNAL)') $(if $(SAMPLES),--samples $(SAMPLES)) \
		$(if $(JOBS),--jobs $(JOBS)) $(if $(SCHEDULER),--scheduler '$(SCHEDULER)')
