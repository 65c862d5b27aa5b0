// SPDX-License-Identifier: MIT OR GPL-2.0

//! A device's file, `/etc/rmp/devices/NAME.toml`.

use crate::discovery::roster::Sources;
use crate::system::{fallback::Fallback, process::describe};
use crate::{
    dscp::Dscp,
    limits::MOST_DONORS,
    settings::{Choices, Percent, PolicyName, TimeLimit},
};
use anyhow::{bail, ensure, Result};
use rmp_config::{Address, Error, Interval, KeyFile, NamedKey, Size};
use rmp_proto::abi::Settings;
use serde::Deserialize;
use std::{
    env,
    fmt::Display,
    fs,
    io::ErrorKind,
    path::{Path, PathBuf},
    time::Duration,
};

pub const FOLDER_VARIABLE: &str = "RMP_CONFIG_DIR";
/// Above disks, which get negative ones, and below zram, which usually gets 100.
const DEFAULT_PRIORITY: i64 = 50;
const DEFAULT_REFRESH: Duration = Duration::from_secs(30);

#[derive(Deserialize)]
#[serde(deny_unknown_fields, rename_all = "kebab-case")]
struct Written {
    size: Size,
    #[serde(default)]
    policy: PolicyName,
    key_file: PathBuf,
    key_name: Option<String>,
    #[serde(default)]
    encrypt: bool,
    donors: Option<Vec<Address>>,
    donors_file: Option<PathBuf>,
    refresh: Option<Interval>,
    priority: Option<i64>,
    stripe: Option<u64>,
    overflow: Option<Percent>,
    slab_size: Option<Size>,
    fallback: Option<PathBuf>,
    #[serde(default)]
    strict: bool,
    grace: Option<Interval>,
    give_up_after: Option<TimeLimit>,
    prefetch: Option<bool>,
    dscp: Option<Dscp>,
}

/// A device's file, within its limits.
#[derive(Debug)]
pub struct Config {
    pub name: String,
    pub settings: Settings,
    pub dscp: Dscp,
    pub fallback: Option<PathBuf>,
    pub priority: i64,
    pub sources: Sources,
    pub refresh: Duration,
    /// The settings that are written, but that its policy does not use.
    pub unused: Vec<&'static str>,
    key_file: PathBuf,
    key_name: Option<String>,
    path: PathBuf,
    text: String,
}

pub fn folder() -> PathBuf {
    env::var_os(FOLDER_VARIABLE).map_or_else(|| "/etc/rmp".into(), PathBuf::from)
}

pub fn path(name: &str) -> PathBuf {
    folder().join(format!("devices/{name}.toml"))
}

/// Names become parts of paths and of units' names.
pub fn check_name(name: &str) -> Result<()> {
    let allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '_' | '-');
    ensure!(
        (1..=64).contains(&name.len())
            && name.chars().all(allowed)
            && !name.starts_with(['.', '-'])
            && !name.ends_with(".toml"),
        "'{name}' is not a device's name; give the NAME of {}, which is up to 64 letters, digits, \
         '.', '_' or '-'",
        path("NAME").display()
    );
    Ok(())
}

/// The names that have a file, in order.
pub fn names() -> Result<Vec<String>> {
    let folder = folder().join("devices");
    let entries = match fs::read_dir(&folder) {
        Ok(entries) => entries,
        Err(error) if error.kind() == ErrorKind::NotFound => return Ok(Vec::new()),
        Err(error) => bail!("{}: {}; run as root", folder.display(), describe(&error)),
    };
    let mut names: Vec<String> = entries
        .flatten()
        .filter_map(|entry| Some(entry.file_name().to_str()?.strip_suffix(".toml")?.into()))
        .collect();
    // Editors leave hidden files.
    names.retain(|name| !name.starts_with('.'));
    names.sort();
    Ok(names)
}

impl Config {
    pub fn load(name: &str) -> Result<Self> {
        check_name(name)?;
        let path = path(name);
        Ok(Self::parse(name, &path, &rmp_config::read_text(&path)?)?)
    }

    pub fn parse(name: &str, path: &Path, text: &str) -> Result<Self, Error> {
        let file: Written = rmp_config::parse_toml(path, text)?;
        let refuse = |setting, cause: &str| Error::at_setting(path, text, setting, cause);
        let choices = Choices {
            size: file.size,
            policy: file.policy,
            stripe: file.stripe,
            overflow: file.overflow,
            slab_size: file.slab_size,
            fallback: file.fallback.clone(),
            encrypt: file.encrypt,
            strict: file.strict,
            grace: file.grace,
            give_up_after: file.give_up_after,
            no_prefetch: file.prefetch == Some(false),
            dscp: file.dscp,
        };
        let settings = choices
            .settings()
            .map_err(|invalid| refuse(invalid.setting, &invalid.cause.replace("--", "")))?;
        let priority = file.priority.unwrap_or(DEFAULT_PRIORITY);
        if !(0..=32767).contains(&priority) {
            let cause = format!("{priority} is out of range; choose from 0 to 32767");
            return Err(refuse("priority", &cause));
        }
        let refresh = file.refresh.map_or(DEFAULT_REFRESH, |time| time.0);
        if refresh < Duration::from_secs(1) {
            return Err(refuse("refresh", "it is too short; choose at least 1s"));
        }
        if file.donors.is_none() && file.donors_file.is_none() {
            let cause = "it names no donors; add donors = [\"HOST\", ...] or a donors-file";
            return Err(Error::in_file(path, cause));
        }
        let donors = file.donors.unwrap_or_default();
        if donors.len() > MOST_DONORS {
            let cause = format!("there are too many; list at most {MOST_DONORS}");
            return Err(refuse("donors", &cause));
        }
        let for_parity = [
            file.stripe.map(|_| "stripe"),
            file.overflow.map(|_| "overflow"),
        ];
        let unused = match file.policy {
            PolicyName::Parity => Vec::new(),
            _ => for_parity.into_iter().flatten().collect(),
        };
        let beside = |other: PathBuf| path.with_file_name("").join(other);
        Ok(Self {
            name: name.into(),
            settings,
            dscp: choices.dscp.unwrap_or_default(),
            fallback: file.fallback.map(beside),
            priority,
            sources: Sources {
                donors,
                list: file.donors_file.map(beside),
            },
            refresh,
            unused,
            key_file: beside(file.key_file),
            key_name: file.key_name,
            path: path.into(),
            text: text.into(),
        })
    }

    /// `FILE:LINE: SETTING: message`.
    pub fn at(&self, setting: &str, message: impl Display) -> Error {
        Error::at_setting(&self.path, &self.text, setting, message)
    }

    pub fn key(&self) -> Result<NamedKey> {
        let file = KeyFile::load(&self.key_file).map_err(|why| self.at("key-file", why))?;
        let key = file.choose(self.key_name.as_deref());
        Ok(key.map_err(|why| self.at("key-name", why))?.clone())
    }

    /// Its fallback disk, if it has one, and if that may be overwritten.
    pub fn inspect_fallback(&self, force: bool) -> Result<Option<Fallback>> {
        let Some(path) = &self.fallback else {
            return Ok(None);
        };
        let refuse = |why| self.at("fallback", format_args!("{}: {why:#}", path.display()));
        let disk = Fallback::examine(path, &self.settings, force);
        Ok(Some(disk.map_err(refuse)?))
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use rmp_proto::abi::Policy;
    use std::collections::BTreeSet;

    fn parse(text: &str) -> Result<Config, Error> {
        Config::parse("swap", Path::new("/d/f"), text)
    }

    #[test]
    fn the_shipped_example_encrypts_and_its_comments_are_the_defaults() {
        let example = include_str!("../../packaging/examples/swap.toml");
        let settings = parse(example).unwrap().settings;
        assert!(settings.encrypt && settings.policy == Policy::Parity);
        let with_all = parse(&example.replace("\n#", "\n").replace("\n ", "\n# ")).unwrap();
        assert_eq!(format!("{:?}", with_all.settings), format!("{settings:?}"));
        assert_eq!(with_all.dscp, Dscp::default());
        assert_eq!(with_all.priority, DEFAULT_PRIORITY);
        assert_eq!(with_all.refresh, DEFAULT_REFRESH);
        assert!(with_all.fallback.is_some() && with_all.sources.list.is_some());
    }

    #[test]
    fn the_man_page_has_exactly_the_settings_of_the_file() {
        // serde names all of the fields when it meets another.
        let refusal = serde_json::from_str::<Written>(r#"{"": 0}"#)
            .err()
            .unwrap()
            .to_string();
        let settings: BTreeSet<_> = refusal.split('`').skip(3).step_by(2).collect();
        let page = include_str!("../../packaging/manuals/pages/rmp-device.toml.5");
        let page = page
            .split(".SH ENVIRONMENT")
            .next()
            .unwrap()
            .replace("\\-", "-");
        let entries = page.split("\n.TP\n.B ").skip(1);
        assert_eq!(
            settings,
            entries.filter_map(|it| it.lines().next()).collect()
        );
    }

    #[test]
    fn values_as_people_write_them() {
        let text = "size = '8 GB'\npolicy = 'Mirror'\nkey-file = '../k'\ndonors-file = '/l'\n";
        for overflow in ["10", "'10%'", "'10 %'"] {
            let config = parse(&format!("{text}overflow = {overflow}")).unwrap();
            let settings = config.settings;
            assert_eq!((settings.pages, settings.overflow_percent), (2 << 20, 10));
            assert_eq!(settings.policy, Policy::Mirror);
            assert_eq!(config.key_file, Path::new("/d/../k"));
            assert_eq!(config.sources.list.as_deref(), Some(Path::new("/l")));
        }
    }

    #[test]
    fn a_dscp_is_a_number_or_a_name() {
        for value in ["46", "0x2e", "'46'", "'EF'"] {
            let text = format!("size = '1G'\nkey-file = 'k'\ndonors = []\ndscp = {value}");
            assert_eq!(parse(&text).unwrap().dscp, Dscp(46));
        }
    }

    #[test]
    fn giving_up_may_be_never() {
        let text = "size = '1G'\nkey-file = 'k'\ndonors = []\ngive-up-after =";
        for (value, ms) in [("'never'", 0), ("' Never'", 0), ("0", 0), ("'2s'", 2000)] {
            let config = parse(&format!("{text} {value}")).unwrap();
            assert_eq!(config.settings.give_up_ms, ms);
        }
        assert_eq!("never".parse(), Ok(TimeLimit::default()));
        assert_eq!(
            "2".parse(),
            "2s".parse().map(TimeLimit).map_err(|_| String::new())
        );
    }

    #[test]
    fn a_mistake_gives_file_line_and_cause() {
        for (rest, line, cause) in [
            ("encrpyt = true", 4, "unknown field `encrpyt`, expected"),
            ("slab_size = '1M'", 4, "`slab-size`"),
            (
                "\nstripe = 99",
                5,
                "stripe: 99 is out of range; choose from",
            ),
            ("slab-size = '3M'", 4, "power of two"),
            ("slab-size = 16", 4, "no unit"),
            ("policy = 'raid5'", 4, "none, mirror, parity"),
            ("policy = 'write-through'", 4, "name one with fallback"),
            ("overflow = 0.25", 4, "percentage"),
            ("dscp = 64", 4, "'64' is not a DSCP; choose from 0 to 63"),
            ("dscp = 'fast'", 4, "or ef, cs0"),
            ("priority = -1", 4, "from 0 to"),
            ("refresh = '0s'", 4, "at least 1s"),
            ("give-up-after = 10", 4, "no unit"),
            ("give-up-after = 'forever'", 4, "or \"never\""),
            ("give-up-after = never", 4, "quotes"),
            ("encrypt = 'yes'", 4, "expected a boolean"),
            ("donors = 'a'", 4, "expected a sequence"),
            ("donors = [\n'a',\n'b:70000',\n]", 6, "'b:70000'"),
            ("donors = ['_rmp._tcp.a:7']", 4, "SRV"),
        ] {
            let text = format!("size = '1G'\nkey-file = 'k'\ndonors-file = 'l'\n{rest}");
            let error = parse(&text).unwrap_err().to_string();
            let is_right = error.starts_with(&format!("/d/f:{line}: ")) && error.contains(cause);
            assert!(is_right, "{rest}: {error}");
        }
        let error = parse("size = '1G'\nkey-file = 'k'").unwrap_err();
        assert!(error.to_string().starts_with("/d/f: it names no donors"));
    }

    #[test]
    fn a_name_stays_inside_its_folder() {
        assert!(check_name("swap-2.a_b").is_ok());
        for name in ["", "..", "../a", "a/b", "a b", "-a", "swap.toml"] {
            assert!(check_name(name).is_err(), "{name}");
        }
    }
}
