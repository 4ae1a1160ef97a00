"""Check each backend's values and gradients against the reference, and time it.

The exit code is 1 if a result is wrong, or if there is a GPU whose kernels do not run.
"""

import argparse
import sys

from kla.ops.runtime import diagnosis


def main(argv: list[str]) -> int:
    parser = argparse.ArgumentParser(prog="kla doctor", description=__doc__, allow_abbrev=False)
    parser.add_argument("--device", help="cpu, cuda, cuda:N or mps (default: every device)")
    devices, failures, unavailable = diagnosis.devices(parser.parse_args(argv).device), 0, 0
    print(", ".join(f"{name} {version}" for name, version in diagnosis.versions().items()), flush=True)
    print("The first run compiles the kernels, which can take a minute on a CPU and several on a GPU.", file=sys.stderr)
    for device in devices:
        print(f"\n{device}: {diagnosis.describe(device)}")
        for lack in diagnosis.missing(device):
            print(f"  {lack}")
        for covariance, sizes in diagnosis.SIZES.items():
            print(f"  {covariance}_scan at {', '.join(f'{axis}={n}' for axis, n in sizes.items())}", flush=True)
            findings = []
            for finding in diagnosis.examine(covariance, device):
                findings.append(finding)
                print(_line(finding), flush=True)
            print(f"    auto    picks {diagnosis.auto_choice(device, findings)}")
            failures += sum(finding.status == "FAILED" for finding in findings)
            unavailable += sum(finding.status == "unavailable" and device.type == "cuda" for finding in findings)
    if unavailable:
        print("kla doctor: the GPU kernels do not run, so training will be slow; see the cause above", file=sys.stderr)
    if failures:
        print(f"kla doctor: {failures} FAILED; pass a backend that is ok, and report this output", file=sys.stderr)
    return int(failures + unavailable > 0)


def _line(finding: diagnosis.Finding) -> str:
    timing = "" if finding.seconds is None else f", {finding.seconds * 1e6:.1f} us a token forward and backward"
    return f"    {finding.backend:<8}{finding.status}: {finding.detail}{timing}"
