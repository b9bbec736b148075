//! The settings file that is being written.

use std::fmt::Write;

use toml::Value;

use super::words::has;
use crate::config::Edition;

/// The text of the settings file that `init` is writing, with its comments.
#[derive(Default)]
pub struct SettingsDraft {
    text: String,
    /// What the user should know without reading the file.
    pub notes: Vec<String>,
}

impl SettingsDraft {
    pub fn section(&mut self, name: &str, about: &str) {
        self.text.push('\n');
        if !about.is_empty() {
            self.comment(about);
        }
        _ = writeln!(self.text, "[{name}]");
    }

    pub fn set(&mut self, key: &str, value: impl Into<Value>, why: &str) {
        self.line(key, &inline(&value.into()).replace("${", "$${"), why);
    }

    /// Sets a key at the top of a section that has been written.
    pub fn set_in(&mut self, section: &str, key: &str, value: impl Into<Value>) {
        let header = format!("\n[{section}]\n");
        let rest =
            self.text.split_off(self.text.find(&header).map_or(self.text.len(), |at| at + header.len()));
        self.set(key, value, "");
        self.text += &rest;
    }

    fn line(&mut self, key: &str, value: &str, why: &str) {
        let setting = format!("{} = {value}", quoted_key(key).replace("${", "$${"));
        _ = if why.is_empty() {
            writeln!(self.text, "{setting}")
        } else {
            writeln!(self.text, "{setting:<31} # {}", one_line(why))
        };
    }

    pub fn comment(&mut self, text: &str) {
        _ = writeln!(self.text, "# {}", one_line(text));
    }

    pub fn note(&mut self, text: &str) {
        self.comment(text);
        self.notes.push(one_line(text));
    }

    /// Adds keys like `kafka.security.protocol`. Secrets are left to the environment.
    pub fn connection(&mut self, settings: &[(String, String)]) {
        for section in ["kafka", "registry"] {
            let own = settings
                .iter()
                .filter_map(|(key, value)| Some((key.strip_prefix(section)?.strip_prefix('.')?, value)));
            for (at, (key, value)) in own.enumerate() {
                if at == 0 {
                    self.section(section, "");
                }
                if has(key, "password secret pem jaas token")
                    || key.ends_with("oauthbearer.config")
                    || (key == "url" && value.contains('@'))
                {
                    let variable = format!("{section}_{key}").to_uppercase().replace('.', "_");
                    self.note(&format!("Set the environment variable {variable} before training."));
                    self.line(key, &format!("\"${{{variable}}}\""), "");
                } else {
                    self.set(key, value.as_str(), "");
                }
            }
        }
    }

    pub fn toml(&self) -> String {
        format!(
            "# Guessed by `postclick init` from a sample. Check it; docs/settings.md explains each setting.\n\nedition = {}\n{}",
            Edition::LATEST.0,
            self.text
        )
    }
}

fn one_line(text: &str) -> String {
    text.replace(char::is_control, " ")
}

fn quoted_key(key: &str) -> String {
    let is_bare = !key.is_empty() && key.chars().all(|c| c.is_ascii_alphanumeric() || "_-".contains(c));
    if is_bare { key.into() } else { inline(&key.into()) }
}

pub fn inline(value: &Value) -> String {
    match value {
        Value::String(text) => {
            serde_json::Value::from(text.as_str()).to_string().replace('\u{7f}', "\\u007f")
        }
        Value::Array(items) => format!("[{}]", items.iter().map(inline).collect::<Vec<_>>().join(", ")),
        Value::Table(table) => {
            let entries = table.iter().map(|(key, value)| format!("{} = {}", quoted_key(key), inline(value)));
            format!("{{ {} }}", entries.collect::<Vec<_>>().join(", "))
        }
        _ => value.to_string(),
    }
}
