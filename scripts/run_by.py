#!/usr/bin/env python3
"""Runs the examples of a page that are marked `<!-- run by: SCRIPT -->`, for that script.

    scripts/run_by.py SCRIPT <PAGE

They need more than scripts/manual.py gives a page, such as systemd or Docker, and the script has set that up.
Each block gets a shell of its own, in the current folder. No command may fail, and an `output` block must match.
"""

import subprocess
import sys
import tempfile

sys.dont_write_bytecode = True
from manual import examples, matches


def main(script: str) -> None:
    marked = [example for example in examples(sys.stdin.read()) if example.mark == f"run by: {script}"]
    if not marked:
        sys.exit(f"the page has no block for {script}")
    for example in marked:
        # A file, since a pipe would be held open by what the block leaves running.
        with tempfile.TemporaryFile("w+", errors="replace") as output:
            shell = ["bash", "-e", "-o", "pipefail", "-c", example.commands]
            status = subprocess.call(shell, stdin=subprocess.DEVNULL, stdout=output, stderr=output)
            output.seek(0)
            printed = output.read()
        if status != 0 or (example.output is not None and not matches(example.output, printed)):
            outcome = "failed" if status else "printed something else"
            sys.exit(f"{script}: the page's block at line {example.line} {outcome}:\n{printed}")


if __name__ == "__main__":
    main(sys.argv[1])
