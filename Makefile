PYTHON ?= python3
# VENV=none runs every target on $(PYTHON) as it is, and installs nothing.
ifeq ($(VENV),none)
RUN := $(PYTHON)
else
RUN := .venv/bin/python
RUNNABLE := .venv/.runnable
INSTALLED := .venv/.installed
endif
PIP_INSTALL := $(RUN) -m pip install --quiet --constraint constraints.txt
# With this many processes, where pytest-xdist is installed.
pytest = $(RUN) -m pytest -q $$($(RUN) -c 'import xdist; print("-n $(1)")' 2>/dev/null)

.PHONY: help torch quickstart check test test-slow test-gpu lint bench figures prose reproduce

help: ## List the targets
	@awk -F ':.*## ' '/^[a-z0-9-]+:.*## / {printf "%-20s %s\n", $$1, $$2}' Makefile
	@echo; echo "Figures take SCALE=smoke|cpu|paper, DATA=folder, RESULTS=table.csv, REUSE=table.csv, TIME_LIMIT=9m and DRY_RUN=1."
	@echo "Their cost is the least number of training runs at the cpu scale; DRY_RUN=1 gives it for any."
	@echo "VENV=none uses the $(PYTHON) that is already there, and installs nothing."

.venv/.runnable: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP_INSTALL) --editable .
	touch $@

.venv/.installed: .venv/.runnable
	$(PIP_INSTALL) --editable '.[dev]'
	touch $@

export TORCH_INDEX
torch: $(RUNNABLE) ## Install another build of torch, from the TORCH_INDEX=url that PyTorch gives for your CUDA version
	$(PIP_INSTALL) --force-reinstall --index-url "$${TORCH_INDEX:?is not set}" torch
	$(PIP_INSTALL) --editable .

quickstart: $(RUNNABLE) ## Train a small model with ADana, and sample from it (about two minutes on two cores)
	$(RUN) -m lit_adana fit --config configs/quickstart.yaml
	$(RUN) -m lit_adana generate runs/quickstart --prompt "def " --temperature 0.6

check: $(RUNNABLE) ## Check this machine's GPUs, or its CPU, and measure their speed (under ten minutes)
	$(RUN) -m lit_adana check

lint: $(INSTALLED) ## Check style, types and the direction of imports
	$(RUN) -m ruff check .
	$(RUN) -m ruff format --check .
	$(RUN) -m mypy
	$(if $(INSTALLED),.venv/bin/)lint-imports

test: $(if $(INSTALLED),lint) ## Lint, then run the tests (under ten minutes on two cores)
	$(call pytest,2)

test-slow: $(INSTALLED) ## Run the long checks: kills, packaging, memory, every figure
	$(call pytest,2) -m slow

test-gpu: $(INSTALLED) ## Check the optimizers and the trainer on a GPU, against float64 on the CPU. Fails without one
	$(call pytest,4) tests/device --device cuda -m ''

bench: $(INSTALLED) ## Measure the speed and memory ratios, into runs/benchmarks.md (minutes on a GPU, half an hour on two cores)
	$(RUN) -m benchmarks $(BENCH)

# The version that was measured. Once Debian drops it, PROSE_PACKAGE=linux-doc-6.1 takes the newest.
PROSE_PACKAGE ?= linux-doc-6.1=6.1.176-1
prose: $(INSTALLED) ## Prepare data/prose and data/prose-bpe from the English manual of Linux (downloads 37 MB with Debian 12's apt-get)
	rm -rf build/prose && mkdir -p build/prose
	cd build/prose && apt-get download $(PROSE_PACKAGE) && dpkg -x *.deb . && mv usr/share/doc/*/html/_sources texts
	rm -r build/prose/texts/translations
	$(RUN) -m lit_adana prepare build/prose/texts --tokenizer bytes --val_fraction 0.03 --out data/prose
	$(RUN) -m lit_adana.figures.prose build/prose/texts build/prose/tokenizer.json
	$(RUN) -m lit_adana prepare build/prose/texts --tokenizer build/prose/tokenizer.json --val_fraction 0.03 --out data/prose-bpe

data/prose-bpe/manifest.json: # which is written last
	$(MAKE) prose

SCALE ?= cpu
FIGURE_FLAGS = --scale "$$SCALE" $(if $(DATA),--data "$$DATA") $(if $(RESULTS),--results "$$RESULTS") $(if $(DRY_RUN),--dry_run)
FIGURE_FLAGS += $(if $(REUSE),--reuse "$$REUSE") $(if $(TIME_LIMIT),--time_limit "$$TIME_LIMIT")
# Through the environment, a path stays text whatever it holds.
export SCALE DATA RESULTS REUSE TIME_LIMIT

HEADS ?= 6
reproduce: $(RUNNABLE) ## Check the paper's losses on this machine's GPUs. Takes HEADS="6 8", DATA, SCALE=smoke and DRY_RUN=1
	$(RUN) -m lit_adana reproduce --heads $(HEADS) $(if $(DATA),--data "$$DATA") $(if $(filter smoke,$(SCALE)),--smoke) $(if $(DRY_RUN),--dry_run)

figures: $(INSTALLED) ## Make every figure below
	$(RUN) -m lit_adana figure all $(FIGURE_FLAGS)

fig-pilot: SCALE := $(if $(filter file,$(origin SCALE)),paper,$(SCALE))
fig-pilot: TIME_LIMIT := $(or $(TIME_LIMIT),9m)
fig-pilot: ## The drop-ins against AdamW and Muon on one GPU; repeat it until it is through (62 runs; 20 minutes, nine at a time)
fig-one-line: ## A Llama's tuned AdamW against ADanaW and from_adamw (42 runs; about an hour)
fig-batches: ## The drop-ins against tuned AdamW and Muon, at three batches (223 runs; four to six hours)
fig-headline: ## Six optimizers on runs of 14,000 steps, fully tuned (223 runs; five to eight hours)
fig-claims: ## The paper's claims about single settings, on runs of 14,000 steps (55 runs; about two hours)
fig-scaling: ## Loss and compute multiplier against compute (216 runs; two to three hours)
fig-horizon: ## The token multiplier against the budget, fully tuned (264 runs; about three hours)
fig-tuned-scaling: ## The compute multiplier against the size, fully tuned (255 runs; about two hours)
fig-loss-curves: ## Validation curves at all sizes (the runs of fig-scaling)
fig-fits: ## Single against broken loss laws, residuals by compute formula (the runs of fig-scaling)
fig-floors: ## The fitted exponent against the highest floor allowed (the runs of fig-scaling)
fig-lr-laws: ## Learning-rate laws, their bands and the curvature (the runs of fig-scaling)
fig-instability: ## Log-AdamW, Log-NAdamW and ADana without its gradient term (45 runs)
fig-kappa: ## The multiplier for each kappa (154 runs)
fig-best-kappa: ## The best kappa against the size (the runs of fig-kappa)
fig-damping: ## The best alpha_scale against horizon, batch and size (36 runs)
fig-batch: ## Ladders at larger batches (108 runs)
fig-ablation: ## ADana's ablations and AdEMAMix (162 runs; about an hour)
fig-weight-decay: ## Omega against lr, constant and log-time decay (80 runs)
fig-weight-decay-sizes: ## The same for AdamW at several sizes (64 runs)
fig-clipsnr: ## Loss over kappa and clipsnr (60 runs)
fig-qwen3: ## The Qwen3 ladder (36 runs)
fig-tau: ## The distribution of tau (1 run, shared with the next two)
fig-snr: ## The momentum's signal-to-noise ratio (1 run)
fig-spectra: ## Activation spectra of several layers, before and after training (1 run)
fig-plrf: ## Risk on power-law random features, over time and kappa (synthetic; minutes)
fig-moe-plrf: ## The same with a mixture of experts (synthetic; minutes)
fig-ademamix: ## AdEMAMix's schedules beside ADana's (synthetic; minutes)
fig-schedules: ## ADana's schedules beside AdamW's (no experiment; seconds)
fig-sparsity: ## The summed update between sparse gradients (synthetic; a minute)

fig-one-line figures: | $(if $(DATA)$(RESULTS)$(DRY_RUN)$(filter smoke,$(SCALE)),,data/prose-bpe/manifest.json)
fig-%: $(INSTALLED)
	$(RUN) -m lit_adana figure $* $(FIGURE_FLAGS)
