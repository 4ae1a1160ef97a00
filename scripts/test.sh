#!/usr/bin/env bash
# Install and run the tests. Arguments go to pytest.
source "$(dirname "$0")/environment.sh"
install "[dev]"

run_tests "$@"
