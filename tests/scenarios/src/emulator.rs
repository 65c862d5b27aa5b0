// SPDX-License-Identifier: MIT OR GPL-2.0

//! Recognises the one crash that is the emulator's fault.

/// Whether a guest's first oops was on a breakpoint that its memory no longer held.
///
/// The kernel sets one for a moment when it patches its own code. If another emulated CPU
/// translates that code just as the breakpoint is removed, QEMU keeps the stale translation.
pub fn ran_a_stale_breakpoint(log: &str) -> bool {
    // Older kernels do not call it an oops, but all number it.
    let Some((before, oops)) = log.split_once(" [#1] ") else {
        return false;
    };
    // The dump marks the byte after the instruction that trapped.
    let trapped = || {
        let code = oops.lines().find_map(|line| line.split_once("] Code: "))?.1;
        code.split_once(" <")?.0.rsplit(' ').next()
    };
    let complaint = log.lines().rfind(|line| line.contains("error: "));
    before.ends_with(" int3: 0000")
        && trapped().is_some_and(|byte| byte != "cc")
        && complaint.is_some_and(|line| {
            line.contains(" int3: 0000 [#1] ") || line.contains("stopped by itself")
        })
}

#[cfg(test)]
mod tests {
    use super::*;

    const STALE: &str = "client console: [ 2.7] Oops: int3: 0000 [#1] SMP NOPTI
client console: [ 2.7] Code: f3 0f 1e fa 66 <90> c3 cc cc
client console: [ 2.7] Code: 05 00 fb f4 <c3> cc cc
error: the kernel of client complained: [ 2.7] Oops: int3: 0000 [#1] SMP NOPTI";

    #[test]
    fn only_a_breakpoint_that_is_gone_is_the_emulators_fault() {
        assert!(ran_a_stale_breakpoint(STALE));
        assert!(ran_a_stale_breakpoint(&STALE.replace("Oops: ", "")));
        for (from, to) in [
            ("66 <90>", "cc <90>"),
            ("int3", "invalid opcode"),
            ("Code: f3 0f 1e fa 66 <90>", "Code: Unable to access"),
            ("complained: [ 2.7] Oops: int3:", "complained: [ 1.0] BUG:"),
            ("[#1]", "once"),
        ] {
            assert!(!ran_a_stale_breakpoint(&STALE.replace(from, to)), "{to}");
        }
    }
}
