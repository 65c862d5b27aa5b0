// SPDX-License-Identifier: MIT OR GPL-2.0

//! Starts daemons, and connects to them.

use anyhow::{anyhow, bail, Context, Result};
use rmp_admin::donor::{Request, Status};
use rmp_peers::{Client, Data, Refused, Session};
use rmp_proto::data::Status::Done;
use rmp_proto::handshake::{Channel, Verdict};
use rmp_proto::{Key, MIN_SLAB_PAGES, PAGE_SIZE};
use rustix::process::{self, getrlimit, setrlimit, Pid, Resource, Rlimit, Signal};
use std::fs::{self, File, Permissions};
use std::io::{self, ErrorKind, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::{fs::PermissionsExt, net::UnixStream, process::CommandExt};
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus};
use std::time::{Duration, Instant};
use tempfile::TempDir;

pub const SLAB: u64 = MIN_SLAB_PAGES as u64 * PAGE_SIZE as u64;
pub const KEY: Key = [0xa1; 32];
pub const OTHER_KEY: Key = [0xb2; 32];
const PATIENCE: Duration = Duration::from_secs(30);

pub fn until(what: &str, mut holds: impl FnMut() -> Result<bool>) -> Result<()> {
    let start = Instant::now();
    while !holds()? {
        anyhow::ensure!(start.elapsed() < PATIENCE, "waited in vain for {what}");
        std::thread::sleep(Duration::from_millis(10));
    }
    Ok(())
}

/// Why a connection was turned away, if it was.
pub fn refusal<T>(result: Result<T>) -> Option<Verdict> {
    Some(result.err()?.downcast::<Refused>().ok()?.0)
}

/// Reads until the daemon hangs up, and fails if it does not.
pub fn hang_up(mut socket: &TcpStream) -> Result<()> {
    socket.set_read_timeout(Some(PATIENCE))?;
    match io::copy(&mut socket, &mut io::sink()) {
        Err(error) if error.kind() != ErrorKind::ConnectionReset => Err(error.into()),
        _ => Ok(()),
    }
}

pub fn hex(key: &Key) -> String {
    key.map(|byte| format!("{byte:02x}")).concat()
}

/// Sets a limit, or with `None` raises it as far as it goes.
pub fn set_limit(resource: Resource, value: Option<u64>) -> io::Result<()> {
    let mut limit = getrlimit(resource);
    limit.maximum = value.or(limit.maximum);
    limit.current = limit.maximum;
    Ok(setrlimit(resource, limit)?)
}

/// The directory of one daemon, with its keys, its config, its log and its socket.
pub struct Home(TempDir);

impl Home {
    pub fn new(config: &str) -> Result<Self> {
        // Unlike /tmp this is on a disk, which spilling needs.
        let home = Self(tempfile::tempdir_in("/var/tmp")?);
        fs::create_dir(home.path("spill"))?;
        home.set_keys(&[("first", KEY), ("second", OTHER_KEY)])?;
        home.configure(config)?;
        Ok(home)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn set_keys(&self, keys: &[(&str, Key)]) -> Result<()> {
        let line = |(name, key): &(&str, Key)| format!("{name} {}\n", hex(key));
        fs::write(self.path("keys"), keys.iter().map(line).collect::<String>())?;
        self.set_key_mode(0o600)
    }

    pub fn set_key_mode(&self, mode: u32) -> Result<()> {
        Ok(fs::set_permissions(
            self.path("keys"),
            Permissions::from_mode(mode),
        )?)
    }

    /// Writes the config: these lines, and the usual ones for the settings that they leave out.
    pub fn configure(&self, config: &str) -> Result<()> {
        let mut text = format!("{config}\n");
        for (name, value) in [
            ("listen", "127.0.0.1:0"),
            ("memory", "4M"),
            ("reserve", "0"),
            ("key-file", "keys"),
        ] {
            if !config.contains(name) {
                text += &format!("{name} = '{value}'\n");
            }
        }
        Ok(fs::write(self.path("config"), text)?)
    }

    pub fn command(&self) -> Result<Command> {
        let mut command = Command::new(env!("CARGO_BIN_EXE_rmp_server"));
        command
            .args(["--config", "config"])
            .current_dir(self.0.path())
            .env("RMP_RUNTIME_DIR", self.path("run"))
            .env_remove("NOTIFY_SOCKET")
            .stderr(File::create(self.path("log"))?);
        // SAFETY: The closure makes only system calls.
        unsafe {
            command.pre_exec(|| {
                // Under a higher but finite limit, how many clients fit would depend on the machine.
                let _ = set_limit(Resource::Memlock, Some(8 << 20));
                Ok(process::set_parent_process_death_signal(Some(
                    Signal::KILL,
                ))?)
            })
        };
        Ok(command)
    }

    pub fn log(&self) -> String {
        fs::read_to_string(self.path("log")).unwrap_or_default()
    }

    /// Runs a daemon that must fail to start, and returns what it has said.
    pub fn refusal(&self, command: &mut Command) -> Result<String> {
        let mut child = command.spawn()?;
        until("a refusal", || Ok(child.try_wait()?.is_some()))?;
        assert_eq!(child.wait()?.code(), Some(1));
        Ok(self.log())
    }
}

pub struct Daemon {
    pub home: Home,
    pub address: SocketAddr,
    process: Child,
}

impl Daemon {
    pub fn start(config: &str) -> Result<Self> {
        Self::start_with(config, |_| {})
    }

    pub fn start_with(config: &str, adjust: impl FnOnce(&mut Command)) -> Result<Self> {
        let home = Home::new(config)?;
        let mut command = home.command()?;
        adjust(&mut command);
        let mut daemon = Self {
            process: command.spawn()?,
            address: ([127, 0, 0, 1], 0).into(),
            home,
        };
        until("the daemon's socket", || {
            if daemon.process.try_wait()?.is_some() {
                bail!("the daemon has ended: {}", daemon.home.log());
            }
            let files = fs::read_dir(daemon.home.path("run")).into_iter().flatten();
            let address = files.flatten().find_map(|file| {
                file.file_name()
                    .to_str()?
                    .strip_suffix(".sock")?
                    .parse()
                    .ok()
            });
            Ok(address.map(|address| daemon.address = address).is_some())
        })?;
        Ok(daemon)
    }

    pub fn socket(&self) -> PathBuf {
        self.home.path(&format!("run/{}.sock", self.address))
    }

    /// Sends a line on the local socket, and returns the answer as it came.
    pub fn say(&self, line: &str) -> Result<String> {
        let mut socket = UnixStream::connect(self.socket())?;
        socket.set_read_timeout(Some(PATIENCE))?;
        socket.write_all(format!("{line}\n").as_bytes())?;
        Ok(io::read_to_string(socket)?)
    }

    pub fn ask(&self, request: Request) -> Result<Status> {
        let answer = self.say(&serde_json::to_string(&request)?)?;
        serde_json::from_str::<Result<Status, String>>(&answer)?.map_err(|why| anyhow!(why))
    }

    pub fn status(&self) -> Result<Status> {
        self.ask(Request::Status)
    }

    pub fn metrics_socket(&self) -> Result<TcpStream> {
        self.await_log("serving metrics on ")?;
        let log = self.home.log();
        let address = log
            .lines()
            .find_map(|line| line.strip_prefix("rmp_server: serving metrics on "));
        Ok(TcpStream::connect(
            address.context("the log lacks the address")?,
        )?)
    }

    pub fn metrics(&self) -> Result<String> {
        let mut socket = self.metrics_socket()?;
        socket.write_all(b"GET /metrics HTTP/1.1\r\n\r\n")?;
        let response = io::read_to_string(socket)?;
        let (_, body) = response
            .split_once("\r\n\r\n")
            .context("there is no body")?;
        Ok(body.to_owned())
    }

    /// Makes its writes fail beyond this offset of any file.
    pub fn limit_file_size(&self, bytes: u64) {
        let limit = Rlimit {
            current: Some(bytes),
            maximum: None,
        };
        process::prlimit(Some(Pid::from_child(&self.process)), Resource::Fsize, limit).unwrap();
    }

    pub fn await_log(&self, text: &str) -> Result<()> {
        until(text, || Ok(self.home.log().contains(text)))
    }

    pub fn signal(&self, signal: Signal) {
        process::kill_process(Pid::from_child(&self.process), signal).unwrap();
    }

    /// Sends SIGHUP, and returns what the daemon has made of it.
    pub fn reload(&self) -> Result<String> {
        let before = self.home.log().len();
        self.signal(Signal::HUP);
        let news = || self.home.log().split_off(before);
        until("a reload", || Ok(news().contains("settings and keys")))?;
        Ok(news())
    }

    pub fn wait(&mut self) -> Result<ExitStatus> {
        until("the daemon to end", || {
            Ok(self.process.try_wait()?.is_some())
        })?;
        Ok(self.process.wait()?)
    }

    /// A figure of `/proc/PID/status`.
    pub fn figure(&self, name: &str) -> Result<u64> {
        let status = fs::read_to_string(format!("/proc/{}/status", self.process.id()))?;
        let mut words = status.split_whitespace().skip_while(|word| *word != name);
        Ok(words.nth(1).unwrap_or_default().parse()?)
    }

    /// What `ss` says of its TCP connections, a line for each.
    pub fn connections(&self) -> Result<Vec<String>> {
        let port = format!(":{}", self.address.port());
        let options = [
            "-HOtn",
            "--tos",
            "state",
            "established",
            "sport",
            "=",
            &port,
        ];
        let output = Command::new("ss").args(options).output()?;
        anyhow::ensure!(output.status.success(), "ss has failed");
        let lines = String::from_utf8(output.stdout)?;
        Ok(lines.lines().map(str::to_owned).collect())
    }

    /// The bytes of memory that it has mapped for writing.
    pub fn mapped(&self) -> Result<u64> {
        Ok(self.figure("VmData:")? << 10)
    }

    /// The scheduling policy of each thread that has this name.
    pub fn policies_of(&self, name: &str) -> Result<Vec<Option<u32>>> {
        let tasks = procfs::process::Process::new(self.process.id().try_into()?)?.tasks()?;
        let threads = tasks.flatten().flat_map(|task| task.stat());
        Ok((threads.filter(|it| it.comm == name).map(|it| it.policy)).collect())
    }

    /// A new device on a new machine.
    pub fn client(&self) -> Client {
        Client::new(self.address, KEY).expect("there are random numbers")
    }

    /// A new client, whose slab 0 holds `byte` in its first frame.
    pub fn tenant(&self, byte: u8) -> Result<Tenant> {
        Tenant::settle(self.client(), byte)
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let _ = (self.process.kill(), self.process.wait());
        let log = self.home.log();
        // The harness shows this if the test fails.
        println!("{log}");
        assert!(std::thread::panicking() || !log.contains("panicked"));
    }
}

/// A client with a control and a data connection.
pub struct Tenant {
    pub client: Client,
    pub control: Session,
    pub data: Data,
}

impl Tenant {
    pub fn connect(mut client: Client) -> Result<Self> {
        Ok(Self {
            control: client.connect()?,
            data: client.data(Channel::Bulk)?,
            client,
        })
    }

    pub fn settle(client: Client, byte: u8) -> Result<Self> {
        let mut tenant = Self::connect(client)?;
        assert!(tenant.control.lease(0)?);
        assert_eq!(tenant.data.write(0, 0, byte)?, Done);
        Ok(tenant)
    }

    pub fn reconnect(&mut self) -> Result<()> {
        *self = Self::connect(self.client.clone())?;
        Ok(())
    }

    /// Fails unless it is still connected, and its first frame holds `byte`.
    #[track_caller]
    pub fn has(&mut self, byte: u8) -> Result<()> {
        self.control.ping()?;
        assert_eq!(self.data.read(0, 0)?, Ok(byte));
        Ok(())
    }
}
