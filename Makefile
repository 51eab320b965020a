# Needs make, and either Node.js (for npm) or Bun. The pinned Bun and Deno come from the lock file.

BIN := node_modules/.bin
BUN := $(BIN)/bun
INSTALLED := node_modules/.installed
PROGRAMS := dist/dfr dist/fs dist/cl
SOURCES := $(shell find src -type f)

.PHONY: build demo unit test lint format sim model chaos bench image release clean

build: $(PROGRAMS)

$(INSTALLED): package.json package-lock.json
	sh scripts/install.sh
	touch $@

dist/%: src/%.ts $(SOURCES) $(INSTALLED) scripts/compile.ts
	@$(BUN) scripts/compile.ts $*

demo: build
	@$(BUN) scripts/demo.ts

unit: $(INSTALLED)
	@$(BUN) scripts/test.ts test/unit/ test/sim/

test: build
	@$(BUN) scripts/test.ts $(ONLY)

lint: $(INSTALLED)
	$(BUN) --bun $(BIN)/biome ci --error-on-warnings --colors=off
	$(BUN) --bun $(BIN)/tsc
	$(BUN) --bun $(BIN)/tsc -p src/lib/directory/gateway/page
	$(BUN) scripts/check-imports.ts

format: $(INSTALLED)
	$(BUN) --bun $(BIN)/biome check --write

sim: $(INSTALLED)
	@$(BUN) test/sim/main.ts $(ONLY)

model: build
	@$(BUN) test/model/main.ts

chaos: build
	@$(BUN) test/chaos/main.ts

# Two neighbouring releases of a large package, as input for the delta benchmark.
PAIR_FOLDER := node_modules/.cache/pair
PAIR ?= $(PAIR_FOLDER)/typescript-5.8.2.tgz $(PAIR_FOLDER)/typescript-5.8.3.tgz

$(PAIR_FOLDER)/typescript-%.tgz:
	mkdir -p $(PAIR_FOLDER)
	-npm pack --silent --pack-destination $(PAIR_FOLDER) typescript@$*

bench: build $(PAIR)
	@PAIR="$(PAIR)" $(BUN) bench/run.ts $(ONLY)

image: build
	@$(BUN) scripts/image.ts

release: $(INSTALLED)
	@$(BUN) scripts/release.ts $(ONLY)

clean:
	rm -rf dist/*
