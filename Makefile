# Each target sets up what it needs, in a virtual environment of its own.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
ONEBIT := $(BIN)/onebit

# A variable given on the command line, as one shell word; the environment's are not ours.
given = $(if $(filter command line,$(origin $1)),$(value $1))
quote = '$(subst ','\'',$1)'
word_of = $(if $(call given,$1),$2$(call quote,$3$(call given,$1)))
setting = $(call word_of,$1,--set ,$2=)
config = $(or $(call word_of,CONFIG),$1)
out = $(call word_of,OUT,--out )
run_options = $(strip $(call setting,METHOD,precoder.method) $(call setting,SNR,link.snr_db) \
	$(call setting,BLOCKS,link.blocks) $(out) $(ARGS))
unexport CONFIG METHOD SNR BLOCKS OUT URI DEVICE

.DEFAULT_GOAL := help
.PHONY: help loopback pluto pluto-emulated soapy soapy-emulated figures compare waveforms study bench soak test lint docs

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / {printf "  make %-15s %s\n", $$1, $$2}' Makefile
	@echo "Runs take METHOD=, SNR=, BLOCKS=, CONFIG=file, OUT=dir and ARGS='more options'."

loopback: $(VENV)/.has-base ## Measure each user's BER over the link, with a simulated radio
	@$(ONEBIT) run $(call config,loopback) $(run_options)

pluto: $(VENV)/.has-pluto ## The same through an ADALM-Pluto (URI=usb: by default)
	@$(ONEBIT) run $(call config,pluto) --set radio.backend=pluto $(call setting,URI,radio.uri) $(run_options)

pluto-emulated: $(VENV)/.has-pluto ## The same driver against an emulated Pluto
	@$(ONEBIT) emulate-pluto -- $(ONEBIT) run $(call config,pluto) --set radio.backend=pluto --set 'radio.uri={uri}' $(run_options)

soapy: $(VENV)/.has-base ## Real antennas through SoapySDR (DEVICE='driver=...')
	@$(ONEBIT) run $(call config,soapy) --set radio.backend=soapy $(call setting,DEVICE,radio.args) $(run_options)

soapy-emulated: $(VENV)/.has-base ## The same driver against the SoapySDR test device
	@$(ONEBIT) run $(call config,soapy) --set radio.backend=soapy --set radio.args=driver=onebit_test $(run_options)

figures: $(VENV)/.has-base ## Reproduce the paper's figures and check its claims
	@$(ONEBIT) figures $(out) $(ARGS)

compare: $(VENV)/.has-base ## Compare every method on the same realisations
	@$(ONEBIT) compare $(out) $(ARGS)

waveforms: $(VENV)/.has-base ## Compare single carrier with OFDM at the same bit rate
	@$(ONEBIT) waveforms $(out) $(ARGS)

study: $(VENV)/.has-base ## Rank the methods on a 3GPP channel as the CSI gets worse
	@$(ONEBIT) study $(out) $(ARGS)

bench: $(VENV)/.has-base ## Measure speed and memory against their targets
	@$(ONEBIT) bench $(ARGS)

soak: $(VENV)/.has-base ## Carry ten million slots with random pauses in each role
	@$(ONEBIT) bench soak

test: $(VENV)/.has-dev ## Run the tests
	$(BIN)/pytest -q -n 4 --dist worksteal $(ARGS)

lint: $(VENV)/.has-dev ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-docs ## Build the manual and run its tutorials (needs libiio)
	$(BIN)/python docs/site/reference.py
	$(BIN)/sphinx-build -q -W --keep-going -E -c docs/site docs build/manual
	@echo "Open build/manual/index.html"

$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' || \
		{ echo "Python 3.11 or later is needed. Name one, as in: make PYTHON=python3.12 ..." >&2; exit 2; }
	@$(PYTHON) -m venv $(VENV) || \
		{ echo "On Debian or Ubuntu, first: sudo apt-get install python3-venv" >&2; exit 2; }

extras_base :=
extras_pluto := [pluto]
extras_docs := [docs,pluto]
extras_dev := [dev,pluto,cluster]

$(VENV)/.has-%: pyproject.toml | $(BIN)/pip
	@echo "Installing into $(VENV); this takes a minute, once."
	@$(BIN)/python -m pip install --quiet --disable-pip-version-check --editable '.$(extras_$*)'
	@touch $@
