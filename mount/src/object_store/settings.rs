//! From `AWS_*` variables to an S3 client. No message here shows a variable's value.

use std::collections::BTreeMap;
use std::env;

use object_store::aws::{AmazonS3, AmazonS3Builder, AmazonS3ConfigKey};
use object_store::{ClientOptions, RetryConfig};

/// Without it, no request goes to an instance's or a container's metadata service.
const INSTANCE_CREDENTIALS: &str = "BIZURFS_INSTANCE_CREDENTIALS";

const KEY_ID: &str = "AWS_ACCESS_KEY_ID";
const SECRET_KEY: &str = "AWS_SECRET_ACCESS_KEY";
const TOKENS: [&str; 2] = ["AWS_SESSION_TOKEN", "AWS_TOKEN"];
const CREDENTIALS: [&str; 4] = [KEY_ID, SECRET_KEY, TOKENS[0], TOKENS[1]];
/// Of the names for one setting, the first that has a value counts, as in AWS's own tools.
const ENDPOINTS: [&str; 3] = ["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL", "AWS_ENDPOINT"];
const REGIONS: [&str; 2] = ["AWS_REGION", "AWS_DEFAULT_REGION"];

/// Values by name.
pub type Variables = BTreeMap<String, String>;

pub struct Settings(Variables);

/// Whether a variable has an effect wherever it is set. Libraries read some others, but only from
/// the environment.
pub fn is_setting(name: &str) -> bool {
    use AmazonS3ConfigKey::{RoleArn, WebIdentityTokenFile};
    let is_passed_on = |key| !matches!(key, RoleArn | WebIdentityTokenFile);
    name == INSTANCE_CREDENTIALS
        || ENDPOINTS.contains(&name)
        || config_key(name).is_some_and(is_passed_on)
}

fn config_key(name: &str) -> Option<AmazonS3ConfigKey> {
    name.starts_with("AWS_").then(|| name.to_ascii_lowercase().parse().ok())?
}

impl Settings {
    pub fn of_environment() -> Self {
        // A value that is no text must fail its check: without an endpoint, requests go to AWS.
        let text = |word: std::ffi::OsString| word.to_string_lossy().into_owned();
        let variables = env::vars_os().map(|(name, value)| (text(name), text(value)));
        Self(variables.filter(|(name, _)| is_setting(name)).collect())
    }

    /// Variables that belong together are replaced together, so that one account's key is never
    /// sent with another's token, or to its server.
    pub fn overlay(&mut self, newer: Variables) {
        for group in [&CREDENTIALS[..], &ENDPOINTS, &REGIONS] {
            if group.iter().any(|name| newer.contains_key(*name)) {
                self.0.retain(|name, _| !group.contains(&name.as_str()));
            }
        }
        self.0.extend(newer);
    }

    /// A client that tries each request once, and for as long as it takes.
    pub fn client(&self, bucket: &str) -> Result<AmazonS3, String> {
        let once = RetryConfig { max_retries: 0, ..RetryConfig::default() };
        let built = self.builder()?.with_bucket_name(bucket).with_retry(once).build();
        built.map_err(|error| error.to_string().replace(char::is_control, " "))
    }

    fn builder(&self) -> Result<AmazonS3Builder, String> {
        self.check_credentials()?;
        let options = ClientOptions::new().with_timeout_disabled();
        let mut builder = AmazonS3Builder::new().with_client_options(options);
        for (name, value) in self.0.iter().filter(|(_, value)| !value.is_empty()) {
            if let Some(key) = config_key(name) {
                builder = builder.with_config(key, value);
            }
        }
        if let Some((name, region)) = self.first_of(&REGIONS) {
            if !region.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte)) {
                return Err(format!("{name} must look like eu-west-1"));
            }
            builder = builder.with_region(region);
        }
        Ok(match self.endpoint()? {
            Some(endpoint) => builder.with_endpoint(endpoint),
            None => builder,
        })
    }

    fn first_of<'a>(&self, names: &[&'a str]) -> Option<(&'a str, &str)> {
        let mut set = names.iter().filter_map(|&name| Some((name, self.0.get(name)?.as_str())));
        set.find(|(_, value)| !value.is_empty())
    }

    fn is_on(&self, name: &str) -> bool {
        let value = self.0.get(name).map(|value| value.to_ascii_lowercase());
        matches!(value.as_deref(), Some("1" | "true" | "on" | "yes" | "y"))
    }

    /// This and the next catch what the client would answer with a long wait, a panic or a riddle.
    fn check_credentials(&self) -> Result<(), String> {
        let has = |name| self.first_of(&[name]).is_some();
        if !(has(KEY_ID) && has(SECRET_KEY) || self.is_on(INSTANCE_CREDENTIALS)) {
            return Err(format!(
                "no credentials; set {KEY_ID} and {SECRET_KEY}, in the environment or in a file \
                 named by `-o env_file=` or --env-file, or {INSTANCE_CREDENTIALS}=1 to use this \
                 machine's role"
            ));
        }
        let is_sendable = |value: &String| value.bytes().all(|byte| byte.is_ascii_graphic());
        let mut sent = [KEY_ID].into_iter().chain(TOKENS);
        match sent.find(|name| !self.0.get(*name).is_none_or(is_sendable)) {
            Some(name) => Err(format!("{name} holds a space or an unusual character; remove it")),
            None => Ok(()),
        }
    }

    fn endpoint(&self) -> Result<Option<&str>, String> {
        // One that is set but empty is a mistake more likely than a wish for AWS.
        let empty = ENDPOINTS.into_iter().find(|name| self.0.contains_key(*name));
        let Some((name, endpoint)) = self.first_of(&ENDPOINTS).or(empty.map(|name| (name, "")))
        else {
            return Ok(None);
        };
        // The client uses both parsers, and panics if either fails.
        let uri = endpoint.parse::<http::Uri>().ok().filter(|_| url::Url::parse(endpoint).is_ok());
        let uri = uri.filter(|_| !endpoint.contains(['@', '?', '#']));
        match uri.as_ref().and_then(http::Uri::scheme_str) {
            Some("https") => Ok(Some(endpoint)),
            Some("http") if self.is_on("AWS_ALLOW_HTTP") => Ok(Some(endpoint)),
            Some("http") => {
                Err("the endpoint is not encrypted; AWS_ALLOW_HTTP=true allows it".into())
            }
            _ => Err(format!("{name} must look like https://HOST[:PORT]")),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn variables(list: &[(&str, &str)]) -> Variables {
        list.iter().map(|&(name, value)| (name.into(), value.into())).collect()
    }

    fn keyed(more: &[(&str, &str)]) -> Settings {
        Settings(variables(&[&[(KEY_ID, "id"), (SECRET_KEY, "key")], more].concat()))
    }

    fn value(settings: &Settings, key: AmazonS3ConfigKey) -> Option<String> {
        settings.builder().unwrap().get_config_value(&key)
    }

    #[test]
    fn settings_that_cannot_work_are_named() {
        assert!(keyed(&[]).builder().is_ok());
        assert!(Settings(variables(&[(INSTANCE_CREDENTIALS, "1")])).builder().is_ok());
        let plain = ("AWS_ENDPOINT_URL", "http://127.0.0.1:9000");
        for (more, named) in [
            (&[(SECRET_KEY, "")][..], SECRET_KEY),
            (&[(KEY_ID, "id\r")], KEY_ID),
            (&[("AWS_REGION", "eu west")], "AWS_REGION"),
            (&[("AWS_ENDPOINT_URL", "127.0.0.1:9000")], "AWS_ENDPOINT_URL"),
            (&[("AWS_ENDPOINT_URL", "https://127.0.0.1:99999")], "AWS_ENDPOINT_URL"),
            (&[("AWS_ENDPOINT_URL", "https://id:key@127.0.0.1")], "AWS_ENDPOINT_URL"),
            (&[("AWS_ENDPOINT_URL_S3", "")], "AWS_ENDPOINT_URL_S3"),
            (&[plain], "AWS_ALLOW_HTTP"),
            (&[plain, ("AWS_ALLOW_HTTP", "0")], "AWS_ALLOW_HTTP"),
        ] {
            let complaint = keyed(more).builder().err().unwrap();
            assert!(complaint.contains(named), "{complaint}");
        }
    }

    #[test]
    fn the_most_specific_name_counts() {
        let names = [ENDPOINTS[0], ENDPOINTS[1], REGIONS[0], REGIONS[1], TOKENS[0]];
        let values = ["https://s3.test", "https://all.test", "here", "there", ""];
        let settings = keyed(&Vec::from_iter(names.into_iter().zip(values)));
        assert_eq!(value(&settings, AmazonS3ConfigKey::Endpoint).unwrap(), "https://s3.test");
        assert_eq!(value(&settings, AmazonS3ConfigKey::Region).unwrap(), "here");
        assert_eq!(value(&settings, AmazonS3ConfigKey::Token), None);
    }

    #[test]
    fn a_files_keys_and_endpoint_are_not_mixed_with_the_environments() {
        let mut settings =
            keyed(&[(TOKENS[0], "old"), (ENDPOINTS[0], "https://old.test"), (REGIONS[0], "kept")]);
        let file = [(KEY_ID, "new"), (SECRET_KEY, "new"), (ENDPOINTS[1], "https://new.test")];
        settings.overlay(variables(&file));
        assert_eq!(settings.0, variables(&[&file[..], &[(REGIONS[0], "kept")]].concat()));
    }
}
