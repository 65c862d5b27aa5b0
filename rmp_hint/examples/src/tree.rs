// SPDX-License-Identifier: MIT OR GPL-2.0

//! Linked data: a binary search tree whose nodes lie scattered, as in a heap that has aged.

use crate::page::{shuffled, Payload};
use crate::trial::Trial;
use anyhow::{ensure, Result};
use rmp_hint::Linked;
use std::cmp::Ordering;
use std::ops::Range;

#[derive(clap::Args)]
pub struct Options {
    /// How many references ahead to fetch; 0 fetches nothing
    #[arg(long, default_value_t = 0)]
    pub depth: u8,
}

#[derive(Clone)]
#[repr(align(1024))]
struct Node {
    key: u32,
    children: [Option<u32>; 2],
    payload: Payload<125>,
}

/// Makes a balanced tree of some keys, each at its place, and returns the place of the root.
fn build(nodes: &mut [Node], places: &[u32], keys: Range<u32>) -> Option<u32> {
    let key = (!keys.is_empty()).then(|| keys.start.midpoint(keys.end))?;
    let children = [keys.start..key, key + 1..keys.end].map(|keys| build(nodes, places, keys));
    let (place, payload) = (places[key as usize], Payload::new(key.into()));
    nodes[place as usize] = Node {
        key,
        children,
        payload,
    };
    Some(place)
}

type Walk = for<'a> fn(&'a [Node], Option<u32>, &mut Linked<'a, &'a Node>) -> Result<()>;

fn run(trial: &Trial, options: &Options, walk: Walk) -> Result<()> {
    let count = trial.bytes / size_of::<Node>();
    let places = shuffled(count, &mut fastrand::Rng::with_seed(1));
    let mut nodes = vec![
        Node {
            key: 0,
            children: [None; 2],
            payload: Payload::new(0)
        };
        count
    ];
    let root = build(&mut nodes, &places, 0..count as u32);
    trial.time(&mut nodes, |nodes| {
        let nodes = &*nodes;
        let mut linked = Linked::new(options.depth, |node: &Node, found| {
            found.extend(
                node.children
                    .iter()
                    .flatten()
                    .map(|&child| &nodes[child as usize]),
            )
        })?;
        walk(nodes, root, &mut linked)?;
        Ok(linked.finish())
    })
}

/// Visits every node in order of keys.
pub fn traversal(trial: &Trial, options: &Options) -> Result<()> {
    run(trial, options, |nodes, mut next, linked| {
        let (mut path, mut key) = (Vec::new(), 0);
        loop {
            while let Some(node) = next.map(|place| &nodes[place as usize]) {
                linked.visit(node);
                next = node.children[0];
                path.push(node);
            }
            let Some(node) = path.pop() else {
                ensure!(key as usize == nodes.len(), "the tree ends at key {key}");
                return Ok(());
            };
            ensure!(
                node.key == key && node.payload.is(key.into()),
                "key {key} is wrong"
            );
            (next, key) = (node.children[1], key + 1);
        }
    })
}

/// Looks up random keys, one for every five nodes.
pub fn search(trial: &Trial, options: &Options) -> Result<()> {
    run(trial, options, |nodes, root, linked| {
        let mut rng = fastrand::Rng::with_seed(2);
        for _ in 0..nodes.len() / 5 {
            let (key, mut next, mut is_right) = (rng.u32(..nodes.len() as u32), root, false);
            while let Some(node) = next.take().map(|place| &nodes[place as usize]) {
                linked.visit(node);
                match key.cmp(&node.key) {
                    Ordering::Equal => is_right = node.payload.is(key.into()),
                    side => next = node.children[usize::from(side.is_gt())],
                }
            }
            ensure!(is_right, "key {key} is missing or wrong");
        }
        Ok(())
    })
}
