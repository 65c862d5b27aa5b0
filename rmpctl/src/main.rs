// SPDX-License-Identifier: MIT OR GPL-2.0

//! The operator's tool.

fn main() -> std::process::ExitCode {
    rmpctl::main()
}
