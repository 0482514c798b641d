# Each target first sets up .venv, from the versions in constraints.txt.
PYTHON ?= python3
RUN := .venv/bin/python -m
# The workers fill the cores, so more BLAS threads would only wait for each other.
PYTEST := OPENBLAS_NUM_THREADS=1 $(RUN) pytest -n auto --maxprocesses 4
READY := .venv/installed
export SPOMLIB_QUIET := 1

.PHONY: book notebooks lab pdf lint test validate sweep refresh field bench coverage mistakes seeds pins clean

book: $(READY)
	$(RUN) tools.publishing.site

notebooks: $(READY)
	$(RUN) tools.reader.lab --copy-only --folder _build/notebooks

lab: $(READY)
	$(RUN) tools.reader.lab $(OPTIONS)

pdf: $(READY)
	$(RUN) tools.publishing.pdf

lint: $(READY)
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy
	.venv/bin/lint-imports --no-cache

# The browser tests open the built book. Its chapters run first, on all cores. Sphinx then uses
# only one, and the linters take another. The tests share one pool, a file to a worker, in an order
# that leaves the short files to the end. SLOW=1 adds the tests of `validate`.
test: $(READY)
	$(RUN) tools.notebooks
	$(MAKE) --no-print-directory -j2 book lint
	$(PYTEST) --dist loadscope --no-loadscope-reorder $(if $(SLOW),,-m "not slow") book tests spomlib \
		--nbval --nbval-current-env --nbval-sanitize-with book/sanitize.cfg

validate: book
	$(PYTEST) --dist worksteal -m slow

sweep: $(READY)
	$(RUN) tools.verification.sweep $(OPTIONS)

refresh: $(READY)
	$(RUN) tools.refresh

field: $(READY)
	$(RUN) tools.refresh --field

bench: $(READY)
	$(RUN) benchmarks $(OPTIONS)

coverage: $(READY)
	$(RUN) benchmarks.accuracy.coverage $(OPTIONS)

mistakes: $(READY)
	$(RUN) tools.verification.mutate $(OPTIONS)

seeds: $(READY)
	$(RUN) tools.verification.seeds $(OPTIONS)

# Move every pin to its newest version that pyproject.toml allows. An Intel Mac takes an older
# Numba, so the pins that go with Numba do not bind there. Debian 12 takes an older soupsieve.
pins:
	$(PYTHON) -m venv --clear .venv
	$(RUN) pip install --quiet --editable ".[book,test]"
	$(RUN) pip freeze --exclude-editable | sed -E \
		-e "s/^(llvmlite|numba|numpy)==.*/&; sys_platform != 'darwin' or platform_machine != 'x86_64'/" \
		-e "s/^soupsieve==.*/&; python_full_version >= '3.11.5'/" \
		> constraints.txt

clean:
	rm -rf _build

$(READY): pyproject.toml constraints.txt
	@$(PYTHON) -c 'import sys; sys.exit("This needs Python 3.11 or later: make PYTHON=python3.11" if sys.version_info < (3, 11) else 0)'
	$(PYTHON) -m venv .venv
	$(RUN) pip install --quiet --disable-pip-version-check --constraint constraints.txt --editable ".[book,test]"
	touch $@
