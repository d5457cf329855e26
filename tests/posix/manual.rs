//! The examples of `docs/semantics.md` print what that page says they do.

use bizurfs_tests::{installed, require_mounts};

use crate::pair::Pair;

const PAGE: &str = include_str!("../../docs/semantics.md");

#[test]
fn the_examples_run() {
    require_mounts!();
    if !installed(&["setfattr", "sqlite3"]) {
        return;
    }
    let pair = Pair::start();
    let examples: Vec<&str> =
        PAGE.split("```").filter_map(|part| part.strip_prefix("console\n")).collect();
    assert!(examples.len() >= 5, "the examples were not found");
    for example in examples {
        let (commands, output): (Vec<&str>, Vec<&str>) =
            example.split_inclusive('\n').partition(|line| line.starts_with("$ "));
        let script: String = commands.iter().map(|line| &line[2..]).collect();
        let setting = format!("export LC_ALL=C BIZURFS_PEERS={}", pair.cluster.peers());
        let printed = pair.shell(&format!("set +e; {setting}; exec 2>&1\n{script}true"));
        assert_eq!(printed, output.concat(), "in this example:\n{example}");
    }
}
