#!/usr/bin/env python3
"""Checks that no source files import each other in a circle, and that modules keep to their order.

The order is that of the "Modules" table in docs/reference/architecture.md. A path counts as a use of the file
that defines its item, whatever re-exports and globs lie between. Test modules are left out, and
method calls are not seen. `--self-test` checks the check.
"""

from __future__ import annotations

import re
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

TABLE = "docs/reference/architecture.md"
ABOVE_ALL = ("fuzz", "lib")

COMMENT_OR_LITERAL = re.compile(
    r"""//[^\n]* | /\*.*?\*/ | \b[bc]?r(\#*)".*?"\1 | "(?:\\.|[^"\\])*" | '(?:\\.|[^'\\])'""", re.S | re.X
)
MOD = re.compile(r"((?:#\[[^\]]*\]\s*)*)(?:pub(?:\([^)]*\))?\s+)?\bmod\s+(\w+)\s*([;{])")
USE = re.compile(r"(\bpub(?:\([^)]*\))?\s+)?\buse\s+([\w:{][^;]*);")
ITEM = re.compile(r"\b(?:const\s+fn|fn|const|static(?:\s+mut)?|type|union)\s+(\w+)")
TYPE = re.compile(r"\b(?:struct|enum|trait)\s+(\w+)")
# Not a field, a method, or a name that is being declared.
PATH = re.compile(r"(?<!\w)(?<!::)(?<![^.]\.)(?<!fn )[A-Za-z_]\w*(?:::\w+)*\b(?!:[^:])")

RustPath = tuple[str, ...]
# The items that each file takes from each other file.
Graph = dict[Path, dict[Path, set[str]]]


class Module:
    """A file, or a `mod` block in one, with the modules that it declares."""

    def __init__(self, file: Path, folder: Path, parent: Module | None = None, block: str | None = None) -> None:
        self.file, self.parent = file, parent
        self.root: Module = parent.root if parent else self
        self.children: dict[str, Module] = {}
        self.imports: dict[str, RustPath] = {}
        self.globs: list[RustPath] = []
        self.reexports: set[RustPath] = set()
        self.uses: set[RustPath] = set()
        code = COMMENT_OR_LITERAL.sub(" ", file.read_text(encoding="utf-8")) if block is None else block
        code = USE.sub(self.read_use, self.read_children(code, folder))
        self.uses |= {tuple(path.split("::")) for path in PATH.findall(code)}
        # Types count at any depth, since macros define some.
        self.items: set[str] = {*ITEM.findall(without_blocks(code)), *TYPE.findall(code)}

    def read_children(self, code: str, folder: Path) -> str:
        """Returns the code that is this module's own."""
        while found := MOD.search(code):
            attributes, name, opening = found.groups()
            end = block_end(code, found.end()) if opening == "{" else found.end()
            if "#[cfg(test)]" not in attributes:
                if opening == "{":
                    self.children[name] = Module(self.file, folder / name, self, code[found.end() : end - 1])
                else:
                    file = folder / f"{name}.rs"
                    file = file if file.exists() else folder / name / "mod.rs"
                    self.children[name] = Module(file, folder / name, self)
            code = code[: found.start()] + code[end:]
        return code

    def read_use(self, statement: re.Match[str]) -> str:
        for name, path in flatten(statement[2]):
            if name == "*":
                self.globs.append(path)
            else:
                self.imports[name] = path
            (self.reexports if statement[1] else self.uses).add(path)
        return ""

    def walk(self) -> Iterator[Module]:
        yield self
        for child in self.children.values():
            yield from child.walk()

    def resolve(self, path: RustPath, seen: frozenset[tuple[Module, str]] = frozenset()) -> tuple[Module, str] | None:
        """The module that defines what `path` names here, and the item; no item if it names a module."""
        if not path:
            return self, ""
        name, rest = path[0], path[1:]
        inner = {"crate": self.root, "super": self.parent, "self": self, **self.children}.get(name)
        # A function can share its name with a module, and only the module has anything after it.
        if inner and (rest or name not in self.items | self.imports.keys()):
            return inner.resolve(rest, seen)
        if (self, name) in seen:
            return None
        seen |= {(self, name)}
        if name in self.imports:
            return self.resolve(self.imports[name] + rest, seen)
        if name in self.items:
            return self, name
        for glob in self.globs:
            source = self.resolve(glob, seen)
            if source and not source[1] and (found := source[0].resolve(path, seen)):
                return found
        return None


def block_end(code: str, start: int) -> int:
    depth = 1
    for brace in re.finditer("[{}]", code[start:]):
        depth += 1 if brace[0] == "{" else -1
        if depth == 0:
            return start + brace.end()
    return len(code)


def without_blocks(code: str) -> str:
    while (start := code.find("{")) >= 0:
        code = code[:start] + " " + code[block_end(code, start + 1) :]
    return code


def flatten(tree: str) -> Iterator[tuple[str, RustPath]]:
    """The names that a `use` brings in, with their paths: `a::{b as c, *}` gives c for a::b, and * for a."""
    prefixes: list[RustPath] = [()]
    for text, delimiter in re.findall(r"([^{},]*)([{},])", tree + ","):
        written, _, alias = text.partition(" as ")
        words = tuple(re.findall(r"\w+|\*", written))
        path = prefixes[-1] + words
        if delimiter == "{":
            prefixes.append(path)
        elif words:
            path = path[:-1] if words[-1] in ("self", "*") else path
            yield alias.strip() or (path[-1] if words[-1] == "self" else words[-1]), path
        if delimiter == "}":
            prefixes.pop()


def graph_of(crate: Module) -> Graph:
    graph: Graph = {module.file: {} for module in crate.walk()}
    for module in crate.walk():
        for path in module.uses | module.reexports:
            home, item = module.resolve(path) or (module, "")
            # Offering what is in its own folder is a mod.rs's job, and no use of it.
            offered = module.file.name == "mod.rs" and module.file.parent in home.file.parents
            if item and home.file != module.file and (path in module.uses or not offered):
                graph[module.file].setdefault(home.file, set()).add(item)
    return graph


def reachable(graph: Graph, start: Path) -> set[Path]:
    found: set[Path] = set()
    waiting = [start]
    while waiting:
        new = graph[waiting.pop()].keys() - found
        found |= new
        waiting += new
    return found


def describe(graph: Graph, user: Path, used: Path) -> str:
    return f"\n  {user} -> {used}: {', '.join(sorted(graph[user][used]))}"


def circles(graph: Graph) -> Iterator[str]:
    reach = {file: reachable(graph, file) for file in graph}
    groups = {tuple(sorted(other for other in reach[file] if file in reach[other])) for file in graph}
    for group in sorted(groups - {()}):
        steps = "".join(describe(graph, user, used) for user in group for used in group if used in graph[user])
        yield f"{len(group)} files import each other in a circle; move what they share to a file below them{steps}"


def wrong_layers(graph: Graph, source: Path, document: str) -> Iterator[str]:
    section = document.partition("## Modules\n")[2].partition("\n#")[0]
    rows = [re.findall(r"`(\w+)`", cell) for cell in re.findall(r"^\|([^|]*)\|", section, re.M)]
    rank = {name: index for index, row in enumerate([*rows, ABOVE_ALL]) for name in row}
    top = {file: file.relative_to(source).parts[0].removesuffix(".rs") for file in graph}
    for name in sorted(set(top.values()) - rank.keys()):
        yield f'`{name}` is missing from the "Modules" table in {TABLE}'
    for user in sorted(graph):
        for used in sorted(graph[user]):
            if top[user] in rank and rank.get(top[used], 0) > rank[top[user]]:
                yield f"`{top[user]}` uses `{top[used]}`, which comes after it in {TABLE}{describe(graph, user, used)}"


def problems(project: Path) -> list[str]:
    source = project / "src"
    graph = graph_of(Module(source / "lib.rs", source))
    found = [*circles(graph), *wrong_layers(graph, source, (project / TABLE).read_text(encoding="utf-8"))]
    return [problem.replace(f"{source}/", "src/") for problem in found]


def self_test() -> None:
    sound = {
        TABLE: "## Modules\n\n| Module | Job |\n|---|---|\n| `low` | Serves `high` |\n| `high` | |\n",
        "src/lib.rs": "mod high; mod low; pub use high::run;",
        "src/high.rs": "use crate::low::{self, A}; pub fn run(_: A) { low::b(); }",
        "src/low/mod.rs": "mod a; mod b; pub use a::*; pub use b::b; #[cfg(test)] mod tests;",
        "src/low/a.rs": "use super::b::b; pub struct A;",
        "src/low/b.rs": "pub fn b() {}",
        "src/low/tests.rs": "use crate::high::run;",
    }

    def expect(case: str, changes: dict[str, str], *wanted: str) -> None:
        with tempfile.TemporaryDirectory() as folder:
            for name, text in (sound | changes).items():
                Path(folder, name).parent.mkdir(parents=True, exist_ok=True)
                Path(folder, name).write_text(text, encoding="utf-8")
            report = "\n".join(problems(Path(folder)))
        if bool(report) != bool(wanted) or not all(part in report for part in wanted):
            sys.exit(f"self-test: {case}: expected {wanted}, found {report!r}")

    def in_b(code: str) -> dict[str, str]:
        return {"src/low/b.rs": code + " pub fn b() {}"}

    circle = ("in a circle", "src/low/a.rs -> src/low/b.rs: b", "src/low/b.rs -> src/low/a.rs: A")
    expect("a sound tree", {})
    expect("a test module", in_b("#[cfg(test)] mod tests { fn f() { '}'; } use super::super::A; }"))
    expect("a comment and a string", in_b('// super::A\nconst S: &str = r#"" super::A ""#;'))
    expect("a glob that supplies nothing", in_b("use super::*;"))
    expect("a circle", in_b("use super::a::A;"), *circle)
    expect("an inline path", in_b("fn f(_: crate::low::a::A) {}"), *circle)
    expect("a renamed module", in_b("use super::{a::{self as x}}; fn f(_: x::A) {}"), *circle)
    reexport = {"src/low/mod.rs": "mod a; mod b; pub use a::A as Z;"}
    expect("a re-export", reexport | in_b("use super::Z;"), *circle)
    namesake = {"src/low/a.rs": "use super::b; pub struct A;"}
    expect("a function named as its module", namesake | in_b("use super::A;"), *circle)
    expect("a glob", in_b("use super::*; fn f(_: A) {}"), *circle)
    expect("a wrong layer", in_b("use crate::high::run;"), "`low` uses `high`", "src/low/b.rs -> src/high.rs: run")
    expect("a missing row", {"src/lib.rs": "mod high; mod low; mod new;", "src/new.rs": ""}, "`new` is missing")


def main() -> None:
    if sys.argv[1:] == ["--self-test"]:
        self_test()
    elif sys.argv[1:]:
        sys.exit("usage: scripts/imports.py [--self-test]")
    elif found := problems(Path(__file__).resolve().parent.parent):
        sys.exit("\n".join(f"error: {problem}" for problem in found))


if __name__ == "__main__":
    main()
