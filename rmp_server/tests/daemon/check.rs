// SPDX-License-Identifier: MIT OR GPL-2.0

//! What `--check` makes of a config file.

use crate::harness::{hex, Daemon, Home, KEY};
use anyhow::Result;
use std::fs;

/// Settings that draw no warning on any machine.
const SOUND: [(&str, &str); 4] = [
    ("listen", "127.0.0.1:19960"),
    ("memory", "32M"),
    ("reserve", "0"),
    ("key-file", "keys"),
];

/// A home whose config starts with this line.
fn home(line: &str) -> Result<Home> {
    let others = SOUND.iter().filter(|(name, _)| !line.starts_with(name));
    let others = others.map(|(name, value)| format!("\n{name} = '{value}'"));
    Home::new(&format!("{line}{}", others.collect::<String>()))
}

/// Returns the exit code, and what it has said.
fn check(home: &Home, flags: &[&str]) -> Result<(Option<i32>, String)> {
    let status = home.command()?.arg("--check").args(flags).status()?;
    Ok((status.code(), home.log()))
}

#[test]
fn a_sound_file_passes_in_silence() -> Result<()> {
    for line in [
        "",
        "metrics = '127.0.0.2:19960'",
        "quota = '16M'",
        "spill = 'spill'",
    ] {
        assert_eq!(check(&home(line)?, &[])?, (Some(0), String::new()));
    }
    Ok(())
}

#[test]
fn what_cannot_start_is_refused_at_its_line_or_its_flag() -> Result<()> {
    for (setting, value, cause) in [
        ("metrics", "127.0.0.1:19960", "clients are served on"),
        ("metrics", "0.0.0.0:19960", "clients are served on"),
        ("memory", "255K", "less than the smallest slab"),
        ("forget-after", "10ms", "under a second"),
        ("domain", "", "1 to 64 bytes"),
        ("key-file", "nowhere", "no such file"),
        ("key-file", "spill", "it is a directory"),
        ("spill", "nowhere", "cannot spill to nowhere"),
        ("spill", "keys", "cannot spill to keys"),
    ] {
        let flag = format!("--{setting}");
        let in_file = check(&home(&format!("{setting} = '{value}'"))?, &[])?;
        let in_flag = check(&home("")?, &[&flag, value])?;
        for ((code, said), place) in [(in_file, format!("config:1: {setting}")), (in_flag, flag)] {
            assert_eq!(code, Some(1), "{said}");
            assert!(
                said.starts_with(&format!("rmp_server: {place}: ")),
                "{said}"
            );
            assert!(said.contains(cause), "{said}");
        }
    }
    Ok(())
}

#[test]
fn what_works_but_was_hardly_meant_gets_one_warning() -> Result<()> {
    for (setting, value, cause) in [
        ("memory", "1P", "more than the"),
        ("memory", "4M", "smaller slab-size"),
        ("reserve", "1P", "nothing will be lent"),
        ("quota", "0", "nothing will be lent"),
        ("quota", "1M", "smaller slab-size"),
        ("quota", "1G", "limits no one"),
        ("forget-after", "2s", "will lose its pages"),
        ("drain-timeout", "0s", "a stop will drop them"),
        ("domain", "rack1 ", "another domain than \"rack1\""),
        ("domain", "rack\u{a0}1", "no-break space"),
        ("listen", "127.0.0.1:0", "another port at each start"),
        ("metrics", "127.0.0.1:0", "another port at each start"),
    ] {
        let (code, said) = check(&home(&format!("{setting} = '{value}'"))?, &[])?;
        assert_eq!((code, said.lines().count()), (Some(0), 1), "{said}");
        let start = format!("rmp_server: warning: config:1: {setting}: ");
        assert!(said.starts_with(&start) && said.contains(cause), "{said}");
    }
    let home = home("")?;
    fs::write(home.path("keys"), format!("{0}\n{0}\n", hex(&KEY)))?;
    let (code, said) = check(&home, &[])?;
    assert!(code == Some(0) && said.contains("line 2 repeats"), "{said}");
    Ok(())
}

#[test]
fn errors_at_start_name_the_setting_and_no_flag() -> Result<()> {
    let running = Daemon::start("")?;
    for setting in ["listen", "metrics"] {
        let home = Home::new(&format!("{setting} = '{}'", running.address))?;
        let said = home.refusal(&mut home.command()?)?;
        let start = format!("rmp_server: config:1: {setting}: cannot ");
        assert!(said.contains(&start) && !said.contains("--"), "{said}");
    }
    let home = home("")?;
    fs::write(home.path("config"), "key-file = 'keys'")?;
    let (_, said) = check(&home, &[])?;
    assert!(said.contains("config: missing setting `memory`"), "{said}");
    Ok(())
}

#[test]
fn a_reload_warns_too() -> Result<()> {
    let daemon = Daemon::start("")?;
    daemon.home.configure("quota = '0'")?;
    let said = daemon.reload()?;
    assert!(
        said.contains("warning: config:1: quota: ") && said.contains("reloaded"),
        "{said}"
    );
    Ok(())
}

#[test]
fn a_flag_overrides_its_own_setting_and_no_other() -> Result<()> {
    let (code, said) = check(&home("quota = '1G'")?, &["--memory", "16M"])?;
    let warning = "warning: config:1: quota: 1 GiB is more than the 16 MiB";
    assert!(code == Some(0) && said.contains(warning), "{said}");
    Ok(())
}
