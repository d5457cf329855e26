//! The alert rules and the dashboard ask only for what nodes and mounts really serve.

use std::fs;

use bizurfs_tests::{Cluster, http_get, installed, metric, require_mounts, run, wait_until};
use serde_json::{Value, json};

const ALERTS: &str = include_str!("../../../packaging/monitoring/alerts.yml");
const DASHBOARD: &str = include_str!("../../../packaging/monitoring/dashboard.json");

fn dashboard_queries() -> Vec<String> {
    let dashboard: Value = serde_json::from_str(DASHBOARD).unwrap();
    let panels = dashboard["panels"].as_array().unwrap();
    let targets = panels.iter().flat_map(|panel| panel["targets"].as_array().unwrap());
    targets.map(|it| it["expr"].as_str().unwrap().replace("$__rate_interval", "1m")).collect()
}

/// A page's samples as `promtool test` takes them, each unchanged for an hour.
fn series(address: &str) -> Vec<Value> {
    let page = http_get(address, "/metrics");
    let samples = page.split("\r\n\r\n").nth(1).unwrap().lines().filter(|it| !it.starts_with('#'));
    let of_sample = |sample: &str| {
        let (name, value) = sample.rsplit_once(' ').unwrap();
        let (name, labels) = name.split_once('{').unwrap_or((name, "}"));
        let series = format!("{name}{{instance=\"{address}\",{labels}");
        json!({ "series": series, "values": format!("{value}+0x60") })
    };
    samples.map(of_sample).collect()
}

#[test]
fn prometheus_finds_data_for_every_query_and_raises_the_alerts_for_a_dead_node() {
    require_mounts!();
    if !installed(&["promtool"]) {
        return;
    }
    let cluster = Cluster::builder(3).prepare();
    let (of_node, of_mount, peers) = (cluster.address(0), cluster.address(9), cluster.peers());
    let arguments = ["node", "--listen", &of_node, "--peers", &peers, "--data", "d", "--metrics"];
    let mut command = cluster.bizurfs(&arguments);
    command.arg(&of_node);
    let _watched = cluster.spawn("watched", command);
    (1..3).for_each(|node| cluster.start_node(node));
    let mount = cluster.mount_args("m", &["--metrics", &of_mount]);
    fs::write(mount.join("file"), "text").unwrap();
    wait_until("a scrub", || http_get(&of_node, "/metrics").contains("\nbizur_scrub_age_seconds"));
    cluster.node(2).kill();
    wait_until("the node to be missed", || metric(&of_node, "bizur_peers_down") == 1.0);

    let input = [series(&of_node), series(&of_mount)].concat();
    let rules = ALERTS.lines().filter_map(|line| line.trim().strip_prefix("expr: "));
    for query in rules.map(String::from).chain(dashboard_queries()) {
        let words = query.split(|it: char| !it.is_alphanumeric() && it != '_');
        for name in words.filter(|it| it.starts_with("bizur") || it.starts_with("process_")) {
            let is_it =
                |it: &Value| it["series"].as_str().unwrap().starts_with(&format!("{name}{{"));
            assert!(input.iter().any(is_it), "nobody serves {name}, in: {query}");
        }
    }

    let has = |query: &str| {
        let expr = format!("count({query}) > bool 0");
        json!({ "expr": expr, "eval_time": "10m", "exp_samples": [{ "labels": "{}", "value": 1 }] })
    };
    let firing = r#"ALERTS{alertname="BizurfsNodeUnreachable",alertstate="firing"}"#;
    let quiet = r#"absent(ALERTS{alertname=~".*(Unavailable|Full|Stalled|Damaged|Errors)"})"#;
    let queries = dashboard_queries().into_iter().chain([firing, quiet].map(String::from));
    let checks = Vec::from_iter(queries.map(|query| has(&query)));
    let test = json!({ "interval": "15s", "input_series": input, "promql_expr_test": checks });
    let tests = json!({ "rule_files": ["alerts.yml"], "tests": [test] });
    fs::write(cluster.path("alerts.yml"), ALERTS).unwrap();
    fs::write(cluster.path("tests.yml"), tests.to_string()).unwrap();
    run(cluster.command("promtool").args(["check", "rules", "alerts.yml"])).success();
    run(cluster.command("promtool").args(["test", "rules", "tests.yml"])).success();
}
