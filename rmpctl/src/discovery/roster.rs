// SPDX-License-Identifier: MIT OR GPL-2.0

//! From names, lists and DNS to the addresses of donors.

use crate::discovery::{dns, missing::Missing, own};
use crate::limits::{MOST_DONORS, MOST_QUERIES};
use crate::system::{device::canonical, process};
use rmp_config::{Address, Error};
use std::{
    collections::{HashMap, HashSet, VecDeque},
    fmt,
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::mpsc::{channel, Receiver, Sender},
    time::{Duration, Instant},
};

/// Where a device's donors are named.
#[derive(Clone, Debug, Default)]
pub struct Sources {
    pub donors: Vec<Address>,
    pub list: Option<PathBuf>,
}

/// An address at which a donor should be.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Candidate {
    pub at: SocketAddr,
    pub rdma: bool,
    /// The IPv4 and the IPv6 address of one host share this.
    pub label: String,
}

#[derive(Debug, Default)]
pub struct Roster {
    pub candidates: Vec<Candidate>,
    /// Listed addresses that are this machine's. They are neither candidates nor problems.
    pub own: Vec<Candidate>,
    /// If there are any, a donor may be listed although it is no candidate.
    pub problems: Vec<String>,
    /// Those of the problems that hide donors, as no earlier answer stands in.
    pub unresolved: Vec<Missing>,
    /// A name whose answer may lack some of its records.
    pub cut: Option<String>,
}

#[derive(Clone, PartialEq, Eq, Hash)]
pub enum Query {
    List(PathBuf),
    Name(Address),
}

impl Query {
    fn label(&self) -> String {
        match self {
            Self::List(_) => "donors-file".into(),
            Self::Name(name) if name.is_service() => name.host.clone(),
            Self::Name(name) => label(name),
        }
    }
}

/// What the donor of this name is called.
fn label(name: &Address) -> String {
    name.to_string().replace(".:", ":")
}

impl fmt::Display for Query {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::List(path) => write!(f, "reading {}", path.display()),
            Self::Name(name) => write!(f, "looking up {}", name.host),
        }
    }
}

#[derive(Default)]
pub struct Reply {
    pub names: Vec<Address>,
    pub addresses: Vec<SocketAddr>,
    pub may_be_cut: bool,
    pub problems: Vec<String>,
}

impl Reply {
    fn is_empty(&self) -> bool {
        self.names.is_empty() && self.addresses.is_empty()
    }

    fn failure(problem: impl fmt::Display) -> Self {
        Self {
            problems: vec![format!("{problem:#}")],
            ..Self::default()
        }
    }
}

/// Reads a file with a donor on each line. One bad line does not hide the others.
pub fn read_list(path: &Path) -> Reply {
    let text = match rmp_config::read_text(path) {
        Ok(text) => text,
        Err(error) => return Reply::failure(error),
    };
    let mut reply = Reply::default();
    for (index, line) in rmp_config::lines(&text).enumerate() {
        let at_line = |cause: &dyn fmt::Display| Error::at_line(path, line.number, cause);
        if index == MOST_DONORS {
            let cause = format!("there are too many donors; list at most {MOST_DONORS}");
            return Reply::failure(at_line(&cause));
        }
        match line.text.parse() {
            Ok(name) => reply.names.push(name),
            Err(error) => reply.problems.push(at_line(&error).to_string()),
        }
    }
    if reply.names.is_empty() && reply.problems.is_empty() {
        return Reply::failure(Error::in_file(
            path,
            "it lists no donor; list one on each line",
        ));
    }
    reply
}

fn ask(query: &Query) -> Reply {
    let mut reply = Reply::default();
    match query {
        Query::List(path) => return read_list(path),
        Query::Name(name) if name.is_service() => match dns::targets(name) {
            Ok(found) => (reply.names, reply.may_be_cut) = (found.records, !found.is_whole),
            Err(error) => return Reply::failure(error),
        },
        Query::Name(name) => match dns::addresses(name) {
            Ok(found) => (reply.addresses, reply.may_be_cut) = (found.records, !found.is_whole),
            Err(error) => return Reply::failure(error),
        },
    }
    reply
}

/// Makes look-ups, and remembers the last good answer to each.
///
/// Each has a thread of its own, since a name server or a shared file system may never answer.
pub struct Directory {
    ask: fn(&Query) -> Reply,
    /// Tells which addresses are this machine's.
    is_skipped: fn(&Address, SocketAddr) -> bool,
    replies: HashMap<Query, Reply>,
    pending: HashSet<Query>,
    sender: Sender<(Query, Reply)>,
    receiver: Receiver<(Query, Reply)>,
}

impl Directory {
    pub fn new() -> Self {
        Self {
            is_skipped: own::is_skipped,
            ..Self::asking(ask)
        }
    }

    fn asking(ask: fn(&Query) -> Reply) -> Self {
        let (sender, receiver) = channel();
        Self {
            ask,
            is_skipped: |_, _| false,
            replies: HashMap::new(),
            pending: HashSet::new(),
            sender,
            receiver,
        }
    }

    /// Looks everything up afresh, for at most `timeout`.
    pub fn look_up(&mut self, sources: &Sources, timeout: Duration) -> Roster {
        let (deadline, mut asked) = (Instant::now() + timeout, HashSet::new());
        loop {
            while let Ok((query, reply)) = self.receiver.try_recv() {
                self.accept(query, reply);
            }
            let queries = self.queries(sources);
            let mut is_new = false;
            for query in queries.iter().filter(|&query| asked.insert(query.clone())) {
                self.start(query);
                is_new = true;
            }
            let left = deadline.saturating_duration_since(Instant::now());
            if !is_new || left.is_zero() {
                let is_waiting = queries.iter().any(|query| self.pending.contains(query));
                match is_waiting.then(|| self.receiver.recv_timeout(left)) {
                    Some(Ok((query, reply))) => self.accept(query, reply),
                    _ => {
                        self.replies.retain(|query, _| queries.contains(query));
                        return self.roster(&queries);
                    }
                }
            }
        }
    }

    fn start(&mut self, query: &Query) {
        if matches!(query, Query::Name(name) if name.is_ip()) {
            return self.accept(query.clone(), ask(query));
        }
        if self.pending.insert(query.clone()) {
            let (ask, sender, own) = (self.ask, self.sender.clone(), query.clone());
            let work = move || drop(sender.send((own.clone(), ask(&own))));
            if let Err(error) = process::thread().spawn(work) {
                let problem = format!("{query} failed: {error}; free some memory");
                self.accept(query.clone(), Reply::failure(problem));
            }
        }
    }

    fn accept(&mut self, query: Query, reply: Reply) {
        self.pending.remove(&query);
        let known = self.replies.entry(query).or_default();
        if reply.is_empty() {
            known.problems = reply.problems;
        } else {
            *known = reply;
        }
    }

    /// The sources, and all that the replies so far lead to.
    fn queries(&self, sources: &Sources) -> Vec<Query> {
        let names = sources.donors.iter().cloned().map(Query::Name);
        let mut next: VecDeque<_> = names.chain(sources.list.clone().map(Query::List)).collect();
        let mut queries = Vec::new();
        while let Some(query) = next.pop_front().filter(|_| queries.len() < MOST_QUERIES) {
            if !queries.contains(&query) {
                let names = self.replies.get(&query).map_or(&[][..], |r| &r.names);
                next.extend(names.iter().cloned().map(Query::Name));
                queries.push(query);
            }
        }
        queries
    }

    fn roster(&self, queries: &[Query]) -> Roster {
        let mut roster = Roster::default();
        for query in queries {
            let reply = self.replies.get(query);
            let mut problems = reply.map_or(Vec::new(), |reply| reply.problems.clone());
            // A bad line hides a donor, even if the list has good ones.
            let hides_donors = reply.is_none_or(Reply::is_empty)
                || (matches!(query, Query::List(_)) && !problems.is_empty());
            if self.pending.contains(query) && problems.is_empty() {
                problems.push(format!(
                    "{query} takes too long; check the server behind it"
                ));
            }
            if let (Some(problem), true) = (problems.first(), hides_donors) {
                let missing = Missing::new(&query.label(), None, problem);
                roster.unresolved.push(missing);
            }
            roster.problems.extend(problems);
            if let (Query::Name(name), Some(reply)) = (query, reply) {
                if reply.may_be_cut {
                    roster.cut = Some(name.host.clone());
                }
                roster.extend(name, &reply.addresses, |at| (self.is_skipped)(name, at));
            }
        }
        if queries.len().max(roster.candidates.len()) >= MOST_QUERIES {
            roster.candidates.truncate(MOST_QUERIES);
            let problem = format!("too many donors are listed; list at most {MOST_DONORS}");
            roster.problems.push(problem);
        }
        roster
    }
}

impl Roster {
    /// Why a donor that is no candidate may be listed all the same, though every look-up worked.
    pub fn doubt(&self) -> Option<String> {
        let name = self.cut.as_ref()?;
        Some(format!(
            "the name server may have cut its answer for {name}"
        ))
    }

    fn extend(
        &mut self,
        name: &Address,
        addresses: &[SocketAddr],
        is_own: impl Fn(SocketAddr) -> bool,
    ) {
        let ipv4 = addresses.iter().filter(|at| at.is_ipv4()).count();
        let is_one_host = ipv4.max(addresses.len() - ipv4) == 1;
        for &at in addresses {
            let at = canonical(at);
            let label = match is_one_host {
                true => label(name),
                false => at.to_string(),
            };
            let kind = match is_own(at) {
                true => &mut self.own,
                false => &mut self.candidates,
            };
            if kind.iter().all(|known| known.at != at) {
                let rdma = name.rdma;
                kind.push(Candidate { at, rdma, label });
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use std::fs;

    const LONG: Duration = Duration::from_secs(600);

    fn fake_dns(query: &Query) -> Reply {
        let Query::Name(name) = query else {
            return ask(query);
        };
        let (names, ips): (&[&str], &[&str]) = match name.host.as_str() {
            "_rmp._tcp.x" => (&["host.:7", "_rmp._tcp.x"], &[]),
            "host." => (&[], &["192.0.2.1", "2001:db8::1"]),
            "pool" => (&[], &["192.0.2.2", "192.0.2.3"]),
            "me" => (&[], &["127.0.1.1"]),
            "silent" => loop {
                std::thread::park()
            },
            _ => return Reply::failure("no such name"),
        };
        let address = |ip: &&str| SocketAddr::new(ip.parse().unwrap(), name.port);
        Reply {
            names: names.iter().map(|name| name.parse().unwrap()).collect(),
            addresses: ips.iter().map(address).collect(),
            may_be_cut: name.host == "pool",
            problems: Vec::new(),
        }
    }

    fn labels(roster: &Roster) -> Vec<&str> {
        roster.candidates.iter().map(|one| &*one.label).collect()
    }

    #[test]
    fn a_list_leads_to_names_and_outlasts_its_file() {
        let file = tempfile::NamedTempFile::new().unwrap();
        let sources = Sources {
            donors: vec!["192.0.2.3:9".parse().unwrap()],
            list: Some(file.path().into()),
        };
        let mut directory = Directory::asking(fake_dns);
        let mut after = |text: &str| {
            fs::write(&file, text).unwrap();
            directory.look_up(&sources, LONG)
        };
        let all = ["192.0.2.3:9", "192.0.2.2:9", "host:7", "host:7"];
        let roster = after("\u{feff}# donors\r\n\r\n pool:9  # two\r\n_rmp._tcp.x");
        assert_eq!((labels(&roster), roster.problems.len()), (all.into(), 0));

        assert!(roster.unresolved.is_empty() && roster.doubt().unwrap().ends_with("pool"));

        let roster = after("# none\n");
        assert_eq!(labels(&roster), all);
        assert!(roster.problems[0].contains("it lists no donor"));

        let roster = after("pool:9\n\na b\ngone\n");
        assert_eq!(labels(&roster), all[..2]);
        assert!(roster.problems[0].contains(":3: the address 'a b'"));
        assert_eq!(roster.problems[1], "no such name");
        let hidden = Vec::from_iter(roster.unresolved.iter().map(|one| &*one.name));
        assert_eq!(hidden, ["donors-file", "gone:19960"]);

        let roster = after(&"pool\n".repeat(MOST_DONORS + 1));
        assert!(roster.problems[0].contains(":256: there are too many"));
    }

    #[test]
    fn this_machine_is_neither_a_candidate_nor_a_problem() {
        let names = ["0.0.0.0", "::", "::ffff:0.0.0.0", "me", "127.0.0.1", "::1"];
        let sources = Sources {
            donors: names.map(|name| name.parse().unwrap()).into(),
            list: None,
        };
        let mut directory = Directory::new();
        directory.ask = fake_dns;
        let roster = directory.look_up(&sources, LONG);
        assert_eq!(labels(&roster), ["127.0.0.1:19960", "[::1]:19960"]);
        assert_eq!((roster.own.len(), roster.problems.len()), (3, 0));
    }

    #[test]
    fn a_look_up_that_hangs_is_a_problem_and_hides_no_other() {
        let sources = Sources {
            donors: ["silent", "[::ffff:192.0.2.1]"]
                .map(|name| name.parse().unwrap())
                .into(),
            list: None,
        };
        let roster = Directory::asking(fake_dns).look_up(&sources, Duration::from_millis(1));
        assert_eq!(roster.candidates[0].at.to_string(), "192.0.2.1:19960");
        assert!(roster.problems[0].contains("silent takes too long"));
    }
}
