//! Finds the file, lays the environment over it, and words what is wrong with either.

use std::{env, fs, path::Path};

use config::{Config, ConfigError, FileFormat, Value};
use serde::de::DeserializeOwned;

use super::error::{SettingsError, refuse};

const DEFAULT_FILES: [&str; 2] = ["config/reconciler.toml", "/etc/singapay-reconciler/config.toml"];
const PREFIX: &str = "RECONCILER_";

/// The file's name and text. With no file at all, the environment must say everything.
pub fn read_file(given: Option<&Path>) -> Result<(String, String), SettingsError> {
    let Some(path) =
        given.or_else(|| DEFAULT_FILES.iter().map(Path::new).find(|path| path.exists()))
    else {
        return Ok(("the environment".into(), String::new()));
    };
    Ok((path.display().to_string(), read_text(path).map_err(SettingsError)?))
}

/// UTF-8, or UTF-16 behind a byte-order mark, as Windows tools save it.
pub fn read_text(path: &Path) -> Result<String, String> {
    let bytes =
        fs::read(path).map_err(|error| format!("cannot read {}: {error}", path.display()))?;
    let (text, _, broken) = encoding_rs::UTF_8.decode(&bytes);
    match text.find(|c| c == '\0' || broken && c == char::REPLACEMENT_CHARACTER) {
        Some(at) => Err(format!(
            "{}, line {}: not UTF-8 text; save the file as UTF-8",
            path.display(),
            line_of(&text, at)
        )),
        None => Ok(text.into_owned()),
    }
}

pub fn environment() -> Result<Vec<(String, String)>, SettingsError> {
    let ours = env::vars_os().filter_map(|(name, value)| Some((name.into_string().ok()?, value)));
    ours.filter(|(name, _)| name.starts_with(PREFIX) || name == "DATABASE_URL")
        .map(|(name, value)| match value.into_string() {
            Ok(value) => Ok((name, value)),
            Err(_) => refuse!("{name} is not UTF-8 text"),
        })
        .collect()
}

pub fn merge<T: DeserializeOwned>(
    origin: &str,
    text: &str,
    environment: &[(String, String)],
) -> Result<T, SettingsError> {
    if let Some((name, _)) = environment.iter().find(|(name, _)| is_misspelt(name)) {
        refuse!(
            "{name} is not a setting; put two underscores between a section and its key, as in \
             RECONCILER_LOG__LEVEL"
        );
    }
    let overrides: Vec<_> =
        environment.iter().filter_map(|(name, value)| Some((name, key_of(name)?, value))).collect();
    let mut builder = Config::builder().add_source(config::File::from_str(text, FileFormat::Toml));
    for (name, key, value) in &overrides {
        let unusable = |_| SettingsError(format!("{name} does not name a setting"));
        if let Some(twin) =
            twin_of(key).filter(|twin| overrides.iter().all(|(_, other, _)| other != twin))
        {
            builder = builder.set_override(twin, None::<String>).map_err(unusable)?;
        }
        // Always as text: parsing here would turn the secret 007123 into 7123.
        builder = builder.set_override(key, value.as_str()).map_err(unusable)?;
    }
    let config = builder.build().map_err(|error| syntax_error(origin, text, &error))?;
    typed("", config.cache)
}

/// `RECONCILER_SOURCE__0__DRY_RUN` is `source[0].dry_run`. A name with no `__`, such as the
/// `RECONCILER_PORT` that Kubernetes sets for a service, is not a setting.
fn key_of(name: &str) -> Option<String> {
    let name = name.strip_prefix(PREFIX).filter(|name| name.contains("__"))?.to_lowercase();
    let parts = name.split("__").map(|part| match part.parse::<u8>() {
        Ok(index) => format!("[{index}]"),
        Err(_) => format!(".{part}"),
    });
    Some(parts.collect::<String>().trim_start_matches('.').to_owned())
}

/// A section's name followed by a single underscore. Ignoring that could turn a dry run live.
fn is_misspelt(name: &str) -> bool {
    let sections = [
        "DATABASE",
        "SINGAPAY",
        "POLLING",
        "SOURCE",
        "LOG",
        "HTTP",
        "CALLBACK",
        "RETENTION",
        "AUDIT",
    ];
    let section = name.strip_prefix(PREFIX).and_then(|name| name.split_once('_'));
    let from_kubernetes = name.contains("_SERVICE_") || name.contains("_PORT");
    section.is_some_and(|(section, _)| sections.contains(&section))
        && !name.contains("__")
        && !from_kubernetes
}

/// The other way to say what `key` says. The environment replaces the file's in either form.
fn twin_of(key: &str) -> Option<String> {
    let (section, name) = key.rsplit_once('.').filter(|_| !key.starts_with("source"))?;
    let is_secret =
        |name| ["url", "client_id", "client_secret", "api_key", "proxy", "secret"].contains(&name);
    let twin = match name {
        "base_url" => "environment".into(),
        "environment" => "base_url".into(),
        name if is_secret(name) => format!("{name}_file"),
        name => name.strip_suffix("_file").filter(|name| is_secret(name))?.to_owned(),
    };
    Some(format!("{section}.{twin}"))
}

/// Deserializes the settings under `section`.
pub fn typed<T: DeserializeOwned>(section: &str, value: Value) -> Result<T, SettingsError> {
    serde_path_to_error::deserialize(value).map_err(|error| {
        let path = error.path().to_string();
        let key = [section, path.trim_matches('.')].join(".").trim_matches('.').to_owned();
        let mut cause = error.inner();
        while let ConfigError::At { error, .. } = cause {
            cause = error;
        }
        SettingsError(match cause {
            // The library's wording would quote the value, which may be a misplaced secret.
            ConfigError::Type { expected, .. } => format!("{key} must be {expected}"),
            ConfigError::NotFound(field) => {
                format!("{key}.{} is missing", field.rsplit(['.', ']']).next().unwrap_or(field))
            }
            other => {
                let message = other.to_string();
                match message.split_once(", expected ") {
                    Some((what, known)) if what.starts_with("unknown field") => {
                        format!("{key} is not a setting; expected {known}")
                    }
                    Some((what, expected)) if what.starts_with("invalid") => {
                        format!("{key} must be {}", shape(expected))
                    }
                    _ => format!("{key}: {message}"),
                }
            }
        })
    })
}

fn shape(expected: &str) -> &str {
    match expected {
        "a sequence" => "a list; write its blocks with double brackets, as in [[source]]",
        _ if expected.starts_with("struct") || expected == "a map" => {
            "a table, with its keys under a [header]"
        }
        _ => expected,
    }
}

/// Names the line without quoting it: the line may hold a secret.
fn syntax_error(origin: &str, text: &str, error: &ConfigError) -> SettingsError {
    let toml = match error {
        ConfigError::FileParse { cause, .. } => cause.downcast_ref::<toml::de::Error>(),
        _ => None,
    };
    let Some(toml) = toml else { return SettingsError(format!("{origin}: {error}")) };
    let line = line_of(text, toml.span().map_or(0, |span| span.start));
    let hint = match text.lines().nth(line - 1).unwrap_or_default() {
        line if line.contains(['“', '”', '‘', '’']) => {
            "; the line has curly quotes, and TOML needs straight ones"
        }
        line if line.contains(['\u{a0}', '\u{200b}', '\u{feff}']) => {
            "; the line has an invisible character, such as a no-break space"
        }
        _ => "",
    };
    SettingsError(format!("{origin}, line {line}: {}{hint}", toml.message()))
}

fn line_of(text: &str, offset: usize) -> usize {
    1 + text.bytes().take(offset).filter(|byte| *byte == b'\n').count()
}
