#!/usr/bin/env python3
"""Runs the examples of the manual, and checks the links of every page.

    scripts/manual.py [PAGE ...]      PROXY names another binary than the debug build

Each page gets one shell, as an ordinary user, in a folder, a network and a table of processes of its own. So
it can use the ports that a reader would, reaches nothing else, and leaves nothing running.

- Every `sh` block of the first hour and of the task pages is run, and no command in it may fail.
- An `output` block is what the `sh` block before it prints. In it, `...` stands for any text.
- A reader pauses between blocks, so the servers that one starts with `&` are listening when the next begins.
- After `<!-- repeat -->`, a block is run again until it prints its output, as a reader would try again.
- After `<!-- not run: REASON -->`, a block is left out. A task page cannot start with such a block, unless
  it is marked `<!-- run by: SCRIPT -->` instead, and that script exists.
"""

import contextlib
import os
import re
import shutil
import subprocess
import sys
import tempfile
import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path

TOP = Path(__file__).resolve().parent.parent
FENCE = re.compile(r"(?:^<!-- ([^\n]*?) -->\n+)?^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
DEADLINE = 60
NOBODY = 65534

# `block FILE` runs it in this shell and prints its status. The trap stands in for `set -e`, which would end the shell.
SHELL = r"""
block() { trap 'trap - ERR; return 1' ERR; source "$1"; local status=$?; trap - ERR; return $status; }
settle() {
  for job in $(jobs -pr); do
    for _ in {1..500}; do
      [[ $(cat /proc/$job/comm 2>/dev/null) =~ ^(bash|memcached|memrouter|nutcracker|dnsmasq|prometheus)$ ]] || break
      [[ $(ss -Hltnxp 2>/dev/null) == *"pid=$job,"* ]] && break
      sleep 0.02
    done
  done
}
set -E
"""


@dataclass
class Example:
    line: int
    commands: str
    mark: str
    output: str | None = None

    @property
    def is_run(self) -> bool:
        return not self.mark.startswith(("not run: ", "run by: "))


class Wrong(Exception):
    pass


def examples(text: str) -> list[Example]:
    found: list[Example] = []
    for fence in FENCE.finditer(text):
        mark, language, body = fence.groups("")
        if language == "sh":
            found.append(Example(text.count("\n", 0, fence.start(3)), body, mark))
        elif language == "output" and found and found[-1].output is None:
            found[-1].output = body
        elif language == "output":
            raise Wrong("an output block has no sh block before it")
    return found


def matches(expected: str, printed: str) -> bool:
    def tidy(text: str) -> str:
        return "".join(line.rstrip() + "\n" for line in text.strip().splitlines())

    parts = re.split(r"(^\.\.\.\n|\.\.\.)", tidy(expected), flags=re.MULTILINE)
    wild = {"...\n": r"(?:.*\n)*?", "...": r".*?"}
    pattern = "".join(wild[part] if index % 2 else re.escape(part) for index, part in enumerate(parts))
    return re.fullmatch(pattern, tidy(printed)) is not None


def start_shell(home: Path, programs: Path) -> "subprocess.Popen[str]":
    isolate = ["unshare", "--net", "--pid", "--fork", "--mount-proc", "--kill-child"]
    shell = "bash --noprofile --norc"
    if os.geteuid() == 0:
        subprocess.run(["chown", "-R", f"{NOBODY}:{NOBODY}", home], check=True)
        shell = f"setpriv --reuid={NOBODY} --regid={NOBODY} --clear-groups {shell}"
    else:
        isolate += ["--map-current-user", "--keep-caps"]
    path = f"{programs}:/usr/bin:/bin:/usr/sbin:/sbin"
    return subprocess.Popen(
        [*isolate, "sh", "-c", f"ip link set lo up && {shell}"],
        cwd=home,
        env={"PATH": path, "HOME": str(home), "LANG": "C.UTF-8"},
        stdin=subprocess.PIPE,
        stdout=subprocess.DEVNULL,
        text=True,
    )


def run_block(shell: "subprocess.Popen[str]", commands: str, file: Path) -> tuple[bool, str]:
    """Whether all of its commands succeeded, and what they printed."""
    assert shell.stdin
    output, status = file.with_suffix(".out"), file.with_suffix(".status")
    file.write_text(commands)
    shell.stdin.write(f"block {file} >>{output} 2>&1 </dev/null; status=$?; settle; echo $status >{status}\n")
    shell.stdin.flush()
    deadline = time.monotonic() + DEADLINE
    while not (status.exists() and status.read_text()) and shell.poll() is None and time.monotonic() < deadline:
        time.sleep(0.01)
    printed = output.read_text(errors="replace") if output.exists() else ""
    return status.exists() and status.read_text() == "0\n", printed


def run_page(page: Path, work: Path) -> int:
    """Gives the number of blocks that were run."""
    found = examples(page.read_text())
    if page.parent.name == "tasks":
        script = found[0].mark.removeprefix("run by: ") if found else ""
        is_checked = any(example.is_run and example.output for example in found)
        if not (found and (found[0].is_run and is_checked or (TOP / script).is_file())):
            raise Wrong("a task page starts with an example that is run, and shows an output")
    home, blocks = work / page.stem, work / f"{page.stem}-blocks"
    for folder in ("routes", "examples", "deploy"):
        shutil.copytree(TOP / folder, home / folder)
    blocks.mkdir()
    blocks.chmod(0o777)
    shell = start_shell(home, work / "bin")
    try:
        assert shell.stdin
        shell.stdin.write(SHELL)
        for example in filter(lambda example: example.is_run, found):
            deadline = time.monotonic() + (DEADLINE if example.mark == "repeat" else 0)
            while True:
                has_succeeded, printed = run_block(shell, example.commands, blocks / f"{time.monotonic_ns()}.sh")
                if has_succeeded and (example.output is None or matches(example.output, printed)):
                    break
                if time.monotonic() > deadline:
                    outcome = "printed something else" if has_succeeded else "failed"
                    raise Wrong(f"the block at line {example.line} {outcome}:\n{printed}")
                time.sleep(0.1)
    finally:
        shell.kill()
        shell.wait()
    return sum(example.is_run for example in found)


def broken_links(page: Path) -> list[str]:
    def anchors(file: Path) -> list[str]:
        headings = re.findall(r"^#+ (.*)", FENCE.sub("", file.read_text()), re.MULTILINE)
        return [re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings]

    def leads_somewhere(link: str) -> bool:
        path, _, anchor = link.partition("#")
        file = page.parent / path if path else page
        return file.exists() and (not anchor or anchor in anchors(file))

    links = re.findall(r"\]\((?!https?:)([^)]+)\)", FENCE.sub("", page.read_text()))
    return [link for link in links if not leads_somewhere(link)]


def check(page: Path, work: Path) -> bool:
    name, broken = page.relative_to(TOP), broken_links(page)
    try:
        if page.parent.name == "tasks" or page.name == "first-hour.md":
            print(f"{name}: {run_page(page, work)} blocks ran", flush=True)
        if broken:
            raise Wrong(f"links that lead nowhere: {', '.join(broken)}")
    except Wrong as wrong:
        print(f"{name}: {wrong}", file=sys.stderr, flush=True)
        return False
    return True


def self_test(work: Path) -> None:
    for name, text in {
        "failing": "```sh\nfalse\ntrue\n```",
        "printing": "```sh\necho a; echo b\n```\n```output\n...\na\n```",
    }.items():
        page = work / f"{name}.md"
        page.write_text(text)
        with contextlib.suppress(Wrong):
            run_page(page, work)
            sys.exit(f"the {name} page should not have passed")


def main() -> int:
    pages = [Path(page).resolve() for page in sys.argv[1:]] or [TOP / "README.md", *sorted(TOP.glob("docs/**/*.md"))]
    with tempfile.TemporaryDirectory() as folder, ThreadPoolExecutor(4) as pool:
        work = Path(folder)
        work.chmod(0o755)
        (work / "bin").mkdir()
        shutil.copy(os.environ.get("PROXY", TOP / "target/debug/memrouter"), work / "bin/memrouter")
        self_test(work)
        return 0 if all(list(pool.map(lambda page: check(page, work), pages))) else 1


if __name__ == "__main__":
    sys.exit(main())
