import tempfile
import unittest
from pathlib import Path

from .__main__ import circles, foreign_methods, uses_in
from .modules import Crate


def breaches(**files):
    """`a__b` stands for a/b.rs."""
    with tempfile.TemporaryDirectory() as folder:
        for name, text in files.items():
            path = Path(folder, *name.split("__")).with_suffix(".rs")
            path.parent.mkdir(exist_ok=True)
            path.write_text(text)
        crate = Crate(Path(folder, "lib.rs"))
        found = [*circles(uses_in(crate)), *foreign_methods(crate)]
        return [breach.splitlines()[0].replace(f"{folder}/", "") for breach in found]


class Walls(unittest.TestCase):
    def test_a_circle_is_found_however_it_is_spelt(self):
        root = "mod a; mod b; pub use a::A as Renamed; pub use self::a::*;"
        for spelling in (
            "use crate::a::A;",
            "use super::{a::{self, A}};",
            "use crate::Renamed;",
            "use crate::A;",
            "use super::*; fn f(_: A) {}",
            "fn f() { crate::a::A::new(); }",
            "fn f(_: Vec<&'static super::a::A>) {}",
            "mod inner { use crate::a::A; }",
        ):
            with self.subTest(spelling):
                found = breaches(
                    lib=root, a="use crate::b::B; pub struct A;", b=f"pub struct B; {spelling}"
                )
                self.assertEqual(found, ["a circle: a -> b -> a"])

    def test_a_module_stands_for_those_beneath_it(self):
        found = breaches(
            lib="mod a; mod b; mod c;",
            a__mod="mod x; pub mod y;",
            a__x="use crate::b::B;",
            a__y="pub struct Y;",
            b="use crate::c::C; pub struct B;",
            c="use crate::a::y::Y; pub struct C;",
        )
        self.assertEqual(found, ["a circle: a -> b -> c -> a"])

    def test_parents_comments_strings_and_unit_tests_make_no_circle(self):
        found = breaches(
            lib="mod a; mod b; use a::A; pub struct Root;",
            a="use crate::b::B; use super::Root; pub struct A; impl Root {}",
            b="""/// [`crate::a::A`]
                pub struct B; const C: char = '"'; const S: &str = "crate::a::A";
                #[cfg(test)] mod tests { use crate::a::A; }""",
        )
        self.assertEqual(found, [])

    def test_methods_from_a_sibling_are_found_and_those_of_a_trait_are_not(self):
        def with_b(text):
            return breaches(lib="mod a; mod b;", a="pub struct A<T>(T);", b=text)

        self.assertEqual(
            with_b("use crate::a::A; impl<T: Into<u8>> A<T> {}"),
            ["b.rs adds methods to A, of a.rs"],
        )
        self.assertEqual(with_b("use crate::a::A; impl<T> Drop for A<T> {}"), [])
