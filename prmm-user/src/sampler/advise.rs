//! `process_madvise`, with `MADV_COLD` or `MADV_PAGEOUT`.

use std::ffi::c_int;
use std::io;
use std::os::fd::{AsRawFd, BorrowedFd};

use prmm_common::sample::PAGE_SHIFT;

use crate::probes::ScanError;

/// Whether the kernel took each range of pages.
///
/// It stops at the first range that fails. If some went before, it returns their bytes and drops
/// the error, so the next call starts at the failed range to learn why.
pub fn advise(
    pidfd: BorrowedFd,
    ranges: &[(u64, u64)],
    advice: c_int,
) -> Result<Vec<bool>, ScanError> {
    let vector = |&(start, end): &(u64, u64)| libc::iovec {
        iov_base: (start << PAGE_SHIFT) as *mut libc::c_void,
        iov_len: ((end - start) << PAGE_SHIFT) as usize,
    };
    let vectors: Vec<libc::iovec> = ranges.iter().map(vector).collect();
    let mut taken = Vec::with_capacity(vectors.len());
    while let rest @ [_, ..] = &vectors[taken.len()..] {
        // SAFETY: the kernel only reads `rest`, and neither advice that is given changes memory's contents.
        let result = unsafe {
            libc::syscall(
                libc::SYS_process_madvise,
                pidfd.as_raw_fd(),
                rest.as_ptr(),
                rest.len(),
                advice,
                0,
            )
        };
        if let Ok(mut bytes) = usize::try_from(result) {
            let whole = rest.iter().take_while(|range| {
                bytes.checked_sub(range.iov_len).map(|left| bytes = left).is_some()
            });
            taken.extend(std::iter::repeat_n(true, whole.count().max(1)));
            continue;
        }
        let error = io::Error::last_os_error();
        match error.raw_os_error() {
            // Part of the range is not mapped; the rest was advised.
            Some(libc::ENOMEM) => taken.push(true),
            // Locked, hugetlb or device memory, or an address above the process's range.
            Some(libc::EINVAL | libc::EFAULT) => taken.push(false),
            Some(libc::EINTR) => {}
            Some(libc::ESRCH) => return Err(ScanError::Gone),
            _ => return Err(ScanError::Failed(format!("process_madvise: {error}"))),
        }
    }
    Ok(taken)
}
