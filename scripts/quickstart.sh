#!/usr/bin/env bash
# Install, train a small language model, and generate from it. Arguments go to `kla train`.
source "$(dirname "$0")/environment.sh"
install ""

run="runs/quickstart-$(date +%Y%m%d-%H%M%S)"
kla train --out "$run" "$@"
kla generate "$run" --prompt "The for statement" --temperature 0.5
