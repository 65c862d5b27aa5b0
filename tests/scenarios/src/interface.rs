// SPDX-License-Identifier: MIT OR GPL-2.0

//! What a script can rely on in a program's output, so that two releases can be compared.

use serde_json::Value;
use std::collections::BTreeSet;

pub type Interface = BTreeSet<String>;

/// The path of each field, and the type of each that is not null.
pub fn fields(value: &Value) -> Interface {
    let below = |name: &str, inner| {
        let paths = fields(inner).into_iter().chain([String::new()]);
        Vec::from_iter(paths.map(|path| format!("{name}{path}")))
    };
    match value {
        Value::Object(object) => (object.iter())
            .flat_map(|(name, inner)| below(&format!(".{name}"), inner))
            .collect(),
        Value::Array(items) => items.iter().flat_map(|item| below("[]", item)).collect(),
        Value::String(_) => [": string".into()].into(),
        Value::Number(_) => [": number".into()].into(),
        Value::Bool(_) => [": boolean".into()].into(),
        Value::Null => Interface::new(),
    }
}

/// The type of each metric, and each series with its labels' names.
pub fn metrics(text: &str) -> Interface {
    let series = |line: &str| {
        let sample = line.rsplit_once(' ').map_or(line, |(sample, _)| sample);
        sample.split('"').step_by(2).collect()
    };
    let lines = text.lines().filter(|line| !line.starts_with("# HELP"));
    lines
        .map(|line| match line.starts_with('#') {
            true => line.to_owned(),
            false => series(line),
        })
        .collect()
}

/// The long options in a program's help.
pub fn options(help: &str) -> Interface {
    let option = |line: &str| {
        let mut words = line.split_whitespace().take_while(|w| w.starts_with('-'));
        words.find(|word| word.starts_with("--")).map(str::to_owned)
    };
    help.lines().filter_map(option).collect()
}

/// The subcommands in a program's help.
pub fn subcommands(help: &str) -> Interface {
    let listed = help.lines().skip_while(|line| *line != "Commands:").skip(1);
    (listed.map_while(|line| line.strip_prefix("  ")))
        .filter_map(|line| line.split(' ').next())
        .filter(|name| !["", "help"].contains(name))
        .map(str::to_owned)
        .collect()
}

/// Panics unless `new` has all of `old`, which must not be empty.
#[track_caller]
pub fn assert_kept(what: &str, old: &Interface, new: &Interface) {
    let gone: Vec<_> = old.difference(new).collect();
    assert!(!old.is_empty(), "nothing was found in the old {what}");
    assert!(gone.is_empty(), "{what} has lost {gone:?}");
}

#[cfg(test)]
mod tests {
    use super::*;
    use serde_json::json;

    #[test]
    fn a_field_may_be_added_but_not_renamed_or_retyped() {
        let old = fields(&json!({"a": [{"b": 1}], "c": null}));
        assert!(old.is_subset(&fields(&json!({"a": [{"b": 2, "d": 3}], "c": "x"}))));
        for new in [
            json!({"a": [{"d": 1}], "c": null}),
            json!({"a": [{"b": "1"}], "c": null}),
            json!({"a": [{"b": 1}]}),
        ] {
            assert!(!old.is_subset(&fields(&new)), "{new}");
        }
    }

    #[test]
    fn a_metric_is_its_name_its_type_and_its_labels() {
        let old = "# HELP a Old.\n# TYPE a gauge\na{b=\"x y\"} 1\n";
        for (from, to, is_same) in [
            ("Old", "New", true),
            ("x y\"} 1", "z\"} 2", true),
            ("gauge", "counter", false),
            ("{b", "{c", false),
        ] {
            assert_eq!(metrics(old) == metrics(&old.replace(from, to)), is_same);
        }
    }

    #[test]
    fn help_gives_subcommands_and_options() {
        let help =
            "Commands:\n  up  Not --this\n  help  Help\n\nOptions:\n  -d, --device <D>  Or --that";
        assert_eq!(subcommands(help), ["up".into()].into());
        assert_eq!(options(help), ["--device".into()].into());
    }
}
