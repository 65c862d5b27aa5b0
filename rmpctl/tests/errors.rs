// SPDX-License-Identifier: MIT OR GPL-2.0

//! Mistakes name the thing, the cause and the next step. All of these stop short of the module.

use std::{fs, process::Command};
use tempfile::TempDir;

/// A folder of settings with one key, `k`.
fn folder() -> TempDir {
    let folder = tempfile::tempdir().unwrap();
    fs::create_dir(folder.path().join("devices")).unwrap();
    assert_eq!(run(&folder, "keygen k").0, 0);
    folder
}

/// The exit status, standard output and standard error.
fn run(folder: &TempDir, arguments: &str) -> (i32, String, String) {
    let output = Command::new(env!("CARGO_BIN_EXE_rmpctl"))
        .args(arguments.split(' '))
        .current_dir(folder)
        .envs([("RMP_CONFIG_DIR", "."), ("RMP_RUNTIME_DIR", ".")])
        .output()
        .unwrap();
    let text = |bytes| String::from_utf8(bytes).unwrap();
    let status = output.status.code().unwrap();
    (status, text(output.stdout), text(output.stderr))
}

#[test]
fn mistakes_on_the_command_line() {
    let folder = folder();
    fs::write(folder.path().join("disk"), vec![1; 2 << 20]).unwrap();
    let create = "create --size 1G --slab-size 256K --key-file";
    for (arguments, status, parts) in [
        ("keygen k", 1, ["k: ", "never overwritten", "--add"]),
        ("up --check", 1, ["swap.toml", "no device is", "write"]),
        ("up --check b", 1, ["b.toml", "no such file", "check"]),
        ("up --check ../k", 1, ["'../k'", "not a device's", "give"]),
        ("name /dev/sda", 1, ["/dev/sda", "not an rmp", "give"]),
        ("donor status", 1, ["rmp_server", "is running", "start"]),
        ("create --size 8", 2, ["--size", "no unit", "8G"]),
        ("top --interval 0", 1, ["--interval", "short", "100ms"]),
        (
            "status --check --jsno",
            3,
            ["--jsno", "unexpected", "--json"],
        ),
        (&format!("{create} j"), 1, ["j: ", "no such", "check"]),
        (
            &format!("{create} k --stripe 1"),
            1,
            ["--stripe", "range", "2 to 16"],
        ),
        (
            &format!("{create} k --dscp 184"),
            2,
            ["--dscp", "not a DSCP", "0 to 63"],
        ),
        (
            &format!("{create} k --fallback disk"),
            1,
            ["disk", "holds data", "--force"],
        ),
    ] {
        let (actual, out, error) = run(&folder, arguments);
        let says_all = parts.iter().all(|part| error.contains(part));
        assert!(
            actual == status && out.is_empty() && says_all,
            "{arguments}: {actual}: {error}"
        );
    }
}

#[test]
fn it_tells_its_version() {
    let said = run(&folder(), "--version").1;
    assert_eq!(said, concat!("rmpctl ", env!("CARGO_PKG_VERSION"), "\n"));
}

#[test]
fn one_bad_file_hides_no_other_and_steers_no_terminal() {
    let folder = folder();
    let write = |name: &str, text: &str| fs::write(folder.path().join(name), text).unwrap();
    let good = "\u{feff}size = '8 GB' \r\n\r\nkey-file = '../k'\r\ndonors-file = '../list'";
    write("devices/a.toml", "size = '1G'\n\"\\u001b[2J\" = 1");
    write("devices/b.toml", good);
    write("list", "# Rack 1\r\nrdma://One \r\n\r\nfd00::1");
    let (status, out, error) = run(&folder, "up --check");
    let donors = "  rdma://one:19960\n  [fd00::1]:19960\n";
    assert_eq!(
        out,
        format!("b: 8 GiB, parity, not encrypted, key default\n{donors}")
    );
    assert!(status == 1 && !error.contains('\x1b'), "{error}");
    assert!(error.starts_with("rmpctl: ./devices/a.toml:2: unknown field"));

    write("list", "one\n10.0.0.256\n");
    let (status, _, error) = run(&folder, "up --check b");
    assert!(status == 1 && error.contains("list:2: the address '10.0.0.256'"));
}

#[test]
fn a_check_fails_for_what_would_stop_up_and_warns_of_the_rest() {
    let folder = folder();
    let write = |name: &str, text: &[u8]| fs::write(folder.path().join(name), text).unwrap();
    let check = |name: &str, rest: &str| {
        let text = format!("size = '1G'\nslab-size = '256K'\ndonors = ['a', 'b']\n{rest}");
        write(&format!("devices/{name}.toml"), text.as_bytes());
        let (status, _, error) = run(&folder, &format!("up --check {name}"));
        (status, error)
    };
    let good = "key-file = '../k'\npolicy = 'mirror'\n";
    write("disk", &[0; 2 << 20]);
    write("list", b"c\nB\n");
    let disk = "fallback = '../disk'\n";
    assert_eq!(check("one", &format!("{good}{disk}")).0, 0);
    assert_eq!(
        check("two", &format!("{good}give-up-after = 'never'")),
        (0, String::new())
    );
    for (rest, status, parts) in [
        (
            format!("{good}donors-file = '../list'\nstripe = 2"),
            0,
            ["6: donors-file: b:19960 is listed twice", "7: stripe: it"],
        ),
        (
            format!("key-file = '../k'\npolicy = 'write-through'\n{disk}"),
            0,
            ["6: fallback: ./devices/one.toml names", "1 MiB of the"],
        ),
        (
            "key-file = 'j'\nfallback = 'gone'".into(),
            1,
            ["4: key-file: ", "5: fallback: ./devices/gone: it does not"],
        ),
        (
            format!("{good}key-name = 'new'\ndonors-file = 'gone'"),
            1,
            ["6: key-name: ", "7: donors-file: "],
        ),
    ] {
        let (actual, said) = check("two", &rest);
        let says_all = parts.iter().all(|part| said.contains(part));
        assert!(actual == status && says_all, "{rest}: {actual}: {said}");
    }
}

#[test]
fn convert_finds_the_files_that_settings_name_and_goes_on_after_a_bad_one() {
    let folder = folder();
    let write = |name: &str, text: &str| fs::write(folder.path().join(name), text).unwrap();
    let device = "size = '1G'\rkey-file = '../k'\rdonors-file = '../list'";
    write("server.toml", "\0\0");
    write("devices/a.toml", device);
    write("list", "one # c\rtwo");
    let (status, _, error) = run(&folder, "up --check");
    assert!(status == 1 && error.contains("rmpctl convert ./devices/a.toml"));
    let (status, out, error) = run(&folder, "convert");
    assert!(status == 1 && error.contains("server.toml: it is not text"));
    assert_eq!(out.matches("converted; the original is").count(), 2);
    let (status, out, _) = run(&folder, "up --check");
    assert!(status == 0 && out.ends_with("  one:19960\n  two:19960\n"));
    let again = run(&folder, "convert devices/a.toml");
    assert_eq!(again, (0, String::new(), String::new()));
}
