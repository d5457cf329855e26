import unittest

from harness import headline, tables, tools
from harness.processes import BenchError
from harness.results import OURS, RATE, Results, interleaved
from harness.targets import ON_REDIS, TARGETS, Target, briefer, faster, tighter, verdicts


def measured(metric: str, **systems: list[float]) -> Results:
    samples = {name: [{metric: value} for value in values] for name, values in systems.items()}
    return Results({"work": samples})


def verdict_of(target: Target, results: Results) -> dict:
    verdict = target.judge(results)
    assert verdict is not None
    return verdict


class Verdicts(unittest.TestCase):
    def test_a_ratio_is_of_medians(self) -> None:
        results = measured(RATE, bizurfs=[40, 1000, 30], etcd=[10, 1, 11])
        self.assertEqual(verdict_of(faster("work", "etcd", 4), results)["value"], 4)
        self.assertTrue(verdict_of(faster("work", "etcd", 4), results)["met"])
        self.assertFalse(verdict_of(faster("work", "etcd", 5), results)["met"])

    def test_the_floor_is_held_against_the_same_peer(self) -> None:
        results = measured(RATE, bizurfs=[30], etcd=[10], bare=[80])
        self.assertEqual(verdict_of(faster("work", "etcd", 5), results)["floor"], 8)

    def test_latency_is_held_against_the_better_peer(self) -> None:
        results = measured("p99_ms", bizurfs=[6], etcd=[12], ZooKeeper=[3])
        verdict = verdict_of(tighter("work", 1), results)
        self.assertEqual((verdict["value"], verdict["met"]), (2, False))

    def test_one_error_in_one_run_is_a_miss(self) -> None:
        results = measured("max_ms", bizurfs=[1, 1, 1], etcd=[1000])
        self.assertTrue(verdict_of(briefer("work", "etcd"), results)["met"])
        results.samples["work"][OURS][2]["errors"] = 1
        self.assertFalse(verdict_of(briefer("work", "etcd"), results)["met"])

    def test_what_was_not_measured_has_no_verdict(self) -> None:
        self.assertIsNone(faster("work", "etcd", 1).judge(measured(RATE, bizurfs=[1])))
        self.assertEqual(verdicts(Results()), [])


class Headline(unittest.TestCase):
    def test_a_loss_is_shown_and_what_was_not_measured_is_left_out(self) -> None:
        results = Results(
            {
                "tar x": {OURS: [{RATE: 5}], ON_REDIS: [{RATE: 10}]},
                "rename": {OURS: [{RATE: 5}]},
            }
        )
        self.assertEqual(headline.multiples(results), {headline.TITLES[ON_REDIS]: {"tar x": 0.5}})

    def test_each_job_is_one_that_has_a_target(self) -> None:
        held = {target.other for target in TARGETS}
        for peer, jobs in headline.JOBS.items():
            for job in jobs:
                self.assertIn((job.experiment, (peer,), job.metric), held)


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
