// SPDX-License-Identifier: MIT OR GPL-2.0

//! Gaussian elimination, and matrix times vector.

use crate::noise;
use anyhow::{ensure, Result};

/// Rows that are eliminated together, so that earlier rows are swept once for them all.
const PANEL: usize = 64;

/// Small whole numbers, so that sums of products are exact.
fn entry(index: usize) -> i32 {
    (noise(index) >> 60) as i32 - 8
}

fn dot(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| a * b).sum()
}

pub fn mvec(bytes: usize) -> Result<()> {
    let order = (bytes / 8).isqrt();
    let matrix: Vec<f64> = (0..order * order).map(|at| entry(at).into()).collect();
    let vector: Vec<f64> = (1..=order).map(|column| column as f64).collect();
    let product: Vec<_> = matrix.chunks(order).map(|row| dot(row, &vector)).collect();
    for (row, &found) in product.iter().enumerate() {
        let term = |column| i64::from(entry(row * order + column)) * (column as i64 + 1);
        let expected: i64 = (0..order).map(term).sum();
        ensure!(found == expected as f64, "element {row} is wrong");
    }
    Ok(())
}

pub fn gauss(bytes: usize) -> Result<()> {
    let order = (bytes / 8).isqrt();
    let width = order + 1;
    let expected: Vec<f64> = (1..=order).map(|column| column as f64).collect();
    let mut system = Vec::with_capacity(order * width);
    for row in 0..order {
        let start = system.len();
        system.extend((start..start + order).map(|at| f64::from(entry(at))));
        // A dominant diagonal needs no pivoting.
        system[start + row] = 9.0 * order as f64;
        system.push(dot(&system[start..], &expected));
    }

    for first in (0..order).step_by(PANEL) {
        let end = order.min(first + PANEL);
        for column in 0..end {
            let (above, below) = system[..end * width].split_at_mut(first.max(column + 1) * width);
            let pivot = &above[column * width..][column..width];
            for row in below.chunks_mut(width) {
                let factor = row[column] / pivot[0];
                (row[column..].iter_mut().zip(pivot)).for_each(|(x, p)| *x -= factor * p);
            }
        }
    }
    let mut solution = vec![0.0; order];
    for (index, row) in system.chunks(width).enumerate().rev() {
        let known = dot(&row[index + 1..order], &solution[index + 1..]);
        solution[index] = (row[order] - known) / row[index];
        let error = (solution[index] - expected[index]).abs();
        ensure!(error < 1e-6, "unknown {index} is wrong by {error}");
    }
    Ok(())
}
