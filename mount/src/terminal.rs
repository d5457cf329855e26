//! Output for people: safe text, tables and progress bars.

use std::fmt::{Display, Write as _};
use std::io::{self, Write as _};
use std::time::Duration;

use indicatif::{ProgressBar, ProgressStyle};

/// Prints a line. Unlike `println!`, it does not panic when the reader has left.
pub fn say(line: impl Display) -> io::Result<()> {
    writeln!(io::stdout(), "{line}")
}

pub fn say_json(value: &impl serde::Serialize) -> io::Result<()> {
    say(serde_json::to_string_pretty(value)?)
}

/// Somebody's bytes as one line that cannot control a terminal. Ordinary text is unchanged.
pub fn escape(bytes: &[u8]) -> String {
    let mut line = String::new();
    for chunk in bytes.utf8_chunks() {
        for character in chunk.valid().chars() {
            if character.is_control() || character == '\\' {
                line.extend(character.escape_default());
            } else {
                line.push(character);
            }
        }
        for byte in chunk.invalid() {
            let _ = write!(line, "\\x{byte:02x}");
        }
    }
    line
}

/// "1 shard", "2 shards".
pub fn count<N: Display + PartialEq + From<u8>>(number: N, noun: &str) -> String {
    let plural = if number == N::from(1) { "" } else { "s" };
    format!("{number} {noun}{plural}")
}

/// Rows in left-aligned columns.
pub fn table<const COLUMNS: usize>(rows: &[[String; COLUMNS]]) -> String {
    let width = |column: usize| rows.iter().map(|row| row[column].chars().count()).max();
    let widths: [usize; COLUMNS] = std::array::from_fn(|column| width(column).unwrap_or(0));
    let line = |row: &[String; COLUMNS]| {
        let cells = row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}"));
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

/// Progress on standard error, if that is a terminal. It vanishes when dropped.
pub struct ProgressLine(ProgressBar);

impl ProgressLine {
    /// Shows nothing yet.
    pub fn new() -> Self {
        Self(ProgressBar::no_length())
    }

    /// Shows an activity whose progress cannot be counted.
    pub fn announce(&self, activity: &'static str) {
        self.draw("{msg} {elapsed}", activity);
        self.0.enable_steady_tick(Duration::from_secs(1));
    }

    pub fn show(&self, activity: &'static str, done: u64, total: Option<u64>) {
        let template = match total {
            Some(_) => "{msg} [{bar:40}] {human_pos}/{human_len} {elapsed}",
            None => "{msg} {human_pos} {elapsed}",
        };
        self.draw(template, activity);
        self.0.update(|state| {
            state.set_len(total.unwrap_or(0));
            state.set_pos(done);
        });
    }

    fn draw(&self, template: &str, activity: &'static str) {
        if let Ok(style) = ProgressStyle::with_template(template) {
            self.0.set_style(style.progress_chars("=> "));
        }
        self.0.set_message(activity);
    }

    /// Runs `print` with the bar out of its way.
    pub fn suspend(&self, print: impl FnOnce()) {
        self.0.suspend(print);
    }
}

impl Drop for ProgressLine {
    fn drop(&mut self) {
        self.0.finish_and_clear();
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn escaping_keeps_text_and_disarms_the_rest() {
        assert_eq!(escape("grüße \"x\" 'y'".as_bytes()), "grüße \"x\" 'y'");
        assert_eq!(escape(b"a\nb\x1b[2J\xff\\n"), r"a\nb\u{1b}[2J\xff\\n");
    }

    #[test]
    fn columns_line_up() {
        let rows = [["NODE", "STATE"].map(String::from), ["a.example", "up"].map(String::from)];
        assert_eq!(table(&rows), "NODE       STATE\na.example  up");
    }
}
