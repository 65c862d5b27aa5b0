// SPDX-License-Identifier: MIT OR GPL-2.0

//! Between client and donor. The tags were worked out with Python's `hmac`.

use crate::{ab, bytes, codes, pin, Vector};
use rmp_crypto::Hmac;
use rmp_proto::control::{
    Frames, Load, Namesakes, Resends, Signer, SpillHealth, Stopping, ToClient, ToDonor, Vitals,
};
use rmp_proto::data::{Address, Count, Op, Reply, Request, Status};
use rmp_proto::handshake::{
    Challenge, Channel, Features, Hello, Identity, Proof, Terms, Transcript, Verdict, Version,
    Welcome,
};
use rmp_proto::ownership::{connection_key, Claim, Credentials, MachineSecret, RebootToken};
use rmp_proto::{abi::Endpoint, rdma, Key};

const KEY: Key = [0x4b; 32];

pub fn load() -> Vector<Load> {
    record!(Load {
        offer_bytes: 1 => "01/8",
        wanted_bytes: 2 => "02/8",
        spilled_bytes: 3 => "03/8",
        cpu_percent: 4 => "04",
        pressure_percent: 5 => "05",
        draining: true => "01",
    })
}

#[test]
fn handshake() {
    let identity = record!(Identity {
        machine: [0x22; 16] => "22*16",
        device: 3 => "03/4",
        incarnation: [0x44; 16] => "44*16",
    });
    let hello = record!(Hello {
        nonce: [0x11; 32] => "11*32",
        channel: Channel::Control => "01",
        identity: identity,
        epoch: 0x0102_0304_0506_0708 => "0807060504030201",
        session: 6 => "06/8",
        slab_pages: 4096 => "00100000",
        name: ab(),
    });
    let challenge = record!(Challenge {
        nonce: [0x55; 32] => "55*32",
        instance: [0x66; 16] => "66*16",
    });
    let transcript = Transcript::new(&hello.0, &challenge.0, None);
    second_version(hello.0, &challenge.0);
    ownership(&hello.0, &challenge.0);
    let proof = record!(Proof {
        current: transcript.client_proof::<Hmac>(&KEY) =>
            "51133a46eec7bf557534b7783bf3c8e9e4d2d359a3efa7f91614922cb6679aae",
        previous: [0; 32] => "00/32",
    });
    let welcome = record!(Welcome {
        verdict: Verdict::Accepted => "00",
        session: 7 => "07/8",
        domain: ab(),
        rdma: true => "01",
        load: load(),
    });
    pin((
        transcript.donor_proof::<Hmac>(&KEY, &welcome.0),
        "445b4b51f714e418ac16cd89e49bf89bec40099fd967c6a1c88eab082dfb01f6",
    ));
    pin((
        transcript.session_key::<Hmac>(&KEY),
        "c696dc4a3cc039953e1e908b780bf5912abd9f11b50d14322e37c85a23c00298",
    ));
    pin((Version::First.preamble(), "524d50414745 0100"));
    pin(hello);
    pin(challenge);
    pin(proof);
    pin(welcome);
    codes(
        1,
        &[
            Channel::Control,
            Channel::Fault,
            Channel::Bulk,
            Channel::Queue,
        ],
    );
    use Verdict::*;
    codes(
        0,
        &[
            Accepted,
            AcceptedPreviousKey,
            WrongKey,
            StaleEpoch,
            Busy,
            BadSlabSize,
            Relayed,
        ],
    );
}

/// The donor here is a later one, with features and parameters that are unknown.
fn second_version(mut hello: Hello, challenge: &Challenge) {
    let earlier = Terms::OURS
        .without(Features::RDMA_QUEUES)
        .without(Features::QUEUES)
        .without(Features::OWNERSHIP);
    let later = record!(Terms {
        features: Features { bits: 0x105 } => "0501/8",
        parameters: [0x77; 56] => "77*56",
    });
    let transcript = Transcript::new(&hello, challenge, Some([earlier, later.0]));
    assert_eq!(transcript.features(), Features::PROBES);
    pin((
        transcript.client_proof::<Hmac>(&KEY),
        "1353ac839fffaf5bba11f3df6030f8fdac9a0e893afd6130148c9108d1e97743",
    ));
    pin(later);

    let mut buffer = [0; Hello::OPENING];
    let opening = hello.open(Version::Second, &mut buffer);
    assert_eq!(opening[..40], bytes("524d50414745 0200 11*32"));
    assert_eq!(opening[161..], bytes("1f/64"));
    assert!(!hello.has_fallen_back());
    let opening = hello.open(Version::First, &mut buffer);
    assert_eq!(
        opening[..40],
        bytes("524d50414745 0100 11*24 524d5046414c4c32")
    );
    assert!(opening.len() == 161 && hello.has_fallen_back());
}

fn ownership(hello: &Hello, challenge: &Challenge) {
    let machine = record!(MachineSecret {
        key: [0x4d; 32] => "4d*32",
        has_serial: true => "01",
    });
    let endpoint = Endpoint {
        ip: [0x0a; 16],
        port: 19960,
        scope: 2,
    };
    let made = machine.0.token::<Hmac>(3, &endpoint, &challenge.instance);
    let token = record!(RebootToken {
        tag: made.tag =>
            "447e029938c207191d65cbfbe4a5a5c48de87c3d8802c9d48d0a632963444818",
        dialled: made.dialled => "0a*16 f84d 02/4",
        has_serial: made.has_serial => "01",
    });
    let secret = [0x53; 32];
    let credentials = Credentials {
        current: &KEY,
        previous: None,
        session: Some((hello.session, &secret)),
    };
    let mut transcript = Transcript::new(
        hello,
        challenge,
        Some(
            [Terms::OURS
                .without(Features::RDMA_QUEUES)
                .without(Features::QUEUES); 2],
        ),
    );
    let made = credentials.claim::<Hmac>(&mut transcript, made);
    pin(record!(Claim {
        proof: made.proof =>
            "b14221da75cefca7bc0f5958684f6fa8dc3e56525fe3d73781f4967b6d90b139 00/32",
        token: token,
        owner: made.owner =>
            "bbfb4b19d61c5c036c1120d8df37e5285ccd200f0a268de60dcdac07847ea970",
    }));
    pin((
        transcript.session_secret::<Hmac>(&KEY).unwrap(),
        "51813b0366de7e4aed9e193e665e4dd35e8d71671d007124c614487e12f113de",
    ));
    pin((
        connection_key::<Hmac>(&KEY, Some(&secret)),
        "3f899f826eace45c17e17ca44098c8b509adebd3a16d9284a4411c2518e25db4",
    ));
    pin(machine);
}

#[test]
fn control() {
    let (token, slab, granted, (load, load_bytes)) = (9, 8, true, load());
    let (first, bits) = (256, [0xa5; 32]);
    pin((ToDonor::Ping { token }, "0109/64"));
    pin((ToDonor::Lease { slab }, "0208/64"));
    pin((ToDonor::Release { slab }, "0308/64"));
    pin((ToDonor::Keep { first, bits }, "04 0001/4 a5*32 00/27"));
    let mut frames = Frames::default();
    assert!(frames.push(Address { slab, row: 3 }));
    pin((ToDonor::Announce { frames }, "07 01 08/4 03/58"));
    let pong = |vitals| ToClient::Pong {
        token,
        load,
        vitals,
    };
    pin((
        pong(Vitals::default()),
        format!("01 09/8 {load_bytes} 00/28"),
    ));
    let resends = record!(Resends {
        all: 7 => "07/4",
        needless: 6 => "06/4",
        out_of: 9 => "09/4",
    });
    let namesakes = record!(Namesakes {
        present: 4 => "04",
        absent: 5 => "05",
    });
    let (vitals, vitals_bytes) = record!(Vitals {
        spill: SpillHealth::Hung => "02",
        resends: resends,
        stopping: Stopping::Yes => "02",
        stops_in_ms: 3 => "03/4",
        namesakes: namesakes,
    });
    pin((
        pong(vitals),
        format!("01 09/8 {load_bytes} {vitals_bytes} 00/8"),
    ));
    codes(0, &[Stopping::Unknown, Stopping::No, Stopping::Yes]);
    codes(
        0,
        &[
            SpillHealth::Working,
            SpillHealth::Failing,
            SpillHealth::Hung,
        ],
    );
    pin((
        ToClient::Leased {
            slab,
            granted,
            load,
        },
        format!("02 08/4 01 {load_bytes} 00/31"),
    ));

    let tag = "56af7932af98e233dd654cdba6176e266585b405f85e026e966063861055da02";
    let frame = Signer::new(KEY).seal::<Hmac>(&ToDonor::Goodbye);
    assert_eq!(frame[..], bytes(&format!("05/64 {tag}")));
    let tag = "6e86982be5bd6599101ef54b761a78811a4448dda6102e3914378979c1e2c6e8";
    assert_eq!(
        Signer::new(KEY).seal::<Hmac>(&pong(Vitals::default()))[64..],
        bytes(tag)
    );
}

#[test]
fn rdma() {
    let (nonce, port, slab, key, serial) = ([0x77; 16], 19960, 8, 9, 10);
    for (message, bytes) in [
        (rdma::ToDonor::Invite, "0601/64"),
        (rdma::ToDonor::Connected, "0602/64"),
        (rdma::ToDonor::Unmapped { serial }, "06030a/64"),
    ] {
        pin((ToDonor::Rdma { message }, bytes));
    }
    for (message, bytes) in [
        (
            rdma::ToClient::Invitation { nonce, port },
            "0301 77*16 f84d/46",
        ),
        (rdma::ToClient::Map { slab, key }, "0302 08/4 09/58"),
        (rdma::ToClient::Unmap { slab, serial }, "0303 08/4 0a/58"),
    ] {
        pin((ToClient::Rdma { message }, bytes));
    }
    let tag = "1f8c9c9daae80353a3fd2bd4e7c5302969b55743192f381ce781ff8a46812479";
    pin((
        rdma::Pass::new::<Hmac>(&KEY, nonce, Channel::Fault),
        format!("77*16 02 {tag}"),
    ));
    let tag = "6b63a8e8ee35bb7490c755d7084bb008ab5094f077c22b3b0f34fba1a8eae1d6";
    pin((
        rdma::QueuePass::new::<Hmac>(&KEY, nonce, 3, 5),
        format!("77*16 04 {tag} 03 05/4"),
    ));
}

#[test]
fn data() {
    pin(record!(Request {
        id: 0x0102_0304 => "04030201",
        pages: Count::new(128).unwrap() => "8000",
        op: Op::Write => "02",
        reserved: 0 => "00",
    }));
    pin(record!(Address {
        slab: 1 => "01/4",
        row: 2 => "02/4",
    }));
    pin(record!(Reply {
        id: 5 => "05/4",
        pages: Count::ONE => "0100",
        op: Op::Read => "01",
        status: Status::DiskError => "02",
    }));
    codes(1, &[Op::Read, Op::Write]);
    codes(0, &[Status::Done, Status::NoSuchFrame, Status::DiskError]);
}
