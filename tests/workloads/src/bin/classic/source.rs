// SPDX-License-Identifier: MIT OR GPL-2.0

//! Something to compile: a chain of C functions, whose result is worked out here too.

use crate::noise;

const STATEMENTS: usize = 12;

pub fn program(bytes: usize) -> String {
    let mut text = "static unsigned step0(unsigned x) { return x; }\n".to_owned();
    let (mut value, mut functions) = (1u32, 0);
    while text.len() < bytes {
        text += &format!("static unsigned step{}(unsigned x)\n{{\n", functions + 1);
        text += &format!("\tx = step{functions}(x);\n");
        for statement in 0..STATEMENTS {
            let number = (noise(functions * STATEMENTS + statement) >> 32) as u32 | 1;
            let shift = number % 31 + 1;
            text += &format!("\tx = x >> {shift} & 1 ? x * {number}u : (x ^ x >> {shift}) + 1;\n");
            value = match value >> shift & 1 {
                1 => value.wrapping_mul(number),
                _ => (value ^ value >> shift).wrapping_add(1),
            };
        }
        text += "\treturn x;\n}\n";
        functions += 1;
    }
    text + &format!("int main(void) {{ return step{functions}(1) != {value}u; }}\n")
}
