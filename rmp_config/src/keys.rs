// SPDX-License-Identifier: MIT OR GPL-2.0

//! Key files. Each line holds 64 hexadecimal digits, after a name if there are several.
//!
//! No error repeats anything from a file but a valid name.

use crate::{lines, quoted, text, write, Error, Result};
use rmp_crypto::random;
use rmp_proto::Key;
use std::{
    env, fmt,
    fmt::Write as _,
    fs::{self, File},
    io::ErrorKind,
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
};
use zeroize::Zeroizing;

const DEFAULT_NAME: &str = "default";
const NAME_RULE: &str = "a key's name is 1 to 32 letters, digits, '.', '_' or '-'";

/// A key, which is wiped when dropped and never shown.
#[derive(Clone)]
pub struct NamedKey {
    /// `default` if the file gives none.
    pub name: String,
    secret: Box<Zeroizing<Key>>,
}

impl NamedKey {
    /// The key itself.
    pub fn secret(&self) -> &Key {
        &self.secret
    }
}

impl fmt::Debug for NamedKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "NamedKey({})", self.name)
    }
}

/// The keys of one file: at least one, with distinct names and distinct secrets.
#[derive(Clone, Debug)]
pub struct KeyFile {
    path: PathBuf,
    keys: Vec<NamedKey>,
    repeated_lines: Vec<usize>,
}

impl KeyFile {
    /// Reads a key file, unless others could read or change it.
    pub fn load(path: &Path) -> Result<Self> {
        Self::parse(path, &read_private(path)?)
    }

    /// In the file's order.
    pub fn keys(&self) -> &[NamedKey] {
        &self.keys
    }

    /// The numbers of the lines that repeat an earlier one's name and key, and are ignored.
    pub fn repeated_lines(&self) -> &[usize] {
        &self.repeated_lines
    }

    /// The key of this name, or else the only one.
    pub fn choose(&self, name: Option<&str>) -> Result<&NamedKey> {
        let found = match (name, self.keys.as_slice()) {
            (Some(name), keys) => keys.iter().find(|key| key.name == name),
            (None, [only]) => Some(only),
            (None, _) => None,
        };
        found.ok_or_else(|| {
            let cause = name.map_or("it holds several keys".into(), |name| {
                format!("it holds no key named {}", quoted(name))
            });
            let names: Vec<_> = self.keys.iter().map(|key| key.name.as_str()).collect();
            let next = format!("set key-name to one of: {}", names.join(", "));
            Error::in_file(&self.path, format_args!("{cause}; {next}"))
        })
    }

    fn parse(path: &Path, text: &str) -> Result<Self> {
        let mut keys: Vec<NamedKey> = Vec::new();
        let mut repeated_lines = Vec::new();
        for line in lines(text) {
            let refuse = |cause: &str| Error::at_line(path, line.number, cause);
            let is_separator = |c: char| c.is_whitespace() || c == '=' || c == ':';
            let (name, digits) = match line.text.rsplit_once(is_separator) {
                Some((name, digits)) => (name.trim_end_matches(is_separator), digits),
                None => (DEFAULT_NAME, line.text),
            };
            let secret = from_hex(digits).ok_or_else(|| {
                refuse(
                    "this is not a key, which is 64 hexadecimal digits after an optional name; \
                     copy it again, or make one with `rmpctl keygen`",
                )
            })?;
            if !is_key_name(name) {
                return Err(refuse(NAME_RULE));
            }
            match keys
                .iter()
                .find(|key| key.name == name || key.secret == secret)
            {
                None => keys.push(NamedKey {
                    name: name.into(),
                    secret,
                }),
                Some(twin) if twin.secret != secret => {
                    return Err(refuse(&format!(
                        "a second key is named '{name}'; put a name of its own before each key"
                    )))
                }
                Some(twin) if twin.name != name => {
                    return Err(refuse(&format!(
                        "this is the same key as '{}'; remove one of the two",
                        twin.name
                    )))
                }
                Some(_) => repeated_lines.push(line.number),
            }
        }
        if keys.is_empty() {
            return Err(Error::in_file(
                path,
                "it holds no key; make a key file with `rmpctl keygen`",
            ));
        }
        Ok(Self {
            path: path.into(),
            keys,
            repeated_lines,
        })
    }
}

fn is_key_name(name: &str) -> bool {
    let allowed = |c: char| c.is_ascii_alphanumeric() || matches!(c, '.' | '_' | '-');
    (1..=32).contains(&name.len()) && name.chars().all(allowed)
}

fn from_hex(digits: &str) -> Option<Box<Zeroizing<Key>>> {
    let mut key = Box::new(Zeroizing::new(Key::default()));
    let mut nibbles = digits.chars().map(|c| c.to_digit(16));
    for byte in key.iter_mut() {
        *byte = (nibbles.next()?? << 4 | nibbles.next()??) as u8;
    }
    nibbles.next().is_none().then_some(key)
}

fn read_private(path: &Path) -> Result<Zeroizing<String>> {
    let unreadable = |error| match from_hex(&path.file_name().unwrap_or_default().to_string_lossy())
    {
        Some(_) => Error::new("this looks like a key itself; name the file that holds it"),
        None => text::unreadable(path, &error),
    };
    let file = File::open(path).map_err(unreadable)?;
    let metadata = file.metadata().map_err(unreadable)?;
    // systemd grants a service its credentials by an ACL, whose mask shows as the group's bits.
    let is_credential = env::var_os("CREDENTIALS_DIRECTORY")
        .is_some_and(|directory| path.parent() == Some(Path::new(&directory)));
    let forbidden = if is_credential { 0o026 } else { 0o066 };
    if metadata.mode() & forbidden != 0 && !metadata.is_dir() {
        let (mode, shown) = (metadata.mode() & 0o777, path.display());
        let message = format!(
            "others can read or change this key file (mode {mode:04o}); run: chmod 600 {shown}"
        );
        return Err(Error::in_file(path, message));
    }
    text::decode(path, &text::read_bytes(path, &file)?).map(Zeroizing::new)
}

/// `before`, and then a line with a new key.
fn with_new_key(before: &str, name: Option<&str>) -> Result<Zeroizing<String>> {
    let mut text = Zeroizing::new(String::with_capacity(before.len() + 128));
    text.push_str(before);
    if !before.is_empty() && !before.ends_with('\n') {
        text.push('\n');
    }
    match name {
        Some(name) if is_key_name(name) => text.extend([name, " "]),
        Some(name) => return Err(Error::new(format_args!("{}: {NAME_RULE}", quoted(name)))),
        None => {}
    }
    for byte in Zeroizing::new(random::<32>().map_err(Error::new)?).iter() {
        write!(text, "{byte:02x}").map_err(Error::new)?;
    }
    text.push('\n');
    Ok(text)
}

/// Makes a key file with one new key. It never replaces a file.
pub fn create_key_file(path: &Path, name: Option<&str>) -> Result<()> {
    write::create(path, &with_new_key("", name)?).map_err(|error| match error.kind() {
        ErrorKind::AlreadyExists => Error::in_file(
            path,
            "it exists, and a key is never overwritten; choose another path, or add a key to it \
             with --add NAME",
        ),
        _ => write::unwritable(path, &error),
    })
}

/// Adds a new key to a key file in one step, keeping the file's owner, mode and comments.
pub fn add_key(path: &Path, name: &str) -> Result<()> {
    let unreadable = |error| text::unreadable(path, &error);
    let real = fs::canonicalize(path).map_err(unreadable)?;
    let _turn = write::lock_folder(&real).map_err(unreadable)?;
    let before = read_private(path)?;
    if KeyFile::parse(path, &before)?.choose(Some(name)).is_ok() {
        let message = format!("it already holds a key named '{name}'; choose another name");
        return Err(Error::in_file(path, message));
    }
    let text = with_new_key(&before, Some(name))?;
    write::replace(&real, &text).map_err(|error| write::unwritable(path, &error))
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::os::unix::fs::PermissionsExt;

    fn parse(text: &str) -> Result<KeyFile> {
        KeyFile::parse(Path::new("k"), text)
    }

    #[test]
    fn keys_are_made_added_and_never_overwritten() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("key");
        create_key_file(&path, None).unwrap();
        let first = *KeyFile::load(&path).unwrap().choose(None).unwrap().secret();
        assert!(create_key_file(&path, None).is_err());
        add_key(&path, "web").unwrap();
        assert!(add_key(&path, "web").is_err() && add_key(&path, "a b").is_err());

        let file = KeyFile::load(&path).unwrap();
        assert_eq!(*file.choose(Some("default")).unwrap().secret(), first);
        assert_ne!(*file.choose(Some("web")).unwrap().secret(), first);
        assert!(file
            .choose(None)
            .unwrap_err()
            .to_string()
            .contains("default, web"));
        assert_eq!(fs::read_dir(directory.path()).unwrap().count(), 1);

        for mode in [0o640, 0o604, 0o620] {
            fs::set_permissions(&path, fs::Permissions::from_mode(mode)).unwrap();
            assert!(KeyFile::load(&path)
                .unwrap_err()
                .to_string()
                .contains("chmod 600"));
        }
    }

    #[test]
    fn any_layout_gives_the_same_key() {
        let hex = "aB".repeat(32);
        for text in [
            hex.clone(),
            format!("# c\n\n {hex} # d\n"),
            format!("web = {hex}"),
        ] {
            assert_eq!(
                *parse(&text).unwrap().choose(None).unwrap().secret(),
                [0xab; 32]
            );
        }
    }

    #[test]
    fn nothing_shows_a_key() {
        let (a, b) = ("ab".repeat(32), "cd".repeat(32));
        for text in [
            a[1..].to_string(),
            format!("{a}0"),
            format!("{a} web"),
            format!("{a} {b}"),
            format!("{a}\n{b}"),
            format!("x {a}\ny {a}"),
        ] {
            let error = parse(&text).unwrap_err().to_string();
            assert!(
                error.starts_with("k:") && !error.contains("baba"),
                "{error}"
            );
        }
        let error = KeyFile::load(Path::new(&a)).unwrap_err().to_string();
        assert!(error.contains("a key itself") && !error.contains("baba"));
        let shown = format!("{:?}", parse(&a).unwrap());
        assert!(!shown.contains("171") && !shown.contains("abab"));
    }
}
