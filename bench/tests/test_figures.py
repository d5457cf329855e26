import unittest

from harness import tables, tools
from harness.processes import BenchError
from harness.results import OURS, RATE, Results, interleaved
from harness.targets import briefer, faster, tighter, verdicts


def measured(metric: str, **systems: list[float]) -> Results:
    samples = {name: [{metric: value} for value in values] for name, values in systems.items()}
    return Results({"work": samples})


class Verdicts(unittest.TestCase):
    def test_a_ratio_is_of_medians(self) -> None:
        results = measured(RATE, bizurfs=[40, 1000, 30], etcd=[10, 1, 11])
        self.assertEqual(faster("work", "etcd", 4).judge(results)["value"], 4)
        self.assertTrue(faster("work", "etcd", 4).judge(results)["met"])
        self.assertFalse(faster("work", "etcd", 5).judge(results)["met"])

    def test_the_floor_is_held_against_the_same_peer(self) -> None:
        results = measured(RATE, bizurfs=[30], etcd=[10], bare=[80])
        self.assertEqual(faster("work", "etcd", 5).judge(results)["floor"], 8)

    def test_latency_is_held_against_the_better_peer(self) -> None:
        results = measured("p99_ms", bizurfs=[6], etcd=[12], ZooKeeper=[3])
        verdict = tighter("work", 1).judge(results)
        self.assertEqual((verdict["value"], verdict["met"]), (2, False))

    def test_one_error_in_one_run_is_a_miss(self) -> None:
        results = measured("max_ms", bizurfs=[1, 1, 1], etcd=[1000])
        self.assertTrue(briefer("work", "etcd").judge(results)["met"])
        results.samples["work"][OURS][2]["errors"] = 1
        self.assertFalse(briefer("work", "etcd").judge(results)["met"])

    def test_what_was_not_measured_has_no_verdict(self) -> None:
        self.assertIsNone(faster("work", "etcd", 1).judge(measured(RATE, bizurfs=[1])))
        self.assertEqual(verdicts(Results()), [])


class Method(unittest.TestCase):
    def test_each_system_goes_first_in_turn(self) -> None:
        self.assertEqual("".join(interleaved("abc", 3)), "abcbcacab")

    def test_numbers_keep_three_digits(self) -> None:
        shown = [tables.number(value) for value in (123456, 999.7, 12.34, 0.01234)]
        self.assertEqual(shown, ["123,000", "1,000", "12.3", "0.0123"])

    def test_mdtest_rates_are_refused_after_a_failed_call(self) -> None:
        rows = "".join(f"   {label}    12.5   12.5\n" for label in tools.MDTEST_ROWS.values())
        self.assertEqual(tools.parse_mdtest(rows)["rmdir"], 12.5)
        with self.assertRaises(BenchError):
            tools.parse_mdtest(f"WARNING: unable to stat file\n{rows}")
