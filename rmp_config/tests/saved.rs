// SPDX-License-Identifier: MIT OR GPL-2.0

//! Every way to save a file that release 0.1 read is read still, as it is or once converted.

use rmp_config::{convert, lines, read_text, read_toml, KeyFile};
use std::collections::BTreeMap;
use std::fs::{self, Permissions};
use std::os::unix::fs::{chown, symlink, MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use tempfile::TempDir;

const TEXT: &str = "# é\u{a0}\nspill = '/a\u{a0}b' # c\n\ndomain = \"d\"\n";

fn utf16(text: &str, bytes: fn(u16) -> [u8; 2]) -> Vec<u8> {
    text.encode_utf16().flat_map(bytes).collect()
}

fn saved(bytes: impl AsRef<[u8]>) -> (TempDir, PathBuf) {
    let folder = tempfile::tempdir().unwrap();
    let path = folder.path().join("file");
    fs::write(&path, bytes).unwrap();
    (folder, path)
}

fn settings(path: &Path) -> rmp_config::Result<Vec<String>> {
    read_toml(path).map(|table: BTreeMap<String, String>| table.into_values().collect())
}

#[test]
fn what_editors_save_is_read_as_written_and_left_alone() {
    let marked = format!("\u{feff}{}", TEXT.replace('\n', "\r\n"));
    for bytes in [
        TEXT.into(),
        [b"# \xe9\n", TEXT.as_bytes()].concat(),
        utf16(&marked, u16::to_le_bytes),
        utf16(&marked, u16::to_be_bytes),
        marked.into(),
    ] {
        let (folder, path) = saved(&bytes);
        assert_eq!(settings(&path).unwrap(), ["d", "/a\u{a0}b"]);
        assert_eq!(convert::file(&path), Ok(None));
        assert_eq!(fs::read(path).unwrap(), bytes);
        assert_eq!(fs::read_dir(folder.path()).unwrap().count(), 1);
    }
}

#[test]
fn the_rest_is_refused_with_its_cause_until_it_is_converted() {
    for (bytes, cause) in [
        (utf16(TEXT, u16::to_le_bytes), ":1: it is UTF-16 without"),
        (utf16(TEXT, u16::to_be_bytes), ":1: it is UTF-16 without"),
        (TEXT.replace('\n', "\r").into(), ":1: a line ends with"),
        (
            TEXT.replace("dom", "\u{feff}dom").into(),
            ":4: a byte-order",
        ),
        (format!("{TEXT}\x1a\x1a").into(), ":5: the file ends with"),
        (TEXT.replace(" =", "\u{a0}=").into(), ":2: a no-break space"),
    ] {
        let (_folder, path) = saved(&bytes);
        let error = settings(&path).unwrap_err().to_string();
        let command = format!("run: rmpctl convert {}", path.display());
        assert!(
            error.contains(cause) && error.ends_with(&command),
            "{error}"
        );
        let backup = convert::file(&path).unwrap().unwrap();
        assert_eq!(fs::read(backup).unwrap(), bytes);
        assert_eq!(fs::read_to_string(&path).unwrap(), TEXT);
        assert_eq!(convert::file(&path), Ok(None));
    }
}

#[test]
fn a_list_needs_no_conversion_for_its_no_break_spaces() {
    let (_folder, path) = saved("\u{a0}a\u{a0}# c\r\n\r\nb");
    let text = read_text(&path).unwrap();
    let said: Vec<_> = lines(&text).map(|line| (line.number, line.text)).collect();
    assert_eq!(said, [(1, "a"), (3, "b")]);
    assert_eq!(convert::file(&path), Ok(None));
}

#[test]
fn a_path_changes_only_if_it_leads_nowhere_but_with_plain_spaces() {
    let (folder, path) = saved("key-file = 'a\u{a0}b'");
    let [plain, written] = ["a b", "a\u{a0}b"].map(|name| folder.path().join(name));
    assert_eq!(convert::file(&path), Ok(None));
    fs::write(&plain, "").unwrap();
    fs::write(&written, "").unwrap();
    assert_eq!(convert::file(&path), Ok(None));
    fs::remove_file(&written).unwrap();
    let error = read_text(&written).unwrap_err().to_string();
    assert!(error.contains("U+00A0") && error.contains("rmpctl convert"));
    assert!(convert::file(&path).unwrap().is_some());
    assert_eq!(convert::named_in(&path), [plain]);
}

#[test]
fn a_key_file_keeps_its_owner_its_mode_its_link_and_every_backup() {
    let key = format!("# c\r{}\r", "ab".repeat(32));
    let (folder, path) = saved("");
    let link = folder.path().join("link");
    symlink(&path, &link).unwrap();
    // Only root can give it away.
    let _ = chown(&path, Some(7), Some(8));
    fs::set_permissions(&path, Permissions::from_mode(0o700)).unwrap();
    let access = |path: &Path| {
        fs::metadata(path)
            .map(|it| (it.uid(), it.gid(), it.mode()))
            .unwrap()
    };
    let before = access(&path);
    for name in ["file.~1~", "file.~2~"] {
        fs::write(&path, &key).unwrap();
        let backup = convert::file(&link).unwrap().unwrap();
        assert!(backup.ends_with(name) && link.is_symlink());
        assert_eq!([access(&path), access(&backup)], [before; 2]);
        assert_eq!(
            KeyFile::load(&link).unwrap().keys()[0].secret(),
            &[0xab; 32]
        );
    }
}

#[test]
fn what_is_not_text_is_left_alone() {
    for bytes in [&b"\x7fELF\x02\0\0\0"[..], b"a\0b", b"\xff\xfe\0\0a\0\0\0"] {
        let (_folder, path) = saved(bytes);
        assert!(read_text(&path)
            .unwrap_err()
            .to_string()
            .contains("not text"));
        assert!(convert::file(&path).is_err());
        assert_eq!(fs::read(path).unwrap(), bytes);
    }
}
