//! Running a command to its end, and judging how it ended.

use std::process::Command;

/// What a finished command left behind.
#[derive(Debug)]
pub struct Outcome {
    /// The exit code, or `None` after a signal.
    pub code: Option<i32>,
    pub stdout: String,
    pub stderr: String,
    command: String,
}

/// Runs `command` and captures its output.
#[track_caller]
pub fn run(command: &mut Command) -> Outcome {
    let description = format!("{:?} {:?}", command.get_program(), command.get_args());
    match command.output() {
        Ok(output) => Outcome {
            code: output.status.code(),
            stdout: String::from_utf8_lossy(&output.stdout).into_owned(),
            stderr: String::from_utf8_lossy(&output.stderr).into_owned(),
            command: description,
        },
        Err(error) => panic!("cannot run {description}: {error}"),
    }
}

/// Requires an error of one or two lines that mentions all of `words`.
#[track_caller]
pub fn refused(outcome: Outcome, words: &[&str]) {
    let error = outcome.failure();
    assert!((1..=2).contains(&error.lines().count()), "{error}");
    for word in words {
        assert!(error.contains(word), "{word:?} is not in: {error}");
    }
}

impl Outcome {
    /// Asserts exit code 0 and returns the standard output.
    #[track_caller]
    pub fn success(self) -> String {
        assert!(self.code == Some(0), "failed: {self}");
        self.stdout
    }

    /// Asserts an orderly failure, not a crash, and returns the standard error.
    #[track_caller]
    pub fn failure(self) -> String {
        let refused = self.code.is_some_and(|code| code != 0);
        assert!(
            refused && !self.stderr.contains("panicked at"),
            "should have failed with an error: {self}"
        );
        self.stderr
    }

    /// Parses the standard output, whatever the exit code.
    #[track_caller]
    pub fn json(&self) -> serde_json::Value {
        match serde_json::from_str(&self.stdout) {
            Ok(value) => value,
            Err(error) => panic!("not JSON ({error}): {self}"),
        }
    }
}

impl std::fmt::Display for Outcome {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        writeln!(f, "{}\nexit code: {:?}", self.command, self.code)?;
        write!(f, "stdout:\n{}\nstderr:\n{}", self.stdout, self.stderr)
    }
}
