"""Fails if modules import each other in a circle, other than a parent and its own children.

Among the children of a module, each stands for all that is beneath it, and a re-exported name for
the module that defines it. Calling a method needs no import, so a type may get methods only in its
own module or beneath. Unit tests may use anything.
"""

import argparse
import graphlib
import sys
from collections import defaultdict
from collections.abc import Iterator
from pathlib import Path

from .modules import Crate, Name

# For each module, the siblings that it uses, and one place where it does.
Uses = dict[Name, dict[Name, str]]


def siblings(one: Name, other: Name) -> tuple[Name, Name] | None:
    """Their ancestors that have one parent; None if one module is beneath the other."""
    for depth, (left, right) in enumerate(zip(one, other, strict=False), start=1):
        if left != right:
            return one[:depth], other[:depth]
    return None


def uses_in(crate: Crate) -> Uses:
    uses: Uses = defaultdict(dict)
    for module in crate.modules.values():
        for path, home in crate.homes(module, module.paths):
            if pair := siblings(module.name, home):
                uses[pair[0]].setdefault(pair[1], f"{module.file} uses {'::'.join(path)}")
    return uses


def circles(uses: Uses) -> Iterator[str]:
    left = {user: dict(used) for user, used in uses.items()}
    while True:
        try:
            graphlib.TopologicalSorter(left).prepare()
            return
        except graphlib.CycleError as error:
            circle = error.args[1][::-1]
        steps = [left[user].pop(used) for user, used in zip(circle, circle[1:], strict=False)]
        yield "\n    ".join(["a circle: " + " -> ".join(map("::".join, circle)), *steps])


def foreign_methods(crate: Crate) -> Iterator[str]:
    for module in crate.modules.values():
        for path, home in crate.homes(module, module.extends):
            if module.name[: len(home)] != home:
                yield f"{module.file} adds methods to {path[-1]}, of {crate.modules[home].file}"


def main() -> int:
    parser = argparse.ArgumentParser(prog="python3 -m scripts.walls", description=__doc__)
    parser.add_argument("roots", nargs="+", type=Path, help="a crate's lib.rs or main.rs")
    parser.add_argument("--graph", action="store_true", help="print what each module uses")
    options = parser.parse_args()
    breaches = []
    for root in options.roots:
        crate = Crate(root)
        uses = uses_in(crate)
        if options.graph:
            for user, used in sorted(uses.items()):
                print(f"{'::'.join(user)}: {' '.join(sorted(name[-1] for name in used))}")
        breaches += [*circles(uses), *foreign_methods(crate)]
    print(*breaches, f"{len(breaches)} breaches in {len(options.roots)} crates", sep="\n")
    return 1 if breaches else 0


if __name__ == "__main__":
    sys.exit(main())
