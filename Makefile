PYTHON ?= python3
BIN := .venv/bin
# One more than there are cores, since tests also wait.
JOBS ?= $(shell echo $$(($$(nproc) + 1)))
TRIAL := $(BIN)/python -m twisted.trial --jobs $(JOBS) --reporter text
# The parsers and the path of a request. None of these needs a real peer.
QUICK := audit auth config dicom dicomweb gateway manifests net xds.soap test_packaging \
	backends.test_http backends.test_merge backends.test_published
OHIF := 3.13.2
OHIF_SHA256 := b189d3963bfc58e9394a9db8c7be75d07beb029ec211dbb126d47b62969dd3f1

.PHONY: fuzz soak bench demo test quick lint ohif medplum clean

demo: .venv/installed
	$(BIN)/xcwado demo --once

test: lint
	$(TRIAL) $(or $(TESTS),tests)

quick: lint
	$(TRIAL) $(addprefix tests.,$(QUICK))

bench: .venv/installed-dev
	$(BIN)/python -m tests.benchmarks $(ARGS)

soak: .venv/installed-dev
	$(BIN)/python -m tests.soak $(ARGS)

fuzz: .venv/installed-fuzz
	$(BIN)/python -m tests.fuzz $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

# The viewer that tests/interop/test_ohif.py drives. Its own settings name public hosts, so they are left out.
ohif: .ohif/$(OHIF)

.ohif/$(OHIF):
	rm -rf .ohif && mkdir .ohif
	cd .ohif && npm pack --loglevel=error --ignore-scripts @ohif/app@$(OHIF)
	echo '$(OHIF_SHA256)  .ohif/ohif-app-$(OHIF).tgz' | sha256sum --check --quiet
	tar -xzf .ohif/ohif-app-$(OHIF).tgz -C .ohif --strip-components=1 --exclude=app-config.js --exclude=ort
	rm .ohif/ohif-app-$(OHIF).tgz
	touch $@

# The FHIR server of tests/interop/test_medplum.py. The lock file pins each package's version and hash.
# Medplum asks for Node.js 20, but the parts in use run on 18, which Debian 12 has.
medplum: .medplum/installed

.medplum/installed: tests/interop/medplum/package.json tests/interop/medplum/package-lock.json
	mkdir -p .medplum && cp $^ .medplum
	cd .medplum && npm ci --loglevel=error --ignore-scripts --no-audit --no-fund --no-update-notifier
	touch $@

# The default editable mode would hide twisted/plugins from twistd.
INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --config-settings editable_mode=compat -e

.venv/installed: setup.py
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("xcwado needs Python 3.11 or later: try make PYTHON=python3.11")'
	test -x $(BIN)/pip || $(PYTHON) -m venv .venv
	$(INSTALL) .
	touch $@

.venv/installed-dev: .venv/installed
	$(INSTALL) '.[dev]'
	touch $@

.venv/installed-fuzz: .venv/installed-dev
	$(INSTALL) '.[fuzz]'
	touch $@

clean:
	rm -rf .venv .fuzz .ohif .medplum build dist _trial_temp* *.egg-info
