// SPDX-License-Identifier: MIT OR GPL-2.0

//! A separable sharpening filter, in two passes between two images of 32-bit pixels.

use crate::noise;
use anyhow::{ensure, Result};

const TAPS: [i32; 3] = [-1, 3, -1];

fn pixel(index: usize) -> i32 {
    (noise(index) >> 56) as i32
}

/// Filters along neighbours that are `step` pixels apart. Pixels that lack one stay as they were.
fn pass(from: &[i32], into: &mut [i32], step: usize) {
    let neighbours = from.iter().zip(&from[step..]).zip(&from[2 * step..]);
    for (out, ((before, here), after)) in into[step..].iter_mut().zip(neighbours) {
        *out = TAPS[0] * before + TAPS[1] * here + TAPS[2] * after;
    }
}

pub fn run(bytes: usize) -> Result<()> {
    let side = (bytes / 2 / size_of::<i32>()).isqrt();
    let mut image: Vec<_> = (0..side * side).map(pixel).collect();
    let mut between = vec![0; image.len()];
    for (from, into) in image.chunks(side).zip(between.chunks_mut(side)) {
        pass(from, into, 1);
    }
    pass(&between, &mut image, side);

    // Every page is checked in several places, against the whole 3 by 3 kernel.
    for row in 1..side - 1 {
        for column in (1 + row % 16..side - 1).step_by(16) {
            let term = |tap: usize| {
                let (down, across) = (tap / 3, tap % 3);
                TAPS[down] * TAPS[across] * pixel((row + down - 1) * side + column + across - 1)
            };
            let is_right = image[row * side + column] == (0..9).map(term).sum();
            ensure!(is_right, "the pixel at {column}, {row} is wrong");
        }
    }
    Ok(())
}
