#!/usr/bin/env bash
# Run the tests on the lowest versions that pyproject.toml allows together, in .venv-lowest. Arguments go to pytest.
source "$(dirname "$0")/environment.sh"
python3 -m venv --clear .venv-lowest
source .venv-lowest/bin/activate
python -m pip install --quiet --disable-pip-version-check uv

# The test tools have no bounds, and take the newest versions that fit. `transformers serve` needs a recent client.
pins=$VIRTUAL_ENV/pins.txt
uv pip compile --quiet --resolution lowest-direct --extra triton --output-file "$pins" pyproject.toml - <<<"openai>=2"
uv pip install --constraints "$pins" --editable ".[dev]"
run_tests "$@"
