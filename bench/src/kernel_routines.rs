// SPDX-License-Identifier: MIT OR GPL-2.0

//! The guest kernel's own XOR and checksum, built from its source as a library for this process.
//! They can then be timed at native speed without loading a module.

use anyhow::{ensure, Result};
use parity::{Page, PAGE_SIZE};
use rmp_qemu::{project, sys::output, Kernel};
use std::{
    ffi::{c_void, CStr, CString},
    fs, mem,
    path::Path,
    process::Command,
};

/// What the routines include. `kernel-routines.h` stands in for them all.
const HEADERS: [&str; 7] = [
    "asm/cpufeature.h",
    "asm/fpu/api.h",
    "linux/compiler.h",
    "linux/init.h",
    "linux/linkage.h",
    "linux/minmax.h",
    "linux/objtool.h",
];
const SOURCES: [&str; 3] = [
    "lib/raid/xor/x86/xor-avx.c",
    "lib/crc/x86/crc32-pclmul.S",
    "lib/crc/x86/crc32c-3way.S",
];

type Xor = unsafe extern "C" fn(*mut Page, *const Page);
type Crc = unsafe extern "C" fn(*const Page) -> u32;

pub struct KernelRoutines(Xor, Crc);

impl KernelRoutines {
    pub fn build(folder: &Path) -> Result<Self> {
        let cpu = fs::read_to_string("/proc/cpuinfo")?;
        let has = |wanted: &&str| cpu.split_whitespace().any(|flag| flag == *wanted);
        let is_able = ["avx", "sse4_2", "pclmulqdq"].iter().all(has);
        ensure!(
            is_able,
            "this needs an x86 CPU with AVX, SSE 4.2 and PCLMULQDQ"
        );
        for header in HEADERS.map(|header| folder.join(header)) {
            fs::create_dir_all(header.with_file_name(""))?;
            fs::write(header, "")?;
        }
        let (source, glue) = (
            Kernel::find(&Kernel::usual())?.source(),
            project().join("bench"),
        );
        let library = folder.join("kernel-routines.so");
        let mut cc = Command::new("cc");
        cc.args([
            "-O2",
            "-shared",
            "-fPIC",
            "-Wl,-Bsymbolic,-z,noexecstack",
            "-o",
        ]);
        cc.arg(&library)
            .arg("-include")
            .arg(glue.join("kernel-routines.h"));
        for include in [
            folder,
            &source.join("lib/raid/xor"),
            &source.join("lib/crc/x86"),
        ] {
            cc.arg("-I").arg(include);
        }
        cc.arg(glue.join("kernel-routines.c"));
        output(cc.args(SOURCES.map(|file| source.join(file))))?;

        let library = CString::new(library.as_os_str().as_encoded_bytes())?;
        let find = |name: &CStr| {
            // SAFETY: both strings end in NUL, and the library has no initialisers of its own.
            let address = unsafe {
                libc::dlsym(
                    libc::dlopen(library.as_ptr(), libc::RTLD_NOW),
                    name.as_ptr(),
                )
            };
            ensure!(!address.is_null(), "cannot load {name:?} from {library:?}");
            Ok(address)
        };
        // SAFETY: `kernel-routines.c` gives them these types, and the library is never unloaded.
        let routines = unsafe {
            Self(
                mem::transmute::<*mut c_void, Xor>(find(c"page_xor")?),
                mem::transmute::<*mut c_void, Crc>(find(c"page_crc32c")?),
            )
        };
        routines.check().map(|()| routines)
    }

    fn check(&self) -> Result<()> {
        #[repr(align(64))]
        struct Aligned(Page);
        let page = Aligned(std::array::from_fn(|index| (index % 251) as u8));
        let mut sum = Aligned([0xff; PAGE_SIZE]);
        self.xor(&mut sum.0, &page.0);
        ensure!(sum.0 == page.0.map(|byte| !byte), "the XOR is wrong");
        let bit = |crc: u32, _| (crc >> 1) ^ ((crc & 1) * 0x82f6_3b78);
        let byte = |crc, &byte| (0..8).fold(crc ^ u32::from(byte), bit);
        let is_right = self.crc32c(&page.0) == page.0.iter().fold(0, byte);
        ensure!(is_right, "the checksum is wrong");
        Ok(())
    }

    pub fn xor(&self, into: &mut Page, from: &Page) {
        assert!((into.as_ptr().addr() | from.as_ptr().addr()).is_multiple_of(64));
        // SAFETY: both are whole pages, aligned as `xor_gen` asks, and the CPU has AVX.
        unsafe { self.0(into, from) }
    }

    pub fn crc32c(&self, page: &Page) -> u32 {
        // SAFETY: it is a whole page, and the CPU has the instructions.
        unsafe { self.1(page) }
    }
}
