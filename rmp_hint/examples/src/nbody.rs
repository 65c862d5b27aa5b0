// SPDX-License-Identifier: MIT OR GPL-2.0

//! Linked data: Barnes and Hut's oct-tree, which a body descends only where cells are near.

use crate::page::{shuffled, Payload};
use crate::{tree::Options, trial::Trial};
use anyhow::{ensure, Result};
use rmp_hint::Linked;

/// A cell is opened if its side is more than this share of its distance.
const OPENING: f64 = 0.7;
/// Forces are computed on so many bodies, and may differ from direct sums by this share in all.
const SAMPLE: usize = 32;
const TOLERANCE: f64 = 0.03;

type Vector = [f64; 3];

#[derive(Clone)]
#[repr(align(1024))]
struct Cell {
    centre_of_mass: Vector,
    /// Each body weighs 1.
    mass: f64,
    side: f64,
    children: [Option<u32>; 8],
    /// Stands for the multipole terms of a real simulation.
    payload: Payload<115>,
}

fn length(vector: Vector) -> f64 {
    vector.iter().map(|x| x * x).sum::<f64>().sqrt()
}

fn difference(a: Vector, b: Vector) -> Vector {
    [0, 1, 2].map(|axis| a[axis] - b[axis])
}

fn attract(force: &mut Vector, body: Vector, source: Vector, mass: f64) {
    let way = difference(source, body);
    let scale = mass / (length(way) + 1e-3).powi(3);
    *force = [0, 1, 2].map(|axis| force[axis] + way[axis] * scale);
}

fn build(cells: &mut Vec<Cell>, bodies: &[Vector], corner: Vector, side: f64) -> Option<u32> {
    let mass = (!bodies.is_empty()).then_some(bodies.len() as f64)?;
    let children = std::array::from_fn(|octant| {
        let is_upper = |axis: usize| octant >> axis & 1 != 0;
        let is_inside = |body: &Vector| {
            (0..3).all(|axis| (body[axis] >= corner[axis] + side / 2.0) == is_upper(axis))
        };
        let inside: Vec<_> = bodies.iter().copied().filter(is_inside).collect();
        let corner = [0, 1, 2].map(|axis| corner[axis] + f64::from(is_upper(axis)) * side / 2.0);
        (bodies.len() > 1).then(|| build(cells, &inside, corner, side / 2.0))?
    });
    let centre_of_mass =
        [0, 1, 2].map(|axis| bodies.iter().map(|body| body[axis]).sum::<f64>() / mass);
    let payload = Payload::new(centre_of_mass[0].to_bits());
    cells.push(Cell {
        centre_of_mass,
        mass,
        side,
        children,
        payload,
    });
    Some(cells.len() as u32 - 1)
}

/// Moves the cells to random places, and returns that of the root, which was the last.
fn scatter(cells: &mut Vec<Cell>, rng: &mut fastrand::Rng) -> usize {
    let places = shuffled(cells.len(), rng);
    for (mut cell, &place) in cells.clone().into_iter().zip(&places) {
        cell.children = cell.children.map(|child| Some(places[child? as usize]));
        cells[place as usize] = cell;
    }
    cells.shrink_to_fit();
    places[places.len() - 1] as usize
}

pub fn run(trial: &Trial, options: &Options) -> Result<()> {
    let mut rng = fastrand::Rng::with_seed(1);
    // There are about three cells for every two bodies.
    let count = trial.bytes / size_of::<Cell>() * 2 / 3;
    let bodies: Vec<Vector> = (0..count).map(|_| [(); 3].map(|()| rng.f64())).collect();
    let mut cells = Vec::with_capacity(2 * count);
    build(&mut cells, &bodies, [0.0; 3], 1.0);
    let root = scatter(&mut cells, &mut rng);
    let exact = |&body: &Vector| {
        let mut force = [0.0; 3];
        bodies
            .iter()
            .for_each(|&other| attract(&mut force, body, other, 1.0));
        (body, force)
    };
    let sample: Vec<_> = bodies.iter().take(SAMPLE).map(exact).collect();
    trial.time(&mut cells, |cells| {
        let cells = &*cells;
        let children = |cell: &Cell| {
            cell.children
                .into_iter()
                .flatten()
                .map(|child| &cells[child as usize])
        };
        let mut linked = Linked::new(options.depth, |cell, found| found.extend(children(cell)))?;
        let (mut error, mut total) = (0.0, 0.0);
        for &(body, exact) in &sample {
            let (mut force, mut mass, mut stack) = ([0.0; 3], 0.0, vec![&cells[root]]);
            while let Some(cell) = stack.pop() {
                linked.visit(cell);
                ensure!(
                    cell.payload.is(cell.centre_of_mass[0].to_bits()),
                    "a cell is wrong"
                );
                if cell.mass > 1.0
                    && cell.side > OPENING * length(difference(cell.centre_of_mass, body))
                {
                    stack.extend(children(cell).rev());
                } else {
                    attract(&mut force, body, cell.centre_of_mass, cell.mass);
                    mass += cell.mass;
                }
            }
            ensure!(
                mass == count as f64,
                "the cells hold {mass} bodies of {count}"
            );
            (error, total) = (
                error + length(difference(force, exact)),
                total + length(exact),
            );
        }
        ensure!(
            error < TOLERANCE * total,
            "the forces are off by {error} in {total}"
        );
        Ok(linked.finish())
    })
}
