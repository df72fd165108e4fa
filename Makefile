# `make TASK` is short for `python3 scripts/tasks.py TASK`.
PYTHON ?= python3
TASKS = demo test test-oldest lint docs figure benchmark stress replicate

.PHONY: $(TASKS)

$(TASKS):
	$(PYTHON) scripts/tasks.py $@
