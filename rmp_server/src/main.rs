// SPDX-License-Identifier: MIT OR GPL-2.0

fn main() -> std::process::ExitCode {
    rmp_server::main()
}
