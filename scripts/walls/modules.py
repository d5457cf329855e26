"""Reads a crate's source: its modules, what each defines, and the paths that each names."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from pathlib import Path

Name = tuple[str, ...]

TOKEN = re.compile(
    r"""//[^\n]* | /\*.*?\*/ | b?r(\#*)".*?"\1 | b?"(?:\\.|[^"\\])*" | b?'(?:\\.[^']*|[^'\\])'
      | (?P<code>\$?\w+ | :: | -> | \S)""",
    re.VERBOSE | re.DOTALL,
)
DEFINING = {"const", "enum", "fn", "static", "struct", "trait", "type"}
ONLY_IN_TESTS = ["#", "[", "cfg", "(", "test", ")", "]"]


@dataclass
class Module:
    name: Name
    file: Path
    defined: set[str] = field(default_factory=set)
    imports: dict[str, Name] = field(default_factory=dict)
    globs: list[Name] = field(default_factory=list)
    paths: list[Name] = field(default_factory=list)
    # The types that it gives methods to, other than a trait's.
    extends: list[Name] = field(default_factory=list)


def tokens_of(file: Path) -> list[str]:
    found = (match["code"] for match in TOKEN.finditer(file.read_text()))
    return ["crate" if token == "$crate" else token for token in found if token]


def end_of_item(tokens: list[str], at: int) -> int:
    """Past the semicolon or the closing brace that ends what starts here."""
    depth = 0
    for index in range(at, len(tokens)):
        token = tokens[index]
        depth += (token in "{([") - (token in "})]")
        if depth < 0:
            return index
        if depth == 0 and token in ("}", ";"):
            return index + 1
    return len(tokens)


def use_tree(tokens: list[str], prefix: Name) -> Iterator[tuple[str, Name]]:
    """Each name that a `use` binds, or `*`, with its path. Consumes the tokens."""
    path = prefix
    while tokens and tokens[0] not in ",};":
        token = tokens.pop(0)
        if token == "{":
            while tokens[0] != "}":
                yield from use_tree(tokens, path)
                if tokens[0] == ",":
                    tokens.pop(0)
            tokens.pop(0)
            return
        if token in ("*", "as"):
            yield (tokens.pop(0) if token == "as" else token), path
            return
        if token != "::" and not (token == "self" and path):
            path += (token,)
    yield path[-1], path


def path_at(tokens: list[str], at: int) -> Name:
    path: Name = (tokens[at],)
    while tokens[at + 1 : at + 2] == ["::"] and tokens[at + 2].isidentifier():
        at += 2
        path += (tokens[at],)
    return path


def extended_type(tokens: list[str], at: int) -> Name | None:
    header = tokens[at + 1 : tokens.index("{", at)]
    depth = 0
    for index, token in enumerate(header):
        if depth == 0 and token.isidentifier():
            return None if "for" in header else path_at(header, index)
        depth += (token == "<") - (token == ">")
    return None


class Crate:
    def __init__(self, root: Path) -> None:
        self.modules: dict[Name, Module] = {}
        self.read(Module((), root), tokens_of(root), root.parent)

    def read(self, module: Module, tokens: list[str], folder: Path) -> None:
        self.modules[module.name] = module
        at = depth = 0
        while at < len(tokens):
            token, before = tokens[at], tokens[at - 1] if at else ";"
            if tokens[at : at + len(ONLY_IN_TESTS)] == ONLY_IN_TESTS:
                at = end_of_item(tokens, at + len(ONLY_IN_TESTS))
            elif token == "mod":
                end = end_of_item(tokens, at)
                self.read_child(module, tokens[at + 1], tokens[at + 3 : end - 1], folder)
                at = end
            elif token == "use" and tokens[at + 1] != "<":
                end = tokens.index(";", at)
                for bound, path in use_tree(tokens[at + 1 : end], ()):
                    module.paths.append(path)
                    if bound == "*":
                        module.globs.append(path)
                    else:
                        module.imports[bound] = path
                at = end + 1
            else:
                depth += (token == "{") - (token == "}")
                if depth == 0 and token in DEFINING:
                    module.defined.add(tokens[at + 1])
                elif depth == 0 and token == "impl" and before in ";}]":
                    module.extends += filter(None, [extended_type(tokens, at)])
                elif token.isidentifier() and before != "::":
                    path = path_at(tokens, at)
                    module.paths += [path] if len(path) > 1 or module.globs else []
                at += 1

    def read_child(self, parent: Module, name: str, inline: list[str], folder: Path) -> None:
        places = [folder / f"{name}.rs", folder / name / "mod.rs"]
        file = parent.file if inline else next(filter(Path.exists, places), None)
        # A module with a `#[path]` is checked in the crate where it lies.
        if file:
            self.read(Module((*parent.name, name), file), inline or tokens_of(file), folder / name)

    def home(self, start: Name, path: Name, seen: frozenset[tuple[Name, str]]) -> Name | None:
        """The module that a path is, or that defines it; None if that is in another crate."""
        at = start
        for part in path:
            if part in ("crate", "self", "super"):
                at = {"crate": (), "self": at, "super": at[:-1]}[part]
                continue
            found = self.member(at, part, seen)
            if found is None or found[-1:] != (part,):
                return found
            at = found
        return at

    def member(self, of: Name, name: str, seen: frozenset[tuple[Name, str]]) -> Name | None:
        module = self.modules[of]
        if (*of, name) in self.modules:
            return (*of, name)
        if name in module.defined:
            return of
        if (of, name) in seen:
            return None
        seen |= {(of, name)}
        if name in module.imports:
            return self.home(of, module.imports[name], seen)
        sources = (self.home(of, glob, seen) for glob in module.globs)
        homes = (self.member(source, name, seen) for source in sources if source is not None)
        return next((home for home in homes if home is not None), None)

    def homes(self, module: Module, paths: list[Name]) -> Iterator[tuple[Name, Name]]:
        """Those of a module's paths that lead into this crate, and where to."""
        for path in dict.fromkeys(paths):
            if (home := self.home(module.name, path, frozenset())) is not None:
                yield path, home
