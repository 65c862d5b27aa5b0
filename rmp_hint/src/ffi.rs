// SPDX-License-Identifier: MIT OR GPL-2.0

//! The C interface. `include/rmp_hint.h` states what each function requires of its caller.
//!
//! A handle is an optional box or reference, so that a null one is simply ignored.

use crate::limits::LONGEST_PROFILE;
use crate::{Helpers, Linked, Phase, Plan, Priority, Report, Span, Team, MAX_ACCESSES};
use std::cell::RefCell;
use std::ffi::{c_char, c_int, c_uint, c_void, CStr, CString, OsStr};
use std::os::unix::ffi::OsStrExt;
use std::path::Path;

type Outcome<T> = Result<T, Box<dyn std::error::Error>>;
type References = unsafe extern "C" fn(*const c_void, *mut Vec<Span>, *mut c_void);
type Structure = Linked<'static, Span>;

/// With room for later counts.
#[repr(C)]
struct PaddedReport(Report, [u64; 16 - size_of::<Report>() / 8]);

thread_local! {
    static ERROR: RefCell<CString> = RefCell::default();
}

fn attempt<T>(body: impl FnOnce() -> Outcome<T>) -> Option<T> {
    body()
        .map_err(|error| ERROR.set(CString::new(error.to_string()).unwrap_or_default()))
        .ok()
}

fn create<T>(body: impl FnOnce() -> Outcome<T>) -> Option<Box<T>> {
    attempt(body).map(Box::new)
}

fn status(body: impl FnOnce() -> Outcome<()>) -> c_int {
    attempt(body).map_or(-1, |()| 0)
}

/// # Safety
///
/// `out` must be null or writable.
unsafe fn hand_over(report: Option<Report>, out: *mut PaddedReport) {
    if !out.is_null() {
        // SAFETY: The caller vouches for it.
        unsafe { out.write(PaddedReport(report.unwrap_or_default(), Default::default())) };
    }
}

/// # Safety
///
/// `spans` must be null or point to `count` spans.
unsafe fn list<'a>(spans: *const Span, count: usize) -> Outcome<&'a [Span]> {
    crate::error::within("the number of spans", count, 0, MAX_ACCESSES)?;
    match count {
        0 => Ok(&[]),
        _ if spans.is_null() => Err("the list of spans is null".into()),
        // SAFETY: The caller vouches for it.
        _ => Ok(unsafe { std::slice::from_raw_parts(spans, count) }),
    }
}

/// # Safety
///
/// `text` must be null or a C string.
unsafe fn path<'a>(text: *const c_char) -> Outcome<&'a Path> {
    if text.is_null() {
        return Err("the path is null".into());
    }
    // SAFETY: The caller vouches for it.
    Ok(Path::new(OsStr::from_bytes(
        unsafe { CStr::from_ptr(text) }.to_bytes(),
    )))
}

fn depth_of(depth: c_uint) -> u8 {
    depth.try_into().unwrap_or(u8::MAX)
}

#[no_mangle]
extern "C" fn rmp_hint_error() -> *const c_char {
    ERROR.with_borrow(|error| error.as_ptr())
}

#[no_mangle]
unsafe extern "C" fn rmp_hint_plan_new(ranges: *const Span, count: usize) -> Option<Box<Plan>> {
    // SAFETY: The header requires it.
    create(|| Ok(Plan::new(unsafe { list(ranges, count) }?.iter().copied())?))
}

#[no_mangle]
extern "C" fn rmp_hint_plan_set_memory(plan: Option<&mut Plan>, bytes: usize) {
    if let Some(plan) = plan {
        plan.set_memory(bytes);
    }
}

#[no_mangle]
extern "C" fn rmp_hint_plan_reach(plan: Option<&mut Plan>, range: usize) {
    if let Some(plan) = plan {
        plan.reach(range);
    }
}

#[no_mangle]
unsafe extern "C" fn rmp_hint_plan_finish(plan: Option<Box<Plan>>, out: *mut PaddedReport) {
    // SAFETY: The header requires it.
    unsafe { hand_over(plan.map(|plan| plan.finish()), out) }
}

#[no_mangle]
unsafe extern "C" fn rmp_hint_team_profiling(
    regions: *const Span,
    count: usize,
    threads: usize,
    slices: usize,
) -> Option<Box<Team>> {
    // SAFETY: The header requires it.
    let regions = unsafe { list(regions, count) };
    create(|| Ok(Team::profiling(regions?, threads, slices)?))
}

#[no_mangle]
unsafe extern "C" fn rmp_hint_team_save(team: Option<&Team>, file: *const c_char) -> c_int {
    status(|| {
        // SAFETY: The header requires it.
        let (file, team) = (unsafe { path(file) }?, team.ok_or("the team is null")?);
        let written = std::fs::write(file, format!("{}\n", team.profile()));
        Ok(written.map_err(|error| format!("cannot write {}: {error}", file.display()))?)
    })
}

#[no_mangle]
unsafe extern "C" fn rmp_hint_team_guided(
    regions: *const Span,
    count: usize,
    file: *const c_char,
    helpers: c_int,
) -> Option<Box<Team>> {
    create(|| {
        // SAFETY: The header requires it.
        let (regions, file) = unsafe { (list(regions, count)?, path(file)?) };
        let helpers = match helpers {
            0 => Helpers::Clustered,
            1 => Helpers::Independent,
            _ => return Err(format!("{helpers} is not a kind of helpers").into()),
        };
        let text = std::fs::File::open(file)
            .and_then(|file| std::io::read_to_string(std::io::Read::take(file, LONGEST_PROFILE)))
            .map_err(|error| format!("cannot read {}: {error}", file.display()))?;
        Ok(Team::guided(regions, text.parse()?, helpers)?)
    })
}

#[no_mangle]
unsafe extern "C" fn rmp_hint_team_finish(team: Option<Box<Team>>, out: *mut PaddedReport) {
    // SAFETY: The header requires it.
    unsafe { hand_over(team.map(|team| team.finish()), out) }
}

#[no_mangle]
extern "C" fn rmp_hint_phase_begin(
    team: Option<&Team>,
    thread: usize,
    phase: usize,
    iterations: usize,
) -> Option<Box<Phase<'_>>> {
    create(|| {
        Ok(team
            .ok_or("the team is null")?
            .phase(thread, phase, iterations)?)
    })
}

#[no_mangle]
extern "C" fn rmp_hint_phase_reach(phase: Option<&mut Phase>, iteration: usize) {
    if let Some(phase) = phase {
        phase.reach(iteration);
    }
}

#[no_mangle]
extern "C" fn rmp_hint_phase_touch(phase: Option<&mut Phase>, start: *const c_void, bytes: usize) {
    if let Some(phase) = phase {
        phase.touch(Span::new(start, bytes));
    }
}

#[no_mangle]
extern "C" fn rmp_hint_phase_end(_: Option<Box<Phase>>) {}

#[no_mangle]
unsafe extern "C" fn rmp_hint_linked_new(
    depth: c_uint,
    references: Option<References>,
    context: *mut c_void,
) -> Option<Box<Structure>> {
    create(|| {
        let references = references.ok_or("the function that finds references is null")?;
        Ok(Linked::new(depth_of(depth), move |object: Span, found| {
            // SAFETY: The header requires that objects live until they are forgotten.
            unsafe {
                references(
                    std::ptr::with_exposed_provenance(object.start),
                    found,
                    context,
                )
            }
        })?)
    })
}

#[no_mangle]
extern "C" fn rmp_hint_found_add(
    found: Option<&mut Vec<Span>>,
    object: *const c_void,
    bytes: usize,
) {
    if let Some(found) = found.filter(|_| !object.is_null()) {
        found.push(Span::new(object, bytes));
    }
}

#[no_mangle]
extern "C" fn rmp_hint_linked_begin_phase(
    linked: Option<&mut Structure>,
    depth: c_uint,
    priority: c_int,
) -> c_int {
    status(|| {
        let priority = match priority {
            0 => Priority::High,
            1 => Priority::Low,
            _ => return Err(format!("{priority} is not a priority").into()),
        };
        Ok(linked
            .ok_or("the structure is null")?
            .begin_phase(depth_of(depth), priority)?)
    })
}

#[no_mangle]
extern "C" fn rmp_hint_linked_visit(
    linked: Option<&mut Structure>,
    object: *const c_void,
    bytes: usize,
) {
    if let Some(linked) = linked.filter(|_| !object.is_null()) {
        linked.visit(Span::new(object, bytes));
    }
}

#[no_mangle]
extern "C" fn rmp_hint_linked_forget(linked: Option<&mut Structure>) {
    if let Some(linked) = linked {
        linked.forget();
    }
}

#[no_mangle]
unsafe extern "C" fn rmp_hint_linked_finish(
    linked: Option<Box<Structure>>,
    out: *mut PaddedReport,
) {
    // SAFETY: The header requires it.
    unsafe { hand_over(linked.map(|linked| linked.finish()), out) }
}
