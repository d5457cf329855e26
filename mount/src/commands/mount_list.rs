//! The mounts, as `bizurfs status` shows them.

use bizur::Client;
use fsmeta::MountReport;
use serde_json::{Value, json};

use crate::terminal::{escape, table};

pub struct MountList(Vec<MountReport>);

impl MountList {
    pub async fn read(client: &Client) -> fsmeta::Result<Self> {
        fsmeta::mount_reports(client).await.map(Self)
    }

    pub fn table(&self) -> String {
        if self.0.is_empty() {
            return "No mounts.".into();
        }
        let row = |MountReport { mount, version, .. }: &MountReport| {
            [&mount.host, &mount.mount_point, version].map(|text| escape(text.as_bytes()))
        };
        let mut rows: Vec<_> = self.0.iter().map(row).collect();
        rows.sort();
        rows.insert(0, ["HOST", "MOUNTED ON", "VERSION"].map(String::from));
        table(&rows)
    }

    pub fn json(&self) -> Value {
        let object = |MountReport { mount, version, troubles, .. }: &MountReport| {
            json!({
                "id": format!("{:016x}", mount.id),
                "host": mount.host,
                "mount_point": mount.mount_point,
                "since": mount.since.seconds,
                "version": version,
                "problems": troubles,
            })
        };
        self.0.iter().map(object).collect()
    }

    /// One line for each object store that a mount cannot use.
    pub fn problems(&self) -> Vec<String> {
        let mut lines = Vec::new();
        for MountReport { mount, troubles, .. } in &self.0 {
            let [host, path] = [&mount.host, &mount.mount_point].map(|it| escape(it.as_bytes()));
            lines.extend(troubles.iter().map(|trouble| {
                let trouble = trouble.replace(char::is_control, " ");
                format!("The mount on {path} of {host} cannot use an object store: {trouble}")
            }));
        }
        lines
    }
}
