PROFILE = release
deb: PROFILE = pgo
# The benchmark runs target/pgo/netqsip, which must not be stale.
bench: override PROFILE = pgo
test lint demo tc-scripts: PROFILE = quick
# The tests' dependencies change the features of others, so the programs alone would be a second build.
test lint: WHAT = --all-targets

BUILD_PACKAGES = build-essential cmake iproute2
TEST_PACKAGES = chromium cyclonedds-dev cyclonedds-tools faketime fastddsgen fonts-dejavu-core kamailio libcoap3-bin \
	libfastcdr-dev libfastrtps-dev libxml2-utils nftables openssl procps python3-venv shellcheck sip-tester systemd tshark
APPS = target/test-apps
POLICIES = $(wildcard policies/*-policy.xml)
SECONDS_EACH = 120

.PHONY: build deb package demo test lint bench fuzz tc-scripts test-packages test-apps

build:
	@scripts/install-packages $(BUILD_PACKAGES)
	$(if $(filter pgo,$(PROFILE)),scripts/build-pgo,cargo build --profile $(PROFILE) --locked $(WHAT))

demo: build
	target/$(PROFILE)/netqsip lab

deb: package

package: build target/tools/bin/cargo-deb
	rm -rf target/package-files
	cargo run --profile quick --locked --example package_files target/package-files
	gzip -9n target/package-files/*.1
	target/tools/bin/cargo-deb --no-build --profile $(PROFILE) --compress-type gz --output target/netqsip.deb

target/tools/bin/cargo-deb:
	cargo install --locked --debug --no-default-features --features gzip --root target/tools --version 3.8.0 cargo-deb

test: package test-apps
	cargo test --profile $(PROFILE) --locked --no-fail-fast
	target/$(PROFILE)/examples/exercise target/$(PROFILE)/netqsip

lint: build $(APPS)/venv/installed
	cargo fmt --all --check
	cargo fmt --manifest-path fuzz/Cargo.toml --check
	cargo clippy --profile $(PROFILE) --locked --all-targets -- -D warnings
	$(APPS)/venv/bin/ruff check tests
	$(APPS)/venv/bin/ruff format --check tests
	shellcheck .ci/run packaging/postinst packaging/prerm scripts/* tc-scripts/*.sh

# Name parts with PARTS="speed lossy filter scale".
bench: build target/bench/probe
	@scripts/install-packages libclang-dev
	cargo build --release --locked --manifest-path benches/zenoh-bridge/Cargo.toml --target-dir target/zenoh
	cargo build --release --locked --bin netqsip
	cargo bench --profile quick --locked --package netqsip --bench compare -- $(PARTS)

fuzz:
	@scripts/install-packages $(BUILD_PACKAGES)
	scripts/fuzz $(SECONDS_EACH) "$(TARGETS)"

tc-scripts: build
	$(foreach policy,$(POLICIES),target/$(PROFILE)/cops-pdp script $(policy) > $(policy:policies/%-policy.xml=tc-scripts/%.sh);)

# The DDS and ROS 2 applications that the tests drive, none of them on this project's build of DDS.
test-apps: $(APPS)/venv/installed $(APPS)/cyclone/puppet $(APPS)/fastdds/puppet

test-packages:
	@scripts/install-packages $(BUILD_PACKAGES) $(TEST_PACKAGES)

$(APPS)/venv/installed: tests/apps/requirements.txt | test-packages
	python3 -m venv $(@D)
	$(@D)/bin/pip install --quiet --disable-pip-version-check --requirement $<
	touch $@

$(APPS)/cyclone/puppet: tests/apps/puppet.c tests/apps/track.idl | test-packages
	mkdir -p $(@D)
	cd $(@D) && idlc -W no-implicit-extensibility $(CURDIR)/tests/apps/track.idl
	$(CC) -O1 -Wall -Werror -I$(@D) $< $(@D)/track.c -lddsc -o $@

$(APPS)/fastdds/puppet: tests/apps/puppet.cpp tests/apps/track.idl | test-packages
	mkdir -p $(@D)
	cd tests/apps && fastddsgen -replace -d $(CURDIR)/$(@D) track.idl
	$(CXX) -std=c++17 -Wall -I$(@D) $< $(@D)/*.cxx -lfastrtps -lfastcdr -o $@

target/bench/probe: benches/probe.c benches/probe.idl | test-packages
	mkdir -p $(@D)
	cd $(@D) && idlc -W no-implicit-extensibility $(CURDIR)/benches/probe.idl
	$(CC) -O2 -Wall -Werror -I$(@D) $< $(@D)/probe.c -lddsc -o $@
