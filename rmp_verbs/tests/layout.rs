// SPDX-License-Identifier: MIT OR GPL-2.0

//! Has the C compiler check `rmp_verbs::sys` against rdma-core's installed headers.

use std::{fs, process::Command};

fn compile(assumptions: &[(String, usize)]) -> Result<(), String> {
    let mut source = String::from("#include <stddef.h>\n#include <rdma/rdma_cma.h>\n");
    for (expression, value) in assumptions {
        source += &format!("_Static_assert({expression} == {value}, \"{expression}\");\n");
    }
    let folder = tempfile::tempdir().unwrap();
    let file = folder.path().join("layout.c");
    fs::write(&file, source).unwrap();
    let output = Command::new("cc").arg("-fsyntax-only").arg(file).output();
    let output = output.expect("cc should run");
    match output.status.success() {
        true => Ok(()),
        false => Err(String::from_utf8_lossy(&output.stderr).into_owned()),
    }
}

#[test]
fn declarations_match_the_headers() {
    if let Err(errors) = compile(&rmp_verbs::sys::assumptions()) {
        panic!("this test needs librdmacm-dev, which `make test` installs:\n{errors}");
    }
}

#[test]
fn a_wrong_offset_is_noticed() {
    let errors = compile(&[("offsetof(struct ibv_mr, rkey)".into(), 0)]).unwrap_err();
    assert!(errors.contains("assertion failed"), "{errors}");
}
