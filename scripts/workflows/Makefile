# The four stages for every subject in a folder, then one summary table. Safe with -j.
#
#   make -f scripts/workflows/Makefile -j4 DATA=cohort OUT=results
#
# DATA/NAME/scan.h5   trains the model
# DATA/NAME/test.h5   optional: the scan to track, if not scan.h5
# DATA/NAME/truth.h5  optional: the true motion of the tracked scan
#
# Run it in the Python environment that has gpmotion. Names must be free of spaces and punctuation.
# Editing a CONFIG file retrains; after changing flags, delete the stage's output. An empty REPORT writes none.
# A subject who misses a limit stops the run each time, and keeps its report; make -k finishes the others.

DATA = data
OUT = results
CONFIG = default
THREADS = 1
PYTHON = python3
REPORT = report.html
# More options for each stage, such as EVALUATE_FLAGS='--min-duty 0.8'
TRAIN_FLAGS =
INFER_FLAGS =
REJECT_FLAGS =
EVALUATE_FLAGS =

here := $(dir $(lastword $(MAKEFILE_LIST)))
gpmotion = $(PYTHON) -m gpmotion

# Make splits names at spaces and gives punctuation a meaning, so only plain names may reach it.
quoted = '$(subst ','\'',$1)'
odd := $(shell export LC_ALL=C; { printf '%s\n' $(call quoted,$(DATA)) $(call quoted,$(OUT)); \
    for scan in $(call quoted,$(DATA))/*/scan.h5; do test -e "$$scan" && printf %s "$$scan" | tr '\n' '?' && echo; done; } \
    | grep -E '^-|[][:space:][:cntrl:]!-*:-?[\^`{-~]' | head -n 1)
ifneq ($(odd),)
$(error $(odd): make cannot handle spaces or punctuation in names. Rename it, or use the Snakefile)
endif

subjects := $(sort $(patsubst $(DATA)/%/scan.h5,%,$(wildcard $(DATA)/*/scan.h5)))
ifeq ($(subjects),)
$(error no $(DATA)/NAME/scan.h5 was found. Set DATA to the folder of subjects)
endif

tracked = $(firstword $(wildcard $(DATA)/$*/test.h5) $(DATA)/$*/scan.h5)
truth = $(wildcard $(DATA)/$*/truth.h5)
config_file = $(filter-out default paper,$(CONFIG))

MAKEFLAGS += --no-builtin-rules
.SECONDEXPANSION:
.DELETE_ON_ERROR:  # an evaluation that missed a limit must fail the next run too; its report stays
.PHONY: all FORCE

all: $(OUT)/summary.csv $(foreach stage,model motion gated,$(subjects:%=$(OUT)/%/$(stage).h5))

$(OUT)/%/model.h5: $(DATA)/%/scan.h5 $(config_file)
	@mkdir -p $(@D)
	$(gpmotion) train $< -o $@ --config $(CONFIG) --work-dir $(@D)/work --threads $(THREADS) $(TRAIN_FLAGS)
	@rm -rf $(@D)/work

$(OUT)/%/motion.h5: $(OUT)/%/model.h5 $$(tracked)
	$(gpmotion) infer $^ -o $@ --threads $(THREADS) $(INFER_FLAGS)

$(OUT)/%/gated.h5: $(OUT)/%/model.h5 $(OUT)/%/motion.h5
	$(gpmotion) reject $^ -o $@ --threads $(THREADS) $(REJECT_FLAGS)

$(OUT)/%/evaluation.h5: $(OUT)/%/model.h5 $(OUT)/%/gated.h5 $$(truth)
	$(gpmotion) evaluate $(wordlist 1,2,$^) -o $@ --scan $(tracked) $(addprefix --truth ,$(truth)) \
	    $(REPORT:%=--report $(@D)/%) --threads $(THREADS) $(EVALUATE_FLAGS)

# Always written, so that a subject who was taken out of DATA leaves the table.
$(OUT)/summary.csv: $(subjects:%=$(OUT)/%/evaluation.h5) FORCE
	$(PYTHON) $(here)cohort.py $@ $(filter-out FORCE,$^)
