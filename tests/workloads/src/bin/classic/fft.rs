// SPDX-License-Identifier: MIT OR GPL-2.0

//! A radix-2 fast Fourier transform, in place, by decimation in frequency.

use anyhow::{ensure, Result};
use std::{f64::consts::TAU, iter::successors};

type Complex = (f64, f64);

/// The input's frequencies. Odd and even ones go to different halves of the output.
const TONES: [usize; 2] = [37, 1000];

fn times(a: Complex, b: Complex) -> Complex {
    (a.0 * b.0 - a.1 * b.1, a.0 * b.1 + a.1 * b.0)
}

fn turn(turns: f64) -> Complex {
    ((turns * TAU).cos(), (turns * TAU).sin())
}

fn powers(step: Complex) -> impl Iterator<Item = Complex> {
    successors(Some((1.0, 0.0)), move |&power| Some(times(power, step)))
}

/// Leaves the spectrum in bit-reversed order. `roots` has a root of unity for each level.
fn transform(points: &mut [Complex], roots: &[Complex]) {
    let Some((&root, smaller)) = roots.split_last() else {
        return;
    };
    let (low, high) = points.split_at_mut(points.len() / 2);
    for ((a, b), twiddle) in low.iter_mut().zip(high.iter_mut()).zip(powers(root)) {
        (*a, *b) = (
            (a.0 + b.0, a.1 + b.1),
            times((a.0 - b.0, a.1 - b.1), twiddle),
        );
    }
    transform(low, smaller);
    transform(high, smaller);
}

pub fn run(bytes: usize) -> Result<()> {
    let levels = (bytes / size_of::<Complex>()).ilog2();
    let count = 1 << levels;
    let [first, second] = TONES.map(|tone| powers(turn(tone as f64 / count as f64)));
    let mut points = Vec::with_capacity(count);
    points.extend((first.zip(second).take(count)).map(|(a, b)| (a.0 + b.0, a.1 + b.1)));
    let root = |level| turn(-(0.5f64.powi(level as i32)));
    transform(&mut points, &(1..=levels).map(root).collect::<Vec<_>>());

    let peaks = TONES.map(|tone| tone.reverse_bits() >> (usize::BITS - levels));
    for (index, point) in points.iter().enumerate() {
        let expected = if peaks.contains(&index) { count } else { 0 };
        let error = (point.0 - expected as f64).abs() + point.1.abs();
        ensure!(
            error < 1e-8 * count as f64,
            "bin {index} is wrong by {error}"
        );
    }
    Ok(())
}
