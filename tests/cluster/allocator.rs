//! The allocator's settings come from the build's environment, and nothing else fails without them.

use bizurfs_tests::Sandbox;

#[test]
fn the_program_has_one_arena_and_no_huge_pages() {
    let report =
        Sandbox::new().shell("_RJEM_MALLOC_CONF=stats_print:true bizurfs --version 2>&1").success();
    for setting in ["opt.narenas: 1\n", "opt.thp: \"never\"\n"] {
        assert!(report.contains(setting), "no {setting} in {report}");
    }
}
