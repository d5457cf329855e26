//! What a failed request means, in words that are safe to log and to store in the cluster.
//!
//! The client's own message has the server's address, and the whole answer, in which S3 repeats the
//! session token. It also is the only place where the client shows the status.

use std::error::Error;

const STATUS_MARK: &str = "status code: ";
/// S3 sends these with a status that otherwise means "do not try again".
const PASSING_CODES: [&str; 3] = ["RequestTimeout", "OperationAborted", "IncompleteBody"];

#[derive(Clone, Debug, PartialEq)]
pub struct S3Failure {
    pub cause: String,
    /// Whether the same request may yet succeed.
    pub may_pass: bool,
}

impl S3Failure {
    pub fn silence() -> Self {
        Self { cause: "no answer in time".into(), may_pass: true }
    }

    /// Whether the object is too short, or the server or a proxy does not do ranges properly.
    pub fn concerns_range(&self) -> bool {
        let cause = self.cause.to_lowercase();
        cause.contains("range") || cause.starts_with("requested ")
    }

    fn of_status(status: http::StatusCode, body: &str) -> Self {
        let code = body.split_once("<Code>").and_then(|(_, rest)| rest.split_once("</Code>"));
        let is_word = |code: &&str| code.len() < 64 && code.chars().all(char::is_alphanumeric);
        let code = code.map(|(code, _)| code).filter(is_word);
        let remedy = match status.as_u16() {
            401 | 403 => "; check the keys, their rights and this machine's clock",
            300..=399 => "; check AWS_REGION",
            _ => "",
        };
        let detail = code.map(|code| format!(" ({code})")).unwrap_or_default();
        let may_pass = status.is_server_error() && status != http::StatusCode::NOT_IMPLEMENTED
            || matches!(status.as_u16(), 408 | 429)
            || code.is_some_and(|code| PASSING_CODES.contains(&code));
        Self { cause: format!("it answers {status}{detail}{remedy}"), may_pass }
    }

    fn of_message(message: &str) -> Self {
        if let Some((_, answer)) = message.split_once(STATUS_MARK)
            && let Some(Ok(status)) = answer.get(..3).map(str::parse)
        {
            Self::of_status(status, answer)
        } else if message.contains("redirect without LOCATION") {
            Self::of_status(http::StatusCode::MOVED_PERMANENTLY, "")
        } else {
            let cause = message.replace(char::is_control, " ").chars().take(200).collect();
            Self { cause, may_pass: true }
        }
    }
}

impl From<object_store::Error> for S3Failure {
    fn from(error: object_store::Error) -> Self {
        let causes = std::iter::successors(Some(&error as &dyn Error), |&cause| cause.source());
        Self::of_message(&causes.last().map(ToString::to_string).unwrap_or_default())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_answer_is_cut_down_to_its_status_and_code() {
        for (answer, cause, may_pass) in [
            ("503 Service Unavailable: ", "503 Service Unavailable", true),
            ("429 Too Many Requests: <html>", "429 Too Many Requests", true),
            ("400 x: <Code>RequestTimeout</Code>", "400 Bad Request (RequestTimeout)", true),
            ("400 x: <Code>BadToken</Code><Token-0>t", "400 Bad Request (BadToken)", false),
            ("404 x: <Code>\x1b[2J</Code>", "404 Not Found", false),
        ] {
            let message = format!("Server returned non-2xx {STATUS_MARK}{answer}");
            let cause = format!("it answers {cause}");
            assert_eq!(S3Failure::of_message(&message), S3Failure { cause, may_pass });
        }
    }
}
